"""Reaching the ends of a front for `pareto_front`, and telling whether they were reached."""

from typing import Any

import numpy as np

from lscg_jax.front._aims import Aims, toward_ends
from lscg_jax.front._archive import Archive, Points
from lscg_jax.front._arrays import join, take
from lscg_jax.front._subproblems import AT_AN_END
from lscg_jax.result import Status

# Exact solves toward an end, and those of them that may fail or gain more than the accuracy. The
# others crawl along a flat tail, as on an ill-conditioned problem.
_TRIES, _FAILURES = 12, 3
_SAME = 0.01  # normalized: the distance of two solves that have found one end
_STILL = 1e-3  # and the move of a whole solve that has stopped
_ALIKE = 10  # the factor within which ranges give the other objectives a similar share
_RUNAWAY = 2  # times the ranges: how far an end that never converges may stretch the front


class Anchors:
    """`status` has that of the last exact solve toward each end."""

    def __init__(self, archive: Archive) -> None:
        self._archive, k = archive, archive.k
        self.status = np.full(k, int(Status.RUNNING))
        self._reached = np.full((k, k), np.inf)  # the values that those solves led to
        self._near: dict[tuple[Any, ...], np.ndarray] = {}  # the ranges for each inexact result
        self._abandoned: dict[int, Any] = {}  # ends, and the solves that could not reach them

    def begin(self, x: np.ndarray, values: np.ndarray, other: Aims) -> None:
        """Solve toward each end from the best of these starts, and solve one `other`."""
        archive = self._archive
        aims = toward_ends(x, values, archive.guessed_ranges, archive.wanted.worst, exact=False)
        found = archive.solve(join(aims._replace(neighbour=np.full(len(aims.x), -1)), other))
        self._remember(np.arange(len(aims.x)), found, archive.guessed_ranges)

    def reach(self) -> None:
        """Solve toward each end that is in doubt, until a solve confirms the archive's own."""
        archive = self._archive
        ends = [i for i in self.in_doubt() if self._abandoned.get(i) is not archive.solves]
        if not ends:
            return
        spent = archive.work["n_jac"]
        self._approach(np.array(ends))
        unconverged = self._finish(np.array(ends))
        # Where the descent does not converge at an end, Newton steps are worth twice its work.
        each = 2 * (archive.work["n_jac"] - spent) / len(ends)
        if unconverged.any() and archive.try_newton(each):
            self._near.clear()
            self.status[unconverged] = Status.MAX_ITER
            self.reach()

    def _approach(self, ends: np.ndarray) -> None:
        """The inexact solves, unless one has ended at its start already, with similar ranges."""
        archive, (x, values, ranges, worst) = self._archive, self._known()
        aims, rows = toward_ends(x, values, ranges, worst, exact=False), []
        for row in [*ends, *range(archive.k, len(aims.x))]:
            earlier = self._near.get((row, *values[aims.neighbour[row]]), np.inf)
            rows += [row] * bool(np.abs(np.log(earlier / ranges)).max() > np.log(_ALIKE))
        self._remember(rows, archive.solve(take(aims, np.array(rows, int))), ranges)

    def _remember(self, rows: Any, found: Points, ranges: np.ndarray) -> None:
        """A Newton solve that stopped short was crawling, and may be needlessly bad as yet."""
        done = found.finished if self._archive.solves.has_metric else found.converged
        for row, values, is_done in zip(rows, found.values, done, strict=False):
            if is_done:
                self._near[row, *values] = ranges

    def _finish(self, ends: np.ndarray) -> np.ndarray:
        """The exact solves. It tells for which ends the last one ran out of iterations."""
        archive, failures = self._archive, np.zeros(self._archive.k, int)
        scale, given, unconverged = archive.scale, ends, failures > 0
        for attempt in range(_TRIES):
            # An end across a gap, and one that is still on its way, go on from where they are.
            starts = self._best() if attempt else None
            aims = take(toward_ends(*self._known(), exact=True, starts=starts), ends)
            before = archive.points.values[aims.neighbour]
            found = archive.solve(aims)
            # One that is out of iterations has arrived if it has stopped moving.
            flat, still = self._compare(ends, before, found.values, _STILL)
            crawls = (
                flat & (found.status == Status.MAX_ITER) & (self.status[ends] != Status.RUNNING)
            )
            with np.errstate(invalid="ignore"):
                arrived = found.gap <= archive.eps**AT_AN_END * archive.normals(found).sum(axis=1)
            unconverged[ends] = (found.status == Status.MAX_ITER) & ~arrived
            arrived |= crawls & still & found.finished
            self.status[ends] = np.where(arrived, Status.CONVERGED, found.status)
            self._reached[ends], failures[ends] = found.values, failures[ends] + ~crawls
            ends = np.intersect1d(self.in_doubt(), given[failures[given] < _FAILURES])
            if not len(ends):
                break

        # An end that keeps moving away, as on a network that overfits, would squeeze all the rest.
        lost = given[self.status[given] == Status.MAX_ITER]
        self._abandoned |= dict.fromkeys(lost.tolist(), archive.solves)
        far = (scale(archive.points.values) > _RUNAWAY)[:, scale.varies].any(axis=1)
        if len(lost) and not far.all():
            archive.discard(archive.points.values[far & ~archive.points.converged])
        return unconverged

    def in_doubt(self) -> np.ndarray:
        """The objectives whose last solve did not converge at the end that the archive has."""
        ends, best = np.arange(self._archive.k), self._archive.points.values[self._best()]
        flat, still = self._compare(ends, self._reached, best, _SAME)
        return np.flatnonzero((self.status != Status.CONVERGED) | ~flat | ~still)

    def _compare(
        self, ends: np.ndarray, first: np.ndarray, second: np.ndarray, near: float
    ) -> tuple[Any, Any]:
        """For two points of each end: whether they are alike in its objective, and whether the
        second is hardly worse in the other. On a surface, a whole edge may be that end."""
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
