"""The ends of a front: the best of each objective, and on a surface its corners too.

A minimizer of one objective may be needlessly bad in the others. So each end is approached again
from a point beside it, until that leads to where the end already is.
"""

import numpy as np

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims, Points
from lscg_jax.result import Status

_TRIES = 3
_SAME, _TIE = 0.03, 1e-5  # in the chart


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
        return self._aims(x[best], np.arange(len(best)), np.full(len(best), -1), values.min(axis=0))

    def record(self, ends: np.ndarray, found: Points) -> None:
        single = np.flatnonzero(ends < self._archive.k)
        self.status[ends[single]] = found.status[single]
        self._reached[ends[single]] = found.values[single]

    def approach(self) -> None:
        archive, ends = self._archive, np.arange(len(self._mixes))
        for attempt in range(_TRIES):
            points, placed, before = archive.points, archive.placed, archive.chart
            best = self._best()[ends]
            others = np.linalg.norm(placed - placed[best, None], axis=2) > 1e-3
            levels = self._levels(points.values)[ends] + 1e-3 * placed.sum(axis=1)
            beside = np.where(others, levels, np.inf).argmin(axis=1)
            # An end across a gap, and one that is still on its way, go on from where they are.
            starts = best if attempt else beside
            low = points.values.min(axis=0)
            found = archive.solve(self._aims(points.x[starts], ends, starts, low))
            self.record(ends, found)
            with np.errstate(invalid="ignore"):
                same = self._same(ends, before(found.values) - placed[best])
            ends = ends[(ends < archive.k) & ~(found.converged & same)]
            if not len(ends):
                return

    def in_doubt(self) -> np.ndarray:
        """The objectives whose last solve did not converge at the end that the archive has."""
        archive, ends = self._archive, np.arange(self._archive.k)
        with np.errstate(invalid="ignore"):
            offsets = archive.chart(self._reached) - archive.placed[self._best()[ends]]
        return np.flatnonzero((self.status != Status.CONVERGED) | ~self._same(ends, offsets))

    def _same(self, ends: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Whether offsets from the ends are small. On a surface, only their own rows count."""
        counts = self._mixes[ends].any(axis=1) | (self._archive.k == 2)
        return np.where(counts, np.abs(offsets), 0).max(axis=1) < _SAME

    def _best(self) -> np.ndarray:
        """On a surface a whole edge may tie. Its middle is safer than its tips, where slopes often
        vanish."""
        archive = self._archive
        tips = _TIE * archive.placed.max(axis=1) if archive.k > 2 else 0
        return (self._levels(archive.points.values) + tips).argmin(axis=1)

    def _levels(self, values: np.ndarray) -> np.ndarray:
        """For each end, what its solve minimizes, at each of these points."""
        placed = (values - values.min(axis=0)) / self._unit()
        return (self._mixes @ placed.T).max(axis=1)

    def _unit(self) -> np.ndarray:
        archive = self._archive
        extent = np.ptp(archive.points.values, axis=0) if len(archive) else 0
        return np.where(extent > 0, extent, archive.spare)

    def _aims(self, x: np.ndarray, ends: np.ndarray, lenders: np.ndarray, low: np.ndarray) -> Aims:
        single = (ends < self._archive.k)[:, None]
        target, unit = np.where(single, 0, low), np.where(single, 1, self._unit())
        return Aims.of(x, target, unit, self._mixes[ends], lenders)
