"""The order of work of `pareto_front`: the anchor points, a coarse front between them, the global
search, and then the final points."""

import sys
import time

import numpy as np

from lscg_jax.front import _noise
from lscg_jax.front._anchors import Anchors
from lscg_jax.front._arrays import nearest, take
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._evolution import Members
from lscg_jax.front._fill_curve import CurveFiller
from lscg_jax.front._fill_surface import SurfaceFiller
from lscg_jax.front._global_search import GlobalSearch, toward_feasible
from lscg_jax.front._scale import guessed_ranges
from lscg_jax.front._starts import Starts
from lscg_jax.front._subproblems import Subproblems

_OUTDATED = 0.05  # a normalized change of the front, after which the coarse front is redone
_GAP_SEARCHES = 3  # rounds of the global search that look into gaps, at most
_FILLED = 0.25  # of a gap's size: a change that may have filled it
# The most rounds of filling in, and the normalized move of a point that needs no further round.
_FILLS, _STILL = 4, 1e-3
_FEW = 0.25  # of the points: with more inaccurate ones, solving again would not help
# The solves for the anchor points begin at the best of this share of the starts, by their
# violation.
_MOST_FEASIBLE = 0.1
_SEARCH_SHARE = 0.5  # of the budget, after which the front is filled in before the search goes on
# The most steps of a first solve for an anchor point of a costly problem, and the most of the time
# left that a round of these solves takes.
_FIRST_STEPS, _FIRST_SHARE = 50, 0.25
_USUAL_STEPS, _USUAL_NEWTON_STEPS = 100, 20  # that a point takes
# Where time is short: the most passes over the front; the steps that a solve needs to end feasible;
# and those that beginning and ending it are worth.
_PASSES, _LEAST_STEPS, _OVERHEAD = 8, 20, 2


class Tracer:
    def __init__(
        self, corrector: Corrector, n_points: int, scout: bool, rng: np.random.Generator
    ) -> None:
        self._corrector, self.archive = corrector, corrector.archive
        self._count, self._scout, self._rng = n_points, scout, rng
        self._rations_time = np.isfinite(corrector.deadline) and not corrector.cheap
        self.search: GlobalSearch | None = None
        self.ends = Anchors(corrector)
        on_curve = self.archive.k == 2
        self.body = (
            CurveFiller(corrector, n_points)
            if on_curve
            else SurfaceFiller(corrector, n_points, rng)
        )

    def run(self, starts: Starts) -> None:
        archive, began = self.archive, time.monotonic()
        values, violations = self._corrector.assess(starts.x)
        finite = np.isfinite(values).all(axis=1) & np.isfinite(violations)
        x, values, violations = starts.x[finite], values[finite], violations[finite]
        if len(x):
            zeros = _noise.are_zero(self._corrector.evaluate, x, values, archive.eps)
            archive.guessed_ranges = guessed_ranges(np.where(zeros, 0, values))
            if self._rations_time:
                self._corrector.guess_pace(x[:1])
            self._begin(x, values, violations)
            if not len(archive) and violations.min() > 0:
                stuck = Members(x, values, violations)
                x, values, violations = toward_feasible(
                    self._corrector, stuck, starts.box, self._rng
                )
                self._begin(x, values, violations)
        if not len(archive):
            return
        self._spread_over_time()
        self._fill_coarsely()

        if self._scout and len(x):
            self.search = GlobalSearch(
                self._corrector, Members(x, values, violations), starts.box, self._rng
            )
            halfway = began + _SEARCH_SHARE * (self._corrector.deadline - began)
            self._explore(self.search, halfway, _SEARCH_SHARE * self._corrector.max_solves)
        self._spread_over_time()  # the solves so far may have taken longer than expected
        self._fill()
        if self.search is not None:
            if not self.search.done:
                self._explore(self.search, np.inf, np.inf)
                self._fill()
            self._search_gaps(self.search)

    def pick(self) -> np.ndarray:
        """The points to return."""
        return self.body.pick() if len(self.archive) > 1 else np.arange(len(self.archive))

    def _explore(self, search: GlobalSearch, until: float, most_solves: float) -> None:
        change = 0.0
        while (
            not search.done
            and time.monotonic() < until
            and self._corrector.work["n_solves"] < most_solves
        ):
            change += search.run_round()
            if change > _OUTDATED or (change and search.done):
                self.body.forget()
                self._fill_coarsely()
                change = 0

    def _search_gaps(self, search: GlobalSearch) -> None:
        """Local solves have shown the gaps, but cannot cross a plateau or a ridge into one."""
        for _ in range(_GAP_SEARCHES if self.archive.k > 1 else 0):
            gap = self.body.gap_size()
            if gap is None:
                return
            if search.run_round(gap) < _FILLED * gap:
                return self._fill()  # the edge of a gap may have moved
            self.body.forget()
            self._fill_coarsely()
            self._fill()

    def _spread_over_time(self) -> None:
        """If the time will not do for exact points, solve for all of them roughly, and then ever
        more finely. Each pass gets half the time that is left."""
        corrector, archive = self._corrector, self.archive
        usual = _USUAL_NEWTON_STEPS if corrector.solves.traits.cost.products else _USUAL_STEPS
        if archive.k < 2 or self._steps_for(2 * self._count) > usual:
            return
        for attempt in range(_PASSES):
            with corrector.at_most(self._first_steps()):
                self.ends.advance()
            with corrector.at_most(max(self._steps_for(2 * self._count), attempt)):
                if attempt:
                    self._refine(1)
                self.body.fill()
            self.body.forget()
            if archive.are_accurate(archive.points)[self.pick()].all():
                return

    def _steps_for(self, solves: float) -> int:
        """The steps that each of so many solves has time for, and no fewer than it needs."""
        corrector = self._corrector
        if not self._rations_time:
            return sys.maxsize
        least = _LEAST_STEPS if corrector.solves.traits.constrained else 1
        return max(int(corrector.affordable() / solves) - _OVERHEAD, least)

    def _first_steps(self) -> int:
        return min(self._steps_for((self.archive.k + 1) / _FIRST_SHARE), _FIRST_STEPS)

    def _refine(self, most: float = _FEW) -> None:
        """Go on from the points that stopped while the ranges were thought to be wider, and from
        those that did not finish, unless more than the share `most` are inaccurate."""
        archive = self.archive
        points = take(archive.points._replace(warm=None), picked := self.pick())
        loose = ~archive.are_accurate(points)
        rows = np.flatnonzero(loose & (points.finished | (loose.mean() <= most)))
        if len(rows):
            old = take(points, rows)
            scale_factor = archive.scale.ranges(old.values)
            subproblems = Subproblems.of(old.x, old.values, scale_factor, neighbour=picked[rows])
            new = self._corrector.solve(subproblems._replace(predicted=rows >= 0))
            inside = new.feasible & (new.values <= archive.wanted.worst).all(axis=1)
            lower = (
                np.max((new.values - old.values) / scale_factor, axis=1) < archive.wanted.accuracy
            )
            better = np.flatnonzero(inside & (new.finished | archive.are_accurate(new) | lower))
            archive.discard(old.values[better])
            archive.add(take(new, better))

    def _begin(self, x: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        """Solve for each anchor point and descend from one start, or from all if that finds no
        point."""
        archive = self.archive
        ranges, worst = archive.guessed_ranges, archive.wanted.worst
        plain = Subproblems.of(x, np.minimum(values, worst), ranges)
        if not len(archive):
            best = violations <= np.quantile(violations, _MOST_FEASIBLE, method="higher")
            other = take(plain, self._rng.integers(len(x), size=1))
            # These solves know the ranges only by a guess, so costly ones are kept short.
            corrector = self._corrector
            steps = corrector.solves.max_iter if corrector.cheap else self._first_steps()
            with corrector.at_most(steps):
                self.ends.begin(x[best], values[best], other)
        if not len(archive):
            self._corrector.solve(plain)

    def _fill_coarsely(self) -> None:
        # From a near neighbour, a costly anchor point takes far fewer steps.
        if self.archive.k == 2 and self._corrector.by_newton and not self._corrector.cheap:
            self.ends.advance()
            self._fill_body_coarsely()
        self.ends.reach()
        if self.archive.k > 1:
            self._fill_body_coarsely()

    def _fill_body_coarsely(self) -> None:
        """A few slow solves must not use up the time of all the points."""
        if (each := self._steps_for(2 * self._count)) >= self._corrector.solves.max_iter:
            return self.body.fill_coarsely()
        with self._corrector.at_most(each):
            self.body.fill_coarsely()
        self.body.forget()

    def _fill(self) -> None:
        """Filling in may find a better anchor point, which then has to be confirmed. That and
        refining may move points, between which there is more to fill in."""
        for _ in range(_FILLS if self.archive.k > 1 else 0):
            self.body.fill()
            before = self.archive.points.values
            self._refine()
            self.ends.reach()
            scale, after = self.archive.scale, self.archive.points.values
            moves = (nearest(scale(a), scale(b))[0] for a, b in ((before, after), (after, before)))
            if max(move.max() for move in moves) < _STILL:
                return
