"""Filling in a front of two objectives.

Two neighbours span a box, in which all points between them lie. A solve aimed along that box's
diagonal needs no scale for the objectives, and finds a point inside if there is one nearby. Long
stretches are halved, and then the final points are aimed at one by one. A stretch is a gap once
solves from both its sides and from its middle have found nothing inside.
"""

from typing import NamedTuple

import numpy as np

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import join, take
from lscg_jax.front._predict import between
from lscg_jax.front._spacing import even_places, pick_along_curve, stretch_lengths
from lscg_jax.result import Status

_COARSE = 0.1  # in the chart; no stretch stays longer untried
_ROUNDS = 40
_HIDDEN = -1  # the outcome of a solve whose point only rounding has kept out of the archive


class _Stretches(NamedTuple):
    pairs: np.ndarray  # of neighbours, in order
    widths: np.ndarray  # in the chart
    lengths: np.ndarray  # by which points are spaced
    aimed_at: np.ndarray  # for each past solve, the stretch that it was aimed into, or −1
    closed: np.ndarray  # it has been tried enough

    def tries(self, solves: np.ndarray | bool = True) -> np.ndarray:
        """How many of these past solves were aimed into each stretch."""
        return np.bincount(self.aimed_at[solves & (self.aimed_at >= 0)], minlength=len(self.pairs))


class Curve:
    def __init__(self, archive: Archive, n_points: int) -> None:
        self._archive, self._count = archive, n_points
        self.forget()

    def forget(self) -> None:
        """Let every gap be tried again."""
        self._boxes = np.zeros((0, 2, 2))
        self._outcomes = np.zeros(0, int)

    def sketch(self) -> None:
        self._halve(_COARSE)

    def fill(self) -> None:
        for attempt in range(_ROUNDS // 4):
            self._halve(None)
            stretches = self._stretches()
            closed = stretches.closed
            arc = np.append(0, np.cumsum(stretches.lengths))
            places, step = even_places(stretches.lengths, closed, self._count)
            index = np.searchsorted(arc[1:-1], places)
            if not len(stretches.lengths):
                return
            clear = np.minimum(places - arc[index], arc[index + 1] - places)
            missing = (clear > (0.22 if attempt else 0.1) * step) & ~closed[index]
            if not missing.any():
                return
            index = index[missing]
            self._aim(stretches, index, (places[missing] - arc[index]) / stretches.lengths[index])

    def gap_size(self) -> float | None:
        """How far from all points the middle of a gap lies, at least. None without gaps."""
        stretches = self._stretches()
        closed = stretches.closed
        step = even_places(stretches.lengths, closed, self._count)[1]
        return min(step, _COARSE) if closed.any() or not len(closed) else None

    def pick(self) -> np.ndarray:
        stretches = self._stretches()
        return pick_along_curve(self._archive.placed, stretches.closed, self._count)

    def doubts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The two sides of each open stretch that is too long, and how its solves ended."""
        stretches = self._stretches()
        unfinished = stretches.tries(np.isin(self._outcomes, [_HIDDEN, Status.MAX_ITER])) > 0
        converged = stretches.tries(self._outcomes == Status.CONVERGED)
        real = stretches.closed & ~unfinished & (converged >= 2)
        outcomes = np.where(self._outcomes == _HIDDEN, Status.PRECISION_LIMIT, self._outcomes)
        step = even_places(stretches.lengths, real, self._count)[1]
        wide = (np.minimum(stretches.lengths, stretches.widths) > max(2 * step, 1e-6)) & ~real
        return [
            (stretches.pairs[k], outcomes[stretches.aimed_at == k])
            for k in np.flatnonzero(wide)[np.argsort(-stretches.lengths[wide])]
        ]

    def _halve(self, longest: float | None) -> None:
        for _ in range(_ROUNDS):
            stretches = self._stretches()
            closed = stretches.closed
            step = even_places(stretches.lengths, closed, self._count)[1]
            limit = longest or np.clip(5 * step, 1e-6, _COARSE)
            index = np.flatnonzero((stretches.lengths > limit) & ~closed)
            if not len(index):
                return
            self._aim(stretches, index, np.full(len(index), 0.5))

    def _stretches(self) -> _Stretches:
        archive = self._archive
        order = np.argsort(archive.points.values[:, 0])
        pairs = np.stack([order[:-1], order[1:]], axis=1)
        sides = archive.placed[pairs]
        across = sides[:, 1] - sides[:, 0]
        widths = np.linalg.norm(across, axis=1)
        # A past solve counts for a stretch that is still nearly its box.
        boxes, aimed_at = archive.chart(self._boxes), np.full(len(self._boxes), -1)
        if len(pairs):
            along = sides[1:, 0, 0] - sides[1:, 0, 1]
            around = np.searchsorted(along, np.mean(boxes[..., 0] - boxes[..., 1], axis=1))
            slack = np.minimum(0.02 * widths[around], 0.002)
            near = np.abs(sides[around] - boxes).max(axis=(1, 2)) <= slack
            aimed_at = np.where(near, around, -1)
        closed = np.bincount(aimed_at[aimed_at >= 0], minlength=len(pairs)) >= 4
        return _Stretches(pairs, widths, stretch_lengths(across, closed), aimed_at, closed)

    def _aim(self, stretches: _Stretches, index: np.ndarray, shares: np.ndarray) -> None:
        archive, points, chart = self._archive, self._archive.points, self._archive.chart
        # A stretch that has resisted is tried from each side, and from the middle.
        again = np.unique(index[stretches.tries()[index] > 0])
        first = ~np.isin(index, again)
        index = np.append(index[first], np.repeat(again, 3))
        starts = np.append(shares[first], np.tile([0, 1, 0.5], len(again)))
        shares = np.append(shares[first], np.full(3 * len(again), 0.5))

        pairs = stretches.pairs[index]
        boxes = points.values[pairs]
        sides = chart(boxes)
        across = sides[:, 1] - sides[:, 0]
        target = chart.inverse(sides[:, 0] + shares[:, None] * across)
        unit = np.abs(across) * chart.stretch(target)
        unit = np.maximum(unit, 1e-3 * archive.eps * np.abs(boxes).max(axis=1))
        unit = np.maximum(unit, archive.eps**2 * np.ptp(points.values, axis=0))
        choose = np.arange(len(index)) < first.sum()
        noise = points.noise[pairs].sum(axis=1)
        found = archive.solve(between(archive, pairs, starts, target, unit, choose=choose))

        # A point well inside that the archive has not kept was told apart by rounding alone.
        inside = (found.values < boxes.max(axis=1) + 2 * noise).all(axis=1)
        offsets = np.abs(chart(found.values)[:, None] - sides).max(axis=2).min(axis=1)
        hidden = (
            inside & found.feasible & (offsets > 0.1 * np.abs(across).max(axis=1)) & found.converged
        )
        outcomes = np.where(hidden, _HIDDEN, found.status)
        self._boxes, self._outcomes = join((self._boxes, self._outcomes), (boxes, outcomes))
        self._prune()

    def _prune(self) -> None:
        current = self._stretches().aimed_at >= 0
        self._boxes, self._outcomes = take((self._boxes, self._outcomes), current)
