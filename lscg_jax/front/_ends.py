"""The ends of a front: the best of each objective, and on a surface its corners too.

A minimizer of one objective may be needlessly bad in the others. So each end is approached again
from a point beside it, until that leads to where the end already is.
"""

import numpy as np

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims, Points
from lscg_jax.result import Status

_TRIES = 3
# Normalized: the distance of two solves that have found one end; of a point that is beside it; and
# the share by which the other objectives break a tie, in choosing that point and the end.
_SAME, _BESIDE, _BESIDE_TIE, _TIE = 0.03, 1e-3, 1e-3, 1e-5
_LEAST_STEPS = 100  # a front is flat at an end, which so moves by the root of the error
_ANGLED = 0.15  # of the gain, that a step along the tangent leaves. A flat end leaves a quarter
_WALL = 1e-3  # of its range: an objective at its `worst` counts by the inverse, as an exact penalty


class Ends:
    def __init__(self, archive: Archive) -> None:
        self._archive, k = archive, archive.k
        # An end minimizes one row, and a corner the largest of all but one. Rows are repeated to
        # fill the solver's k.
        rows = [[i] * k for i in range(k)]
        rows += [[j if j != i else (i + 1) % k for j in range(k)] for i in range(k) if k > 2]
        self._mixes = np.eye(k)[rows]
        self.status = np.full(k, int(Status.RUNNING))  # of the last solve toward each end
        self._reached = np.full((k, k), np.inf)  # and the values that it led to

    def begin(self, x: np.ndarray, values: np.ndarray) -> Aims:
        """Aims from the best of these starts for each end."""
        best = self._levels(values).argmin(axis=1)
        return self._aims(x[best], values[best], np.arange(len(best)), -1, values.min(axis=0))

    def record(self, ends: np.ndarray, found: Points) -> None:
        single = np.flatnonzero(ends < self._archive.k)
        self.status[ends[single]] = found.outcome[single]
        self._reached[ends[single]] = found.values[single]

    def approach(self, ends: np.ndarray | None = None) -> None:
        archive, ends = self._archive, np.arange(len(self._mixes)) if ends is None else ends
        for attempt in range(_TRIES):
            points, normalized, before = archive.points, archive.normalized, archive.normalize
            best = self._best()[ends]
            others = np.linalg.norm(normalized - normalized[best, None], axis=2) > _BESIDE
            levels = self._levels(points.values)[ends] + _BESIDE_TIE * normalized.sum(axis=1)
            beside = np.where(others, levels, np.inf).argmin(axis=1)
            # An end across a gap, and one that is still on its way, go on from where they are.
            starts = best if attempt else beside
            low = points.values.min(axis=0)
            aims = self._aims(points.x[starts], points.values[starts], ends, starts, low)
            found = archive.solve(aims._replace(least_steps=_LEAST_STEPS * (ends < archive.k)))
            self.record(ends, found)
            with np.errstate(invalid="ignore"):
                same = self._same(ends, before(found.values) - normalized[best])
            ends = ends[(ends < archive.k) & ~(found.finished & same)]
            if not len(ends):
                return

    def in_doubt(self) -> np.ndarray:
        """The objectives whose last solve did not finish at the end that the archive has."""
        archive, ends = self._archive, np.arange(self._archive.k)
        with np.errstate(invalid="ignore"):
            offsets = archive.normalize(self._reached) - archive.normalized[self._best()[ends]]
        return np.flatnonzero((self.status != Status.CONVERGED) | ~self._same(ends, offsets))

    def sharpen(self) -> None:
        """An objective such as |g(x)| is least on a whole curved set, along which a Newton solve
        hardly moves. But the front meets such an end at an angle, so a point within the accuracy
        of it is right next to it, and replaces it."""
        for i in range(2 if self._archive.solves.cost.products else 0):
            stones: list[np.ndarray] = []
            while len(stones) < _TRIES and (stone := self._along_tangent(i)) is not None:
                stones.append(stone)
            self._archive.discard(np.array(stones[:-1]))

    def _along_tangent(self, i: int) -> np.ndarray | None:
        """A step of Newton's method along the front, toward the level of this end. The values that
        it reached, if it was worth taking."""
        archive, accuracy = self._archive, self._archive.wanted.accuracy
        points, normalize, gains = archive.points, archive.normalize, archive.normalized[:, i]
        inner = np.where(gains > accuracy, gains, np.inf).argmin()
        end, target = archive.normalized[[self._best()[i], inner]]
        normal, fall = archive.normals(points)[inner], gains[inner] - accuracy / 2
        with np.errstate(all="ignore"):
            target += fall * np.where(np.arange(2) == i, -1, normal[i] / normal[1 - i])
        ahead = archive.normalized[gains <= accuracy, 1 - i].min(initial=end[1 - i]) - _BESIDE
        if not (0 < accuracy < gains[inner] and target[1 - i] < ahead):
            return None
        goal = normalize.inverse(target[None])
        aims = Aims.of(points.x[[inner]], goal, normalize.ranges(goal), neighbour=inner)
        found = archive.solve(aims)
        reached = found.values[0]
        if not (found.feasible[0] and np.all(reached < archive.wanted.worst)):
            return None
        new = normalize(reached)
        if not new[i] < _ANGLED * gains[inner]:
            return None
        if 0 <= new[i] < accuracy and new[1 - i] < ahead:
            archive.discard(archive.points.values[archive.points.values[:, i] < reached[i]])
            self._reached[i] = reached
        return reached

    def _same(self, ends: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Whether offsets from the ends are small. On a surface only their own rows count, and so
        they do along a tail, where that row has gained nothing."""
        own = np.where(self._mixes[ends].any(axis=1), np.abs(offsets), 0).max(axis=1)
        if self._archive.k > 2:
            return own < _SAME
        return (np.abs(offsets).max(axis=1) < _SAME) | (own <= self._archive.wanted.accuracy)

    def _best(self) -> np.ndarray:
        """On a surface a whole edge may tie. Its middle is safer than its tips, where slopes often
        vanish."""
        archive = self._archive
        tips = _TIE * archive.normalized.max(axis=1) if archive.k > 2 else 0
        return (self._levels(archive.points.values) + tips).argmin(axis=1)

    def _levels(self, values: np.ndarray) -> np.ndarray:
        """For each end, what its solve minimizes, at each of these points."""
        normalized = (values - values.min(axis=0)) / self._unit()
        return (self._mixes @ normalized.T).max(axis=1)

    def _unit(self) -> np.ndarray:
        archive = self._archive
        extent = np.ptp(archive.points.values, axis=0) if len(archive) else 0
        return np.where(extent > 0, extent, archive.guessed_ranges)

    def _aims(
        self,
        x: np.ndarray,
        values: np.ndarray,
        ends: np.ndarray,
        neighbours: np.ndarray | int,
        low: np.ndarray,
    ) -> Aims:
        mixes, worst, ranges = self._mixes[ends], self._archive.wanted.worst, self._unit()
        own = mixes.any(axis=1)
        walls = np.isfinite(worst) & ~own
        # Beside a wall the largest term must be below zero, so that the point is inside.
        above = (np.where(own, (values - low) / ranges, 0).max(axis=1, keepdims=True) + 1) * ranges
        walled = walls.any(axis=1, keepdims=True)
        alone = (ends < self._archive.k)[:, None] & ~walled
        target = np.where(walls, worst, np.where(alone, 0, low + walled * above))
        unit = np.where(walls, _WALL * ranges, np.where(alone, 1, ranges))
        mixes = np.where(walls[:, :, None], np.eye(len(worst)), mixes)
        return Aims.of(x, target, unit, mixes, neighbours)
