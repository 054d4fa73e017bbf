"""Solving for the anchor points of `pareto_front`, and telling whether they were reached.

An anchor point minimizes one objective, and so is an end of the front.
"""

from typing import Any

import numpy as np

from lscg_jax.front._archive import Points
from lscg_jax.front._arrays import join, take
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._subproblems import Subproblems, toward_anchors
from lscg_jax.result import Status

# The most exact solves for an anchor point, and how many of them may fail or gain more than the
# accuracy. The others crawl along a flat tail, as on an ill-conditioned problem.
_TRIES, _FAILURES = 12, 3
_SAME = 0.01  # normalized: two solves that end this near have found the same anchor point
_STILL = 1e-3  # normalized: a solve that moves less in all its iterations has stopped
_LONG = 0.1  # normalized: a solve that moves further has followed a long tail
_FREE = 1e-4  # of a normalized gain in one objective: a loss in the other that is next to none
_ALIKE = 10  # ranges within this factor give the same inexact subproblem
_NEWTON_WORTH = 2  # times the work of a descent that has not converged, since more would follow
_RUNAWAY = 8  # times the ranges: how far an unconverged anchor point may widen the front


class Anchors:
    """`status` has that of the last exact solve for each anchor point."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self._archive, k = corrector, corrector.archive, corrector.archive.k
        self.status = np.full(k, int(Status.RUNNING))
        self._reached = np.full((k, k), np.inf)  # the values that those solves led to
        self._origins = np.full((k, k), -np.inf)  # and those at which their first attempts began
        self._near: dict[tuple[Any, ...], np.ndarray] = {}  # the ranges for each inexact result
        # For an anchor point that ran out of iterations: the best point of its objective then.
        self._abandoned = np.full((k, k), np.inf)

    def begin(self, x: np.ndarray, values: np.ndarray, other: Subproblems) -> None:
        """Solve for each anchor point from the best of these starts, and solve one `other`
        subproblem."""
        archive = self._archive
        subproblems = toward_anchors(
            x, values, archive.guessed_ranges, archive.wanted.worst, exact=False
        )
        found = self._corrector.solve(
            join(subproblems._replace(neighbour=np.full(len(subproblems.x), -1)), other)
        )
        self._remember(np.arange(len(subproblems.x)), found, archive.guessed_ranges)

    def reach(self) -> None:
        """Solve for each unconfirmed anchor point, until a solve converges at the archive's best
        point."""
        ends, work = self.unconfirmed(), self._corrector.work
        best = self._archive.points.values[self._best()]
        ends = ends[~self._compare(ends, self._abandoned[ends], best[ends], _SAME)[0]]
        if not len(ends):
            return
        spent = work["n_jac"]
        self._approach(ends)
        if len(unconverged := np.flatnonzero(self._finish(ends))):
            each = _NEWTON_WORTH * (work["n_jac"] - spent) / len(ends)
            with self._corrector.newton_if_cheaper(each) as switched:
                if switched:
                    self._near.clear()
                    self.status[unconverged] = Status.MAX_ITER
                    self._approach(unconverged)
                    self._finish(unconverged, may_crawl=False)
        best = self._archive.points.values[self._best()]
        self._abandoned = np.where((self.status == Status.MAX_ITER)[:, None], best, np.inf)

    def advance(self) -> None:
        """Only move toward the anchor points."""
        self._approach(np.arange(self._archive.k))

    def _approach(self, ends: np.ndarray) -> None:
        """The solves with a share of the other objectives. One is skipped if its start is the
        result of such a solve already, with similar ranges."""
        archive, (x, values, ranges, worst) = self._archive, self._known()
        subproblems, rows = toward_anchors(x, values, ranges, worst, exact=False), []
        for row in [*ends, *range(archive.k, len(subproblems.x))]:
            earlier = self._near.get((row, *values[subproblems.neighbour[row]]), np.inf)
            rows += [row] * bool(np.abs(np.log(earlier / ranges)).max() > np.log(_ALIKE))
        self._remember(rows, self._corrector.solve(take(subproblems, np.array(rows, int))), ranges)

    def _remember(self, rows: Any, found: Points, ranges: np.ndarray) -> None:
        """Note the inexact solves that have finished. A Newton solve that stopped short was
        crawling, and may still be needlessly bad in the other objectives."""
        finished = self._archive.outcomes(found) == Status.CONVERGED
        exactly = self._corrector.by_newton and not self._corrector.quasi
        done = found.converged if exactly else finished
        for row, values, is_done in zip(rows, found.values, done, strict=False):
            if is_done:
                self._near[row, *values] = ranges

    def _finish(self, ends: np.ndarray, may_crawl: bool = True) -> np.ndarray:
        """The exact solves. Returns for which anchor points the last one ran out of iterations.
        Unless they `may_crawl`, that ends the attempts."""
        archive, failures = self._archive, np.zeros(self._archive.k, int)
        scale, given, unconverged = archive.scale, ends, failures > 0
        began = np.full_like(self._reached, np.inf)  # a failed solve would fail alike from there
        for attempt in range(_TRIES):
            # Later attempts start from the best point of each objective. It may lie across a gap,
            # or be where the last attempt stopped.
            starts = self._best() if attempt else None
            subproblems = take(toward_anchors(*self._known(), exact=True, starts=starts), ends)
            before = archive.points.values[subproblems.neighbour]
            repeated = (before == began[ends]).all(axis=1) & (self.status[ends] != Status.CONVERGED)
            ends, subproblems, before = take((ends, subproblems, before), ~repeated)
            if not len(ends):
                break
            began[ends] = before
            if not attempt:
                self._origins[ends] = before
            found = self._corrector.solve(subproblems)
            # A solve that runs out of iterations has arrived if it has stopped moving.
            flat, still = self._compare(ends, before, found.values, _STILL)
            crawls = (
                flat & (found.status == Status.MAX_ITER) & (self.status[ends] != Status.RUNNING)
            )
            with np.errstate(invalid="ignore"):
                share = archive.eps**self._corrector.anchor_power
                arrived = found.gap <= share * archive.normals(found).sum(axis=1)
            arrived |= self._corrector.by_newton & found.finished
            unconverged[ends] = (found.status == Status.MAX_ITER) & ~arrived
            arrived |= crawls & still & archive.are_accurate(found)
            self.status[ends] = np.where(arrived, Status.CONVERGED, found.status)
            self._reached[ends], failures[ends] = found.values, failures[ends] + ~crawls
            # Newton steps break ties by a share of the other objectives, in the scales of their
            # start. At the end of a long tail that share is too large, so they begin again there.
            far = ~self._compare(ends, before, found.values, _LONG)[1] & self._corrector.by_newton
            ends = np.union1d(np.flatnonzero(~self._are_reached()), ends[far])
            ends = np.intersect1d(ends, given[failures[given] < _FAILURES])
            ends = ends[may_crawl | ~unconverged[ends]]

        # An anchor point that keeps moving away, as on a network that overfits, would squeeze the
        # rest of the front into a corner. So its unconverged points are dropped.
        lost = given[self.status[given] == Status.MAX_ITER]
        beyond = (scale(archive.points.values) > _RUNAWAY)[:, scale.varies].any(axis=1)
        if len(lost) and not beyond.all():
            archive.discard(archive.points.values[beyond & ~archive.points.converged])
        return unconverged

    def unconfirmed(self) -> np.ndarray:
        """The objectives whose anchor point needs another solve."""
        return np.flatnonzero(~self._are_reached() | self._have_better_starts())

    def _are_reached(self) -> Any:
        """For each objective, whether its last solve converged at the archive's best point."""
        ends, best = np.arange(self._archive.k), self._archive.points.values[self._best()]
        flat, still = self._compare(ends, self._reached, best, _SAME)
        return (self.status == Status.CONVERGED) & flat & still

    def _have_better_starts(self) -> Any:
        """Whether a point has turned up that is clearly better in the other objective than where
        the solves began, at next to no cost. They have then ended on a worse local front."""
        _, values, ranges, _ = self._known()
        if self._archive.k != 2:
            return False
        changes = (values[:, None] - self._origins) / ranges
        losses, gains = changes[:, [0, 1], [0, 1]], -changes[:, [0, 1], [1, 0]]
        return ((gains > _SAME) & (losses < _FREE * gains)).any(axis=0)

    def _compare(
        self, ends: np.ndarray, first: np.ndarray, second: np.ndarray, near: float
    ) -> tuple[Any, Any]:
        """For two candidates for each anchor point: whether they are alike in its objective, and
        whether the second is hardly worse in the other. On a surface, a whole edge may minimize one
        objective, so the latter is not asked."""
        archive = self._archive
        with np.errstate(invalid="ignore"):
            offsets = archive.scale(second) - archive.scale(first)
        own = np.abs(offsets[np.arange(len(ends)), ends])
        still = (offsets.max(axis=1) < near) | (archive.k > 2)
        return own <= max(archive.wanted.accuracy, _SAME**2), still

    def _best(self) -> np.ndarray:
        return self._archive.points.values.argmin(axis=0)

    def _known(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        archive, points = self._archive, self._archive.points
        ranges = np.where(
            archive.scale.varies, np.ptp(points.values, axis=0), archive.guessed_ranges
        )
        return points.x, points.values, ranges, archive.wanted.worst
