"""The best points so far, and the work that they took."""

import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax._problem.task import Enough
from lscg_jax._runtime.threads import cores
from lscg_jax.front import _noise
from lscg_jax.front._aims import Aims, Places, between
from lscg_jax.front._arrays import join, take
from lscg_jax.front._dominance import beaten, efficient
from lscg_jax.front._scale import Scale, guessed_ranges
from lscg_jax.front._solves import Found, Solves
from lscg_jax.front._subproblems import Warm, gaps
from lscg_jax.result import Status

_SLICE_SECONDS = 0.3  # between looks at the clock
_SLICE_GROWTH, _MOST_IN_SLICE = 16, 4096  # a quick slice says little, and each solve holds a metric
# After so many Jacobians, and so many for each solve, Newton's method is considered. With fewer, it
# would not repay its compiling.
_SPENT, _SLOW = 2000, 80
_MARGIN = 0.3  # of the accuracy, at which a solve aims, since the ranges are still changing
_OVERTAKES = 1e-3  # normalized: the lead by which an unfinished solve outdates an earlier point
_OVERTAKINGS = 8  # of those, for each halving of `max_iter`
_NEAR = 0.12  # normalized: curvature that was measured within this distance confirms a success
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


class Points(NamedTuple):
    """What solves have found, with a row for each."""

    x: np.ndarray
    fun: np.ndarray
    values: np.ndarray  # ordered, so that lower is better
    noise: np.ndarray  # their error from round-off, and from the tolerance of a converged solve
    status: np.ndarray
    feasible: np.ndarray
    violation: np.ndarray
    weights: np.ndarray
    aux: Any
    gap: np.ndarray  # by how much `weights @ fun` may yet fall
    sufficed: np.ndarray  # its solve stopped since more work would not have shown
    warm: Any
    measured_at: np.ndarray  # the values where its warm start was measured

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def outcome(self) -> np.ndarray:
        """The status, with a solve that got as far as it had to counted as converged."""
        return np.where(self.sufficed, Status.CONVERGED, self.status)

    @property
    def finished(self) -> np.ndarray:
        return self.outcome == Status.CONVERGED


class Archive:
    """Runs solves within the budget, and keeps what no other result dominates.

    Attributes:
        guessed_ranges: of an objective that is the same at all points so far.
        attempt: while there is no point, the result that came closest to being one.
    """

    def __init__(self, solves: Solves, wanted: Wanted) -> None:
        self.solves, self.wanted = solves, wanted
        self.k, self.eps = len(solves.order.dual), float(np.finfo(solves.layout.dtype).eps)
        self.work: Counter[str] = Counter(n_solves=0, n_iter=0, n_fun=0, n_jac=0)
        self.outcomes: Counter[Status] = Counter()
        self.guessed_ranges = np.ones(self.k)
        self.scale = Scale(np.zeros(self.k), self.guessed_ranges, np.zeros(self.k, bool))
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
        return self.scale(self.points.values)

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
            return np.abs(points.weights @ self.solves.order.inverse) * self._ranges(points.values)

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
        return self.scale.ranges(values) * self.scale.varies

    def guess_ranges(self, x: np.ndarray, values: np.ndarray) -> None:
        """A value that is only the round-off of a zero says nothing of a size."""
        if not np.ptp(values, axis=0).all():
            zeros = _noise.are_zeros(self.evaluate, x[0], values[0], self.eps)
            values = values * ~(zeros & (np.ptp(values, axis=0) == 0))
        self.guessed_ranges = guessed_ranges(values)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The ordered values at the rows of x; all infinite where one is not finite."""
        return self.assess(x)[0]

    def assess(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those values, and the largest violation, with each limit in units of its first ones."""
        if not len(x):
            return np.zeros((0, self.k)), np.zeros(0)
        self.work["n_fun"] += len(x)
        fun, limits = np.split(self.solves.values(x), [self.solves.order.dual.shape[1]], axis=1)
        limits = np.where(np.isnan(limits), np.inf, limits)
        if self._limit_units is None:
            sizes = np.where(np.isfinite(limits), np.abs(limits), 0).mean(axis=0)
            self._limit_units = np.where(sizes > 0, sizes, 1)
        violations = np.max(limits / self._limit_units, axis=1, initial=0)
        return self.solves.order(fun), violations * (violations > self.eps**_ROUNDED_VIOLATION)

    def between(self, places: Places, may_start_at_a_pair: Any = True) -> Aims:
        """The subproblems for these places. Each gets the preconditioner of the point of its pair
        that was measured nearer, unless that was at an end, where some objective had no weight."""

        def evaluate(x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            values = np.zeros((len(x), self.k))
            values[wanted] = self.evaluate(x[wanted])
            return values

        points, aimed, pairs = self.points, self.solves.aimed & may_start_at_a_pair, places.pairs
        aims = between(evaluate, points.x, points.values, self.scale, places, aimed)[0]
        if not self.solves.has_metric:
            return aims
        offsets = self.scale(points.measured_at[pairs]) - self.scale(aims.target)[:, None]
        start = points.warm.start
        distances = np.abs(offsets).max(axis=2) + 2 * ~start.exists[pairs]
        distances += (start.weights[pairs] == 0).any(axis=2)
        nearer = pairs[np.arange(len(pairs)), distances.argmin(axis=1)]
        return aims._replace(neighbour=np.where(aims.predicted, nearer, aims.neighbour))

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
        max_iter = limit if aims.exact.any() else max_iter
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
            new, old = self.scale(unfinished), self.scale(before)
            overtakes = [beaten(-new, margin - old) for margin in _OVERTAKES * np.eye(self.k)]
            self._overtakings += int(np.any(overtakes, axis=0).sum())
        self.on_change()
        return found._replace(sufficed=found.sufficed | self.are_accurate(found))

    def _choose_engine(self) -> None:
        each = self.work["n_jac"] / max(self.work["n_solves"], 1)
        if self._has_chosen or self.work["n_jac"] < _SPENT or each < _SLOW:
            return
        self._has_chosen = True
        self.try_newton(each)

    def try_newton(self, jacobians: float) -> bool:
        """Turn to Newton steps, if a solve would then count for fewer Jacobians than these."""
        cost = self.solves.cost
        if cost.second_order or not (cost.newton < jacobians or self._looks_sparse()):
            return False
        if (solves := self.solves.by_newton(jacobians)) is None:
            return False
        self.solves, self._overtakings = solves, 0
        self.points = self.points._replace(warm=_blank(solves.blank.warm, len(self)))
        return True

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
            self.scale = Scale.around(*known)
        self.points = points

    def _run(self, aims: Aims, max_iter: int) -> Points:
        warm, measured_at = self._warm_starts(aims)
        solved = self.solves(aims, warm, max_iter, self._enough(aims), self.wanted.deadline)
        result = solved.result
        for name in ("n_iter", "n_fun", "n_jac"):
            self.work[name] += int(getattr(result, name).sum())
        found = self._points(aims, measured_at, solved, max_iter)
        self.outcomes.update(map(Status, found.outcome.tolist()))
        if not len(self):
            self._keep_attempt(result, found)
        # In a metric that was measured on a plateau, the slopes elsewhere may overflow. One that
        # was measured next to an infinite slope may pass a start without bounding its error.
        unproven = result.success & (result.n_iter == 0) & (self.errors(found) > self.eps**0.55)
        misled = np.flatnonzero(
            ((result.status == Status.NON_FINITE) | unproven) & warm.start.exists
        )
        if len(misled):
            again = take(aims._replace(neighbour=np.full(len(aims.x), -1)), misled)
            order = np.arange(len(aims.x))
            order[misled] = len(order) + np.arange(len(misled))
            found = take(join(found, self._run(again, max_iter)), order)
        return found

    def _warm_starts(self, aims: Aims) -> tuple[Warm, np.ndarray]:
        """Those of the neighbours, and the values at which each was measured."""
        points = self.points
        if not len(self):
            return _blank(points.warm, len(aims.x)), aims.target
        start, measured_at = take((points.warm.start, points.measured_at), aims.neighbour)
        near = np.abs(self.scale(measured_at) - self.scale(aims.target)).max(axis=1) < _NEAR
        on_kink = jax.tree.map(lambda met: np.full(len(aims.x), met.any()), points.warm.on_kink)
        trusted = (aims.predicted & near) | (not self.solves.has_metric)
        return Warm(start, on_kink).for_aims(aims, trusted), measured_at

    def _enough(self, aims: Aims) -> Enough:
        """The ranges are taken at the target, or where they are least if that is off the front."""
        ranges = self._ranges(aims.target)
        if len(self) and self.wanted.log:
            low, high = self.points.values.min(axis=0), self.points.values.max(axis=0)
            least = np.minimum(self._ranges(low), self._ranges(high))
            ranges = np.where((low < aims.target) & (aims.target < high), ranges, least)
            # Ties at an end are broken by a share of these. The least would be lost in round-off.
            ranges = np.where(aims.exact[:, None], np.sqrt(least * (high - low)), ranges)
        solves = self.solves
        in_full = aims.exact | self.cheap | (not solves.aimed)
        free = np.where(in_full, np.iinfo(np.int32).max, solves.cost.free_steps)
        return Enough(gaps(aims, ranges, _MARGIN * self.wanted.accuracy, self.eps), free)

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
        x, values = result.x.astype(float), self.solves.order(result.fun)
        sufficed = (result.status == Status.MAX_ITER) & (result.n_iter < max_iter)
        sufficed &= np.isfinite(found.gap)
        own = start.curvature.own[:, None] if hasattr(start, "curvature") else True
        noise = _noise.of_round_off(self.evaluate, x, values, self.eps)
        noise += _noise.of_tolerance(values, self.eps) * (not self.solves.has_metric)
        return Points(
            x=x,
            fun=result.fun,
            values=values,
            noise=noise,
            status=np.where(result.status == Status.RUNNING, Status.MAX_ITER, result.status),
            feasible=found.feasible,
            violation=result.violation,
            weights=result.weights,
            aux=result.aux,
            gap=found.gap,
            sufficed=sufficed,
            warm=found.warm.left_by(aims, result.success | sufficed),
            measured_at=np.where(own, values, measured_at),
        )


def _blank(like: Warm, count: int) -> Warm:
    return jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), like)
