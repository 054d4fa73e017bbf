"""Running the solves of `pareto_front` within its budget, and archiving their points."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from lscg_jax._problem.task import Enough
from lscg_jax._runtime.arrays import zeros
from lscg_jax.front import _noise, _warm_starts
from lscg_jax.front._archive import MARGIN, Archive, Points, Wanted
from lscg_jax.front._arrays import join, take
from lscg_jax.front._cost import STEPS_TO_CONVERGE
from lscg_jax.front._dominance import beaten
from lscg_jax.front._solves import Found, Solves
from lscg_jax.front._subproblems import Places, Subproblems, between
from lscg_jax.front._tasks import AT_AN_ANCHOR, BY_QUASI_NEWTON, gaps
from lscg_jax.result import Status

_BLOCK = 4096  # solves at a time, since each holds a copy of a preconditioner
_SLOW = 80  # Jacobians for each solve. With fewer, Newton steps would not repay their compiling
_OVERTAKES = 1e-3  # normalized: the lead by which an unfinished solve outdates an earlier point
_OVERTAKINGS = 8  # outdated points, for each halving of `max_iter`
_STEP_IN_VALUES = 4  # evaluations that take as long as a gradient and a line search
_NO_VIOLATION = 0.6  # the power of eps up to which a scaled violation is round-off


class Stopped(Exception):
    """Tracing ends early, with this status and this reason."""


class Corrector:
    """All evaluations and solves of one call pass through here.

    Attributes:
        attempt: while the archive is empty, the result that came closest to being a point.
        statuses: how often solves have ended in each, while the archive was empty.
        reached: the values at which solves have converged, for each round.
        on_change: it is called after each round of solves.
    """

    def __init__(self, solves: Solves, wanted: Wanted, max_solves: int, deadline: float) -> None:
        self.solves, self.max_solves, self.deadline = solves, max_solves, deadline
        self.archive = Archive(_no_points(solves), solves.order, wanted)
        self.work: Counter[str] = Counter(n_solves=0, n_iter=0, n_fun=0, n_jac=0)
        self._usual: Counter[str] = Counter()  # the work of all but the exact solves
        self.statuses: Counter[Status] = Counter()
        self.reached = [self.archive.points.values]
        self.on_change = lambda: None
        self.attempt: Any = None
        self._miss: tuple[float, ...] = ()
        self._overtakings = 0
        self._most_iterations = solves.max_iter
        self._rounds: list[tuple[float, float]] = []  # the seconds and the iterations of each
        self._guess = 0.0, 1.0  # the same, until there has been a round
        self._excess_scales: np.ndarray | None = None

    @property
    def cheap(self) -> bool:
        return self.solves.traits.cost.cheap

    @property
    def scalarized(self) -> bool:
        return self.solves.traits.scalarized

    @property
    def by_newton(self) -> bool:
        return self.solves.traits.by_newton

    @property
    def quasi(self) -> bool:
        return self.solves.traits.cost.quasi

    @property
    def anchor_power(self) -> float:
        """The accuracy of an anchor point, as a power of eps."""
        return BY_QUASI_NEWTON if self.quasi else AT_AN_ANCHOR

    @property
    def misses_worst(self) -> bool:
        """Whether `attempt` is finite and feasible, and fails only by lying beyond `worst`."""
        return self.attempt is not None and not any(self._miss[:2]) and self._miss[2] > 0

    def check_clock(self) -> None:
        if time.monotonic() > self.deadline:
            raise Stopped("budget", "The time ran out. Raise `max_seconds`, or pass `resume=`.")

    def guess_pace(self, x: np.ndarray) -> None:
        """Time the values at this row, which tell how long a step takes before one is taken."""
        began = time.monotonic()
        self.evaluate(x)
        steps = 1 / (_STEP_IN_VALUES + self.solves.traits.cost.products)
        self._guess = time.monotonic() - began, steps

    def affordable(self) -> float:
        """The iterations that there is time for, at the pace so far. The first round may have
        compiled an engine, so it counts only while it is the only one."""
        seconds, iterations = np.sum(self._rounds[1:] or self._rounds or [self._guess], axis=0)
        return (self.deadline - time.monotonic()) * iterations / max(seconds, 1e-9)

    @contextlib.contextmanager
    def at_most(self, iterations: int) -> Iterator[None]:
        """Cut the solves short for the while. That says nothing of whether they could finish."""
        before, self._most_iterations = (self._most_iterations, self._overtakings), iterations
        yield
        self._most_iterations, self._overtakings = before

    # Values

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The ordered values at the rows of x; all infinite where one is not finite."""
        return self.assess(x)[0]

    def assess(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those values, and the largest violation. Each inequality is scaled by its mean size at
        the first points that were evaluated."""
        archive = self.archive
        if not len(x):
            return np.zeros((0, archive.k)), np.zeros(0)
        self.work["n_fun"] += len(x)
        fun, excesses = np.split(self.solves.values(x), [archive.order.dual.shape[1]], axis=1)
        excesses = np.where(np.isnan(excesses), np.inf, excesses)
        if self._excess_scales is None:
            sizes = np.where(np.isfinite(excesses), np.abs(excesses), 0).mean(axis=0)
            self._excess_scales = np.where(sizes > 0, sizes, 1)
        violations = np.max(excesses / self._excess_scales, axis=1, initial=0)
        return archive.order(fun), violations * (violations > archive.eps**_NO_VIOLATION)

    def between(self, places: Places, may_start_at_a_pair: Any = True) -> Subproblems:
        """The subproblems for these places, with their predicted starts."""
        archive, points = self.archive, self.archive.points

        def evaluate(x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            values = np.zeros((len(x), archive.k))
            values[wanted] = self.evaluate(x[wanted])
            return values

        scalarized = self.scalarized & may_start_at_a_pair
        subproblems = between(evaluate, points.x, points.values, archive.scale, places, scalarized)[
            0
        ]
        if self.by_newton:
            return subproblems
        return _warm_starts.with_nearer_preconditioners(archive, subproblems, places.pairs)

    # Solves

    def solve(self, subproblems: Subproblems, counted: bool = True) -> Points:
        """The point that each subproblem led to. A solve that is not `counted` costs none of the
        budget. If the budget or Ctrl-C ends this, the points so far are still kept."""
        archive, before = self.archive, self.archive.points.values
        # Where solves never finish, as on a network, each goes on from the last and outdates its
        # neighbours. Only shorter solves let such a front fill in.
        limit = self.solves.max_iter
        max_iter = max(limit >> (self._overtakings // _OVERTAKINGS), min(limit, 2))
        max_iter = min(limit if subproblems.exact.any() else max_iter, self._most_iterations)
        began, before_iterations = time.monotonic(), self.work["n_iter"]
        room = self.max_solves - self.work["n_solves"] if counted else len(subproblems.x)
        allowed, parts = take(subproblems, slice(room)), [take(archive.points, slice(0))]
        try:
            for first in range(0, len(allowed.x), _BLOCK):
                self._run(
                    take(allowed, slice(first, first + _BLOCK)), max_iter, parts, self.deadline
                )
                self.check_clock()
        finally:
            found, parts = join(*parts), []
            self.work["n_solves"] += len(found.x) * counted
            unfinished = found.feasible & (found.status == Status.MAX_ITER)
            self.reached.append(found.values[found.converged & found.feasible])
            archive.add(found)
        if iterations := self.work["n_iter"] - before_iterations:
            self._rounds.append((time.monotonic() - began, iterations))
        if room < len(subproblems.x):
            raise Stopped("budget", "The solves ran out. Raise `max_solves`, or pass `resume=`.")
        if unfinished.any():
            new, old = archive.scale(found.values[unfinished]), archive.scale(before)
            overtakes = [beaten(-new, margin - old) for margin in _OVERTAKES * np.eye(archive.k)]
            self._overtakings += int(np.any(overtakes, axis=0).sum())
        self.on_change()
        return found

    def visit(self, x: np.ndarray) -> Points:
        """The points at x, without a step, and so at no cost to the budget."""
        archive, parts = self.archive, list[Points]()
        self._run(
            Subproblems.of(x, np.zeros((len(x), archive.k)), archive.guessed_ranges),
            0,
            parts,
            np.inf,
        )
        return parts[0]

    @contextlib.contextmanager
    def newton_if_cheaper(self, jacobians: float) -> Iterator[bool]:
        """Take Newton steps for the while, if a solve then counts for fewer Jacobians than these.
        They stay in use only if they also beat the descent on the other points so far."""
        descent, usual = self.solves, self._usual["n_jac"] / max(self._usual["n_solves"], 1)
        if not self._try_newton(jacobians):
            yield False
            return
        with self.at_most(STEPS_TO_CONVERGE):
            yield True
        if self.solves.traits.cost.newton >= max(usual, _SLOW):
            self._use(descent)

    def _try_newton(self, jacobians: float) -> bool:
        cost = self.solves.traits.cost
        if cost.second_order or not (cost.newton < jacobians or self._looks_sparse()):
            return False
        if (solves := self.solves.by_newton(jacobians)) is not None:
            self._use(solves)
        return solves is not None

    def _use(self, solves: Solves) -> None:
        """One engine cannot take the other's warm starts."""
        self.solves, self._overtakings = solves, 0
        warm = zeros(solves.traits.warm, len(self.archive), xp=np)
        self.archive.points = self.archive.points._replace(warm=warm)

    def _looks_sparse(self) -> bool:
        """A few values rule out most sparsity patterns, which would take seconds to find."""
        archive = self.archive
        if not (self.solves.traits.cost.may_be_sparse and len(archive)):
            return False
        return not _noise.are_coupled(
            self.evaluate, archive.points.x[len(archive) // 2], archive.eps
        )

    def _run(
        self, subproblems: Subproblems, max_iter: int, parts: list[Points], deadline: float
    ) -> None:
        """Append the points of these subproblems to `parts`, or those that there was time for."""
        warm, measured_at = _warm_starts.of_neighbours(self.archive, subproblems, self.by_newton)
        pieces: dict[range, Found] = {}
        try:
            pieces.update(
                self.solves(subproblems, warm, max_iter, self._enough(subproblems), deadline)
            )
        finally:
            if order := sorted(pieces, key=min):
                rows, found = np.concatenate([*map(np.array, order)]), join(*map(pieces.pop, order))
                parts.append(self._points(take(subproblems, rows), measured_at[rows], found))
        # In a preconditioner that was measured on a plateau, the slopes elsewhere may overflow.
        misled = np.flatnonzero((parts[-1].status == Status.NON_FINITE) & warm.start.exists[rows])
        if len(misled) and len(rows) == len(subproblems.x):
            cold, again = (
                take(subproblems._replace(neighbour=np.full(len(rows), -1)), misled),
                list[Points](),
            )
            self._run(cold, max_iter, again, deadline)
            if len(again[0].x) == len(misled):
                rows[misled] = len(rows) + np.arange(len(misled))
                parts[-1] = take(join(parts[-1], again[0]), rows)

    def _enough(self, subproblems: Subproblems) -> Enough:
        """When each solve may stop. With log spacing the ranges differ along the front. They are
        taken at the reference point, or where they are least if that is off the front."""
        archive = self.archive
        ranges = archive.ranges(subproblems.reference)
        if len(archive) and archive.wanted.log:
            low, high = archive.points.values.min(axis=0), archive.points.values.max(axis=0)
            least = np.minimum(archive.ranges(low), archive.ranges(high))
            ranges = np.where(
                (low < subproblems.reference) & (subproblems.reference < high), ranges, least
            )
            # Ties at an anchor point are broken by a share of these, which must survive round-off.
            ranges = np.where(subproblems.exact[:, None], np.sqrt(least * (high - low)), ranges)
        # The Newton engine knows its gap, so it can stop at the accuracy of an anchor point too.
        in_full = (subproblems.exact & ~np.bool_(self.by_newton)) | (not self.scalarized)
        in_full |= self.cheap
        free = np.where(in_full, np.iinfo(np.int32).max, self.solves.traits.cost.free_steps)
        return Enough(
            gaps(
                subproblems,
                ranges,
                MARGIN * archive.wanted.accuracy,
                archive.eps,
                self.anchor_power,
            ),
            free,
        )

    def _points(self, subproblems: Subproblems, measured_at: np.ndarray, found: Found) -> Points:
        result, eps = found.result, self.archive.eps
        for name in ("n_iter", "n_fun", "n_jac"):
            self.work[name] += int(getattr(result, name).sum())
        usual = result.n_jac[~subproblems.exact]
        self._usual.update(n_solves=len(usual), n_jac=int(usual.sum()))
        x, values = result.x.astype(float), self.archive.order(result.fun)
        noise = _noise.of_round_off(self.evaluate, x, values, eps)
        if self.by_newton:
            noise, measured_at = noise + _noise.of_tolerance(values, eps), values
        else:
            measured_at = np.where(found.warm.start.curvature.own[:, None], values, measured_at)
        status = np.where(result.status == Status.RUNNING, Status.MAX_ITER, result.status)
        finished = result.success | (status == Status.WITHIN_ACCURACY)
        warm = found.warm.left_by(subproblems, finished)
        # The deadline may end a solve before it has evaluated its start.
        known = (
            found.feasible & (result.n_fun > 0),
            result.violation,
            result.weights,
            result.multipliers,
            result.unique,
            result.aux,
            found.gap,
        )
        points = Points(x, result.fun, values, noise, status, *known, warm, measured_at)
        if not len(self.archive):
            self._keep_attempt(result, points)
        return points

    def _keep_attempt(self, result: Any, found: Points) -> None:
        archive = self.archive
        self.statuses.update(map(Status, np.where(found.finished, 0, found.status).tolist()))
        with np.errstate(invalid="ignore"):
            beyond = np.fmax((found.values - archive.wanted.worst) / archive.guessed_ranges, 0)
        violations = np.nan_to_num(np.where(found.feasible, 0, found.violation), nan=np.inf)
        for k in range(len(found.x)):
            miss = not np.isfinite(found.values[k]).all(), violations[k], beyond[k].max()
            if self.attempt is None or miss < self._miss:
                self.attempt, self._miss = take(result, k), miss


def _no_points(solves: Solves) -> Points:
    (k, m), dtype, traits = solves.order.dual.shape, solves.layout.dtype, solves.traits
    fun, values, numbers = np.zeros((0, m), dtype), np.zeros((0, k)), np.zeros(0, dtype)
    aux, warm = zeros((traits.aux, traits.warm), 0, xp=np)
    flags = np.zeros(0, np.int32), np.zeros(0, bool)
    x = np.zeros((0, solves.layout.size))
    entries = sum(math.prod(shape) for _, shape in traits.constraint_names)
    prices = fun, np.zeros((0, entries), dtype), np.zeros((0, m + entries), bool)
    return Points(x, fun, values, values, *flags, numbers, *prices, aux, numbers, warm, values)
