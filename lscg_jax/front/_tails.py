"""The tails of a curve: long stretches at its ends that gain less than the accuracy in all."""

import numpy as np

from lscg_jax.front import _noise
from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims

_LONG = 0.05  # normalized. Every smooth front is flat for a short way at its ends
_SLIGHT = 0.01  # of the range between the tails: the most that one gains
_NOISY = 4  # times the largest jump: a lead that noise explains
_ROUNDED = 100  # times the rounding of a value: a noise that is no more than that


class Tails:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._leads: dict[tuple[float, ...], float] = {}  # of each end, that noise explains

    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """The points in order, without those within a tail, and which stretches are tails."""
        archive = self._archive
        order, accuracy = np.argsort(archive.points.values[:, 0]), archive.wanted.accuracy
        normalized, last = archive.normalized[order], len(order) - 1

        def counts(gains: np.ndarray) -> tuple[int, int]:
            left, right = np.sum(normalized <= gains, axis=0) - 1
            left *= normalized[0, 1] - normalized[left, 1] > _LONG
            right *= normalized[last, 0] - normalized[last - right, 0] > _LONG
            return left, right

        first, second = counts(np.full(2, accuracy))
        # One tail may be nearly all of the range by which the other is judged.
        between = np.array([normalized[last - second, 0], normalized[first, 1]])
        first, second = counts(np.minimum(accuracy, _SLIGHT * between))
        kept = np.unique([0, *range(first, last - second + 1), last])
        return order[kept], (kept[1:] <= first) | (kept[:-1] >= last - second)

    def drop_noisy(self) -> None:
        """The part of a tail whose whole gain is noise is no part of the front."""
        for i in (0, 1):
            order, tails = self.order()
            if len(tails) and tails[-i]:
                self._shorten(i, *(order[:-3:-1] if i else order[:2]))

    def _shorten(self, i: int, end: int, inner: int) -> None:
        """Keep only the best point that is within the noise of objective i's end."""
        archive = self._archive
        if (last := tuple(archive.points.values[end])) not in self._leads:
            self._leads[last] = self._explore(i, end, inner)
        values, other = archive.points.values, archive.normalized[:, 1 - i]
        alike = values[:, i] - values[:, i].min() <= self._leads[last]
        if np.ptp(other[alike]) > _LONG:
            self._leads[tuple(values[alike][other[alike].argmin()])] = 0
            archive.discard(values[alike & (other > other[alike].min())])

    def _explore(self, i: int, end: int, inner: int) -> float:
        """The lead of this end that noise explains. A solve seeks the point where that begins."""
        archive, points = self._archive, self._archive.points
        lead = _NOISY * _noise.largest_jump(archive.evaluate, points.x[end], points.x[inner], i)
        if lead <= _NOISY * _ROUNDED * points.noise[[end, inner], i].max():
            return 0
        ideal = points.values[[end, inner]].min(axis=0)
        unit = np.where(np.arange(2) == i, lead, points.values[end] - ideal)
        if lead < (gain := points.values[inner, i] - ideal[i]):
            archive.solve(Aims.of(points.x[[inner]], ideal[None], unit, neighbour=inner))
        return min(lead, gain)
