"""The best points so far, and the work that they took."""

import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax._problem.task import Enough
from lscg_jax._runtime.threads import cores
from lscg_jax.front import _noise, _warm
from lscg_jax.front._dominance import beaten, efficient
from lscg_jax.front._normalization import Normalization
from lscg_jax.front._points import Aims, Points, join, take
from lscg_jax.front._solves import Found, Solves
from lscg_jax.result import Status

_SLICE_SECONDS = 0.3  # between looks at the clock
_SLICE_GROWTH, _MOST_IN_SLICE = 16, 4096  # a quick slice says little, and each solve holds a metric
# After so many Jacobians, and so many for each solve, Newton's method is considered. With fewer, it
# would not repay its compiling.
_SPENT, _SLOW = 2000, 80
_MARGIN = 0.3  # of the accuracy, at which a solve aims, since the ranges are still changing
_OVERTAKES = 1e-3  # normalized: the lead by which an unfinished solve outdates an earlier point
_OVERTAKINGS = 8  # of those, for each halving of `max_iter`
_ROUNDED_VIOLATION = 0.6  # the power of eps up to which a violation, in its first size, is none


class Stopped(Exception):
    """Tracing ends early, with this status and this reason."""


class Wanted(NamedTuple):
    """What the user has asked of the front."""

    log: bool
    accuracy: float
    worst: np.ndarray  # of the ordered values
    max_solves: int
    deadline: float


class Archive:
    """Runs solves within the budget, and keeps what no other result dominates.

    Attributes:
        guessed_ranges: of an objective that is the same at all points so far.
        attempt: while there is no point, the result that came closest to being one.
    """

    def __init__(self, solves: Solves, wanted: Wanted) -> None:
        self.solves, self.wanted = solves, wanted
        self.k, self.eps = len(solves.dual), float(np.finfo(solves.layout.dtype).eps)
        self.work: Counter[str] = Counter(n_solves=0, n_iter=0, n_fun=0, n_jac=0)
        self.outcomes: Counter[Status] = Counter()
        self.guessed_ranges = np.ones(self.k)
        self.normalize = Normalization.linear(np.zeros(self.k), self.guessed_ranges)
        self.on_change = lambda: None
        self.attempt: Any = None
        self._miss: tuple[float, ...] = ()
        self._overtakings, self._slice = 0, cores()
        self._has_chosen = False
        self._limit_units: np.ndarray | None = None
        none = np.zeros((0, self.k))
        self.points = self._points(Aims.of(none, none, 1), none, solves.blank, 0)

    def __len__(self) -> int:
        return len(self.points.x)

    @property
    def normalized(self) -> np.ndarray:
        return self.normalize(self.points.values)

    @property
    def cheap(self) -> bool:
        return self.solves.cost.cheap

    @property
    def misses_worst(self) -> bool:
        """Whether the closest attempt is a point but for that."""
        return self.attempt is not None and not any(self._miss[:2]) and self._miss[2] > 0

    def normals(self, points: Points) -> np.ndarray:
        """Of the normalized front there."""
        with np.errstate(all="ignore"):
            return np.abs(self.solves.ordered_weights(points.weights)) * self._ranges(points.values)

    def errors(self, points: Points) -> np.ndarray:
        """How far each lies behind its local front, as a share of the ranges; NaN if unknown."""
        with np.errstate(all="ignore"):
            errors = points.gap / self.normals(points).sum(axis=1)
        # The estimate of an unfinished solve is too rough to claim more than was asked for.
        errors = np.maximum(errors, _MARGIN * self.wanted.accuracy * ~points.converged)
        return np.where(np.isfinite(errors), errors, np.nan)

    def are_accurate(self, points: Points) -> np.ndarray:
        return points.converged | (self.errors(points) <= self.wanted.accuracy)

    def _ranges(self, values: np.ndarray) -> np.ndarray:
        """Zero for an objective that is the same at all points: a guess must not excuse them."""
        if not len(self):
            return self.guessed_ranges + np.zeros_like(values)
        return self.normalize.ranges(values) * self.normalize.varies

    def guess_ranges(self, x: np.ndarray, values: np.ndarray) -> None:
        """The spread of these values, or else their size, or else one."""
        spread, size = np.ptp(values, axis=0), np.abs(values).max(axis=0)
        if not spread.all():
            size *= ~_noise.are_zeros(self.evaluate, x[0], values[0], self.eps)
        self.guessed_ranges = np.where(spread > 0, spread, np.where(size > 0, size, 1))

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The ordered values at the rows of x; all infinite where one is not finite."""
        return self.assess(x)[0]

    def assess(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those values, and the largest violation, with each limit in units of its first ones."""
        self.work["n_fun"] += len(x)
        fun, limits = np.split(self.solves.values(x), [self.solves.dual.shape[1]], axis=1)
        limits = np.where(np.isnan(limits), np.inf, limits)
        if self._limit_units is None and len(x):
            sizes = np.where(np.isfinite(limits), np.abs(limits), 0).mean(axis=0)
            self._limit_units = np.where(sizes > 0, sizes, 1)
        units = 1 if self._limit_units is None else self._limit_units
        violations = np.max(limits / units, axis=1, initial=0)
        return self._ordered(fun), violations * (violations > self.eps**_ROUNDED_VIOLATION)

    def _ordered(self, fun: np.ndarray) -> np.ndarray:
        finite = np.isfinite(fun).all(axis=1, keepdims=True)
        return np.where(finite, np.where(finite, fun, 0) @ self.solves.dual.T, np.inf)

    def check_clock(self) -> None:
        if time.monotonic() > self.wanted.deadline:
            raise Stopped("budget", "The time ran out. Raise `max_seconds`, or pass `resume=`.")

    def solve(self, aims: Aims, counted: bool = True) -> Points:
        """What each aim led to. Whatever stops this, the solves that had finished are kept."""
        self._choose_engine()
        parts, done, before = [take(self.points, slice(0))], 0, self.points.values
        # Where solves never finish, as on a network, each goes on from the last and outdates its
        # neighbours. Only shorter solves let such a front fill in.
        limit = self.solves.max_iter
        max_iter = max(limit >> (self._overtakings // _OVERTAKINGS), min(limit, 2))
        try:
            while done < len(aims.x):
                room = self.wanted.max_solves - self.work["n_solves"] if counted else len(aims.x)
                if room <= 0:
                    raise Stopped(
                        "budget", "The solves ran out. Raise `max_solves`, or pass `resume=`."
                    )
                # All processes of a mesh must cut alike, whatever their clocks say.
                size = min(len(aims.x) if self.solves.together else self._slice, room)
                began, some = time.monotonic(), take(aims, slice(done, done + size))
                parts.append(self._run(some, max_iter))
                self.work["n_solves"] += len(some.x) * counted
                fits = int(_SLICE_SECONDS * len(some.x) / (time.monotonic() - began + self.eps))
                self._slice = max(
                    2 * cores(), min(fits, _SLICE_GROWTH * self._slice, _MOST_IN_SLICE)
                )
                done += size
                self.check_clock()
        finally:
            found, parts = join(*parts), []  # each point holds a metric, so copies are large
            self.add(found)
        self.solves.end_round()
        unfinished = found.values[found.feasible & (found.outcome == Status.MAX_ITER)]
        if len(unfinished):
            new, old = self.normalize(unfinished), self.normalize(before)
            overtakes = [beaten(-new, margin - old) for margin in _OVERTAKES * np.eye(self.k)]
            self._overtakings += int(np.any(overtakes, axis=0).sum())
        self.on_change()
        return found._replace(sufficed=found.sufficed | self.are_accurate(found))

    def _choose_engine(self) -> None:
        each = self.work["n_jac"] / max(self.work["n_solves"], 1)
        if self._has_chosen or self.work["n_jac"] < _SPENT or each < _SLOW:
            return
        self._has_chosen, cost = True, self.solves.cost
        if cost.second_order or not (cost.newton < each or self._looks_sparse()):
            return
        if (solves := self.solves.by_newton(each)) is not None:
            self.solves, self._overtakings = solves, 0
            self.points = self.points._replace(warm=_warm.blank(solves.blank.warm, len(self)))

    def _looks_sparse(self) -> bool:
        """A few values rule out most patterns, which would take seconds to find."""
        if not (self.solves.cost.may_be_sparse and len(self)):
            return False
        return not _noise.are_coupled(self.evaluate, self.points.x[len(self) // 2], self.eps)

    def visit(self, x: np.ndarray) -> Points:
        """The points at x, without a step, and so at no cost to the budget."""
        return self._run(Aims.of(x, np.zeros((len(x), self.k)), self.guessed_ranges), 0)

    def add(self, found: Points) -> None:
        usable = np.isfinite(found.values).all(axis=1) & (found.status != Status.UNBOUNDED)
        usable &= found.feasible & (found.values <= self.wanted.worst).all(axis=1)
        if not len(new := np.flatnonzero(usable)):
            return
        old, count = self.points, len(self)
        judged = take((found.values, found.noise, found.converged), new)
        keep = efficient(*join((old.values, old.noise, old.converged), judged))
        own, others = keep[keep < count], new[keep[keep >= count] - count]
        self._hold(jax.tree.map(lambda a, b: np.concatenate([a[own], b[others]]), old, found))

    def discard(self, values: np.ndarray) -> None:
        """Drop the points that have these ordered values."""
        named = set(map(tuple, values))
        kept = [tuple(row) not in named for row in self.points.values]
        self._hold(take(self.points, np.flatnonzero(kept)))

    def _hold(self, points: Points) -> None:
        if len(points.x):
            known = points.values, points.noise, self.wanted.log, self.guessed_ranges
            self.normalize = Normalization.around(*known)
        self.points = points

    def _run(self, aims: Aims, max_iter: int) -> Points:
        warm, measured_at = _warm.given(self.points, aims, self.normalize)
        solved = self.solves(aims, warm, max_iter, self._enough(aims), self.wanted.deadline)
        result = solved.result
        for name in ("n_iter", "n_fun", "n_jac"):
            self.work[name] += int(getattr(result, name).sum())
        found = self._points(aims, measured_at, solved, max_iter)
        self.outcomes.update(map(Status, found.outcome.tolist()))
        if not len(self):
            self._keep_attempt(result, found)
        # In a metric that was measured on a plateau, the slopes elsewhere may overflow.
        misled = np.flatnonzero((result.status == Status.NON_FINITE) & warm.start.exists)
        if len(misled):
            again = take(aims._replace(neighbour=np.full(len(aims.x), -1)), misled)
            order = np.arange(len(aims.x))
            order[misled] = len(order) + np.arange(len(misled))
            found = take(join(found, self._run(again, max_iter)), order)
        return found

    def _enough(self, aims: Aims) -> Enough:
        """The ranges are taken at the target, or where they are least if that is off the front."""
        ranges = self._ranges(aims.target)
        if len(self) and self.wanted.log:
            low, high = self.points.values.min(axis=0), self.points.values.max(axis=0)
            least = np.minimum(self._ranges(low), self._ranges(high))
            ranges = np.where((low < aims.target) & (aims.target < high), ranges, least)
        gaps = np.einsum("aij,aj->ai", aims.mix, ranges / aims.unit)
        least = aims.least_steps // (self.solves.cost.products + 1)
        free = self.solves.max_iter if self.cheap else self.solves.cost.free_steps
        return Enough(_MARGIN * self.wanted.accuracy * gaps, np.maximum(free, least))

    def _keep_attempt(self, result: Any, found: Points) -> None:
        with np.errstate(invalid="ignore"):
            beyond = np.fmax((found.values - self.wanted.worst) / self.guessed_ranges, 0)
        violations = np.nan_to_num(np.where(found.feasible, 0, found.violation), nan=np.inf)
        for k in range(len(found.x)):
            miss = not np.isfinite(found.values[k]).all(), violations[k], beyond[k].max()
            if self.attempt is None or miss < self._miss:
                self.attempt, self._miss = take(result, k), miss

    def _points(self, aims: Aims, measured_at: np.ndarray, found: Found, max_iter: int) -> Points:
        result, start = found.result, found.warm.start
        x, values = result.x.astype(float), self._ordered(result.fun)
        sufficed = (result.status == Status.MAX_ITER) & (result.n_iter < max_iter)
        sufficed &= np.isfinite(found.gap)
        own = start.curvature.own[:, None] if hasattr(start, "curvature") else True
        return Points(
            x=x,
            fun=result.fun,
            values=values,
            noise=_noise.of_rounding(self.evaluate, x, values, self.eps),
            status=np.where(result.status == Status.RUNNING, Status.MAX_ITER, result.status),
            feasible=found.feasible,
            violation=result.violation,
            weights=result.weights,
            aux=result.aux,
            gap=found.gap,
            sufficed=sufficed,
            warm=_warm.stored(found.warm, aims, result.success | sufficed),
            measured_at=np.where(own, values, measured_at),
        )
