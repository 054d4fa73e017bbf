"""The best points so far, and the work that they took."""

import time
from collections import Counter

import jax
import numpy as np

from lscg_jax._runtime.threads import cores
from lscg_jax.front import _lending
from lscg_jax.front._chart import Chart
from lscg_jax.front._dominance import beaten, efficient
from lscg_jax.front._points import Aims, Points, join, take
from lscg_jax.front._solves import Found, Solves
from lscg_jax.result import Status

_SLICE_SECONDS = 0.3  # between looks at the clock
_UPSET = 1e-3  # in the chart: the lead by which a solve beats an earlier point
_UPSETS = 8  # unfinished solves that beat an earlier point, for each halving of `max_iter`


class Stopped(Exception):
    """Tracing ends early, with this status and this reason."""


class Archive:
    """Runs solves within the budget, and keeps what no other result dominates."""

    def __init__(self, solves: Solves, log: bool, max_solves: int, deadline: float) -> None:
        self.solves, self.max_solves, self.deadline, self._log = solves, max_solves, deadline, log
        self.k, self.eps = len(solves.dual), float(np.finfo(solves.layout.dtype).eps)
        self._upsets = 0
        self._limit_units: np.ndarray | None = None
        self.work: Counter[str] = Counter(n_solves=0, n_iter=0, n_fun=0, n_jac=0)
        self.outcomes: Counter[Status] = Counter()
        self.spare = np.ones(self.k)  # the extent of an objective that is the same at all points
        self.chart = Chart.linear(np.zeros(self.k), self.spare)
        self.on_change = lambda: None
        self._slice = cores()
        none = np.zeros((0, self.k))
        self.points = self._points(Aims.of(none, none, 1), none, solves.blank)

    def __len__(self) -> int:
        return len(self.points.x)

    @property
    def placed(self) -> np.ndarray:
        """The points in the chart."""
        return self.chart(self.points.values)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The ordered values at the rows of x; all infinite where one is not finite."""
        return self.assess(x)[0]

    def assess(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those values, and the largest violation, with each limit in units of its first ones.
        One that rounding explains is zero."""
        self.work["n_fun"] += len(x)
        fun, limits = np.split(self.solves.values(x), [self.solves.dual.shape[1]], axis=1)
        limits = np.where(np.isnan(limits), np.inf, limits)
        if self._limit_units is None and len(x):
            sizes = np.where(np.isfinite(limits), np.abs(limits), 0).mean(axis=0)
            self._limit_units = np.where(sizes > 0, sizes, 1)
        units = 1 if self._limit_units is None else self._limit_units
        violations = np.max(limits / units, axis=1, initial=0)
        return self._ordered(fun), np.where(violations > self.eps**0.6, violations, 0)

    def _ordered(self, fun: np.ndarray) -> np.ndarray:
        finite = np.isfinite(fun).all(axis=1, keepdims=True)
        return np.where(finite, np.where(finite, fun, 0) @ self.solves.dual.T, np.inf)

    def check_clock(self) -> None:
        if time.monotonic() > self.deadline:
            raise Stopped("budget", "The time ran out. Raise `max_seconds`, or pass `resume=`.")

    def solve(self, aims: Aims, counted: bool = True) -> Points:
        """What each aim led to. Whatever stops this, the solves that had finished are kept."""
        parts, done, before = [take(self.points, slice(0))], 0, self.points.values
        # Where solves never finish, as on a network, each goes on from the last and outdates its
        # neighbours. Only shorter solves let such a front fill in.
        limit = self.solves.max_iter
        max_iter = max(limit >> (self._upsets // _UPSETS), min(limit, 2))
        try:
            while done < len(aims.x):
                room = self.max_solves - self.work["n_solves"] if counted else len(aims.x)
                if room <= 0:
                    raise Stopped(
                        "budget", "The solves ran out. Raise `max_solves`, or pass `resume=`."
                    )
                # All processes of a mesh must cut alike, whatever their clocks say.
                size = min(len(aims.x) if self.solves.together else self._slice, room)
                began, some = time.monotonic(), take(aims, slice(done, done + size))
                parts.append(self._run(some, max_iter))
                self.work["n_solves"] += len(some.x) * counted
                each = (time.monotonic() - began + 1e-9) / len(some.x)
                self._slice = max(cores(), min(int(_SLICE_SECONDS / each), 16 * self._slice, 4096))
                done += size
                self.check_clock()
        finally:
            found, parts = join(*parts), []  # each point holds a metric, so copies are large
            self.add(found)
        unfinished = self.chart(found.values[found.feasible & (found.status == Status.MAX_ITER)])
        if len(unfinished):
            margins = _UPSET * np.eye(self.k)
            upsets = [beaten(-unfinished, margin - self.chart(before)) for margin in margins]
            self._upsets += int(np.any(upsets, axis=0).sum())
        self.on_change()
        return found

    def visit(self, x: np.ndarray) -> Points:
        """The points at x, without a step, and so at no cost to the budget."""
        return self._run(Aims.of(x, np.zeros((len(x), self.k)), self.spare), 0)

    def add(self, found: Points) -> None:
        usable = np.isfinite(found.values).all(axis=1) & (found.status != Status.UNBOUNDED)
        if not len(new := np.flatnonzero(usable & found.feasible)):
            return
        old, count = self.points, len(self)
        judged = take((found.values, found.noise, found.converged), new)
        keep = efficient(*join((old.values, old.noise, old.converged), judged))
        own, others = keep[keep < count], new[keep[keep >= count] - count]
        points = jax.tree.map(lambda a, b: np.concatenate([a[own], b[others]]), old, found)
        self.chart = Chart.around(points.values, points.noise, self._log, self.spare)
        self.points = points

    def discard(self, values: np.ndarray) -> None:
        """Drop the points that have these ordered values."""
        named = set(map(tuple, values))
        kept = [tuple(row) not in named for row in self.points.values]
        self.points = take(self.points, np.flatnonzero(kept))

    def _run(self, aims: Aims, max_iter: int) -> Points:
        lent, measured_at = _lending.lent(self.points, aims, self.chart)
        solved = self.solves(aims, lent, max_iter)
        result = solved.result
        for name in ("n_iter", "n_fun", "n_jac"):
            self.work[name] += int(getattr(result, name).sum())
        self.outcomes.update(map(Status, result.status.tolist()))
        found = self._points(aims, measured_at, solved)
        # In a metric that was measured on a plateau, the slopes elsewhere may overflow.
        borrowed = lent.start is not None and lent.start.curvature.exists
        misled = np.flatnonzero((result.status == Status.NON_FINITE) & borrowed)
        if len(misled):
            again = take(aims._replace(lender=np.full(len(aims.x), -1)), misled)
            order = np.arange(len(aims.x))
            order[misled] = len(order) + np.arange(len(misled))
            found = take(join(found, self._run(again, max_iter)), order)
        return found

    def _points(self, aims: Aims, measured_at: np.ndarray, found: Found) -> Points:
        result, start = found.result, found.warm.start
        x, values = result.x.astype(float), self._ordered(result.fun)
        return Points(
            x=x,
            fun=result.fun,
            values=values,
            noise=self._noise(x, values),
            status=result.status,
            feasible=found.feasible,
            violation=np.zeros_like(result.theta) if result.violation is None else result.violation,
            weights=result.weights,
            aux=result.aux,
            warm=_lending.stored(found.warm, aims, result.success),
            measured_at=values
            if start is None
            else np.where(start.curvature.own[:, None], values, measured_at),
        )

    def _noise(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far the values move when x moves by its own rounding error, in either direction."""
        signs = np.where(np.sin(np.arange(1.0, x.shape[1] + 1) ** 2) > 0, 2, -2) * self.eps
        moved = self.evaluate(np.vstack([x * (1 + signs), x * (1 - signs)])).reshape(
            2, *values.shape
        )
        values = np.where(np.isfinite(values), values, 0)
        shifts = np.where(np.isfinite(moved), np.abs(moved - values), 0).max(axis=0)
        return shifts + self.eps * np.abs(values)
