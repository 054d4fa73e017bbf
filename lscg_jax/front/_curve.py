"""Filling in a front of two objectives.

Two neighbours span a box, in which all points between them lie. A solve aimed along that box's
diagonal needs no scale for the objectives, and finds a point inside if there is one nearby. Each
stretch is split at the final point that is nearest its middle, as far as the curve is known. A
stretch is a gap once solves from both its sides and from its middle have found nothing inside.
"""

from typing import NamedTuple

import numpy as np

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import join, take
from lscg_jax.front._predict import between
from lscg_jax.front._spacing import even_places, pick_along_curve, stretch_lengths, subdivided
from lscg_jax.front._tails import Tails
from lscg_jax.result import Status

_COARSE, _COARSE_IF_COSTLY = 0.13, 0.4  # normalized; no stretch stays longer untried
# The most of the points that go to the corner of an L. Costly ones are few, and should count.
_CORNER, _CORNER_IF_COSTLY = 0.35, 0.7
_FINEST = 1e-6  # normalized; no shorter stretch is in doubt
_ROUNDS, _LAST_ROUNDS = 40, 10  # of splitting, and of aiming at all places that lack a point
# In steps: the longest stretch in which all places are predicted at once; how far a point may be
# from its place, at first and in any case; and a stretch that is too long.
_FEW_STEPS, _EXACT, _NEAR_ENOUGH, _TOO_LONG = 3.5, 0.1, 0.25, 2
_TRIES, _PROOFS = 4, 2  # vain solves that close a stretch, and those of them that must converge
_SAME_SHARE, _SAME = 0.02, 0.002  # of its width, and normalized: by which a box may have moved
_INSIDE = 0.1  # of its width
_THINNEST = 0.3  # and the least extent of the box by which a solve from one side is aimed
_LEAST_UNIT = 1e-3  # rounding errors of a value, below which a goal would be all noise
_BREAK = 2e-3  # normalized: further than an inflection leaves a tangent, within a short stretch
_TINY = np.finfo(float).tiny  # rounding may give two points one logarithm
_HIDDEN = -1  # the outcome of a solve whose point only rounding has kept out of the archive


class _Stretches(NamedTuple):
    pairs: np.ndarray  # of neighbours, in order
    widths: np.ndarray  # normalized
    lengths: np.ndarray  # by which points are spaced
    aimed_at: np.ndarray  # for each past solve, the stretch that it was aimed into, or −1
    closed: np.ndarray  # it has been tried enough, or is a tail
    tails: np.ndarray

    def tries(self, solves: np.ndarray | bool = True) -> np.ndarray:
        """How many of these past solves were aimed into each stretch."""
        return np.bincount(self.aimed_at[solves & (self.aimed_at >= 0)], minlength=len(self.pairs))


class Curve:
    def __init__(self, archive: Archive, n_points: int) -> None:
        self._archive, self._count = archive, n_points
        self._tails = Tails(archive)
        self.forget()

    def forget(self) -> None:
        """Let every gap be tried again."""
        self._boxes = np.zeros((0, 2, 2))
        self._outcomes = np.zeros(0, int)

    def sketch(self) -> None:
        self._split(_COARSE)

    def fill(self) -> None:
        self._tails.drop_noisy()
        for attempt in range(_LAST_ROUNDS):
            self._split(_FINEST)
            stretches = self._stretches()
            if not len(stretches.lengths):
                return
            index, shares = self._missing(stretches, _NEAR_ENOUGH if attempt else _EXACT)
            if not len(index):
                return
            self._aim(stretches, index, shares, shares)

    def gap_size(self) -> float | None:
        """How far from all points the middle of a gap lies, at least. None without gaps."""
        stretches = self._stretches()
        gaps = stretches.closed & ~stretches.tails
        step = even_places(stretches.lengths, stretches.closed, self._count)[1]
        return min(step, _COARSE) if gaps.any() or not len(gaps) else None

    def pick(self) -> np.ndarray:
        stretches = self._stretches()
        order = np.append(stretches.pairs[:, 0], stretches.pairs[-1, 1])
        points = self._archive.normalized[order]
        return order[pick_along_curve(points, stretches.lengths, stretches.closed, self._count)]

    def doubts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The two sides of each open stretch that is too long, and how its solves ended."""
        stretches = self._stretches()
        unfinished = stretches.tries(np.isin(self._outcomes, [_HIDDEN, Status.MAX_ITER])) > 0
        converged = stretches.tries(self._outcomes == Status.CONVERGED)
        real = (stretches.closed & ~unfinished & (converged >= _PROOFS)) | stretches.tails
        outcomes = np.where(self._outcomes == _HIDDEN, Status.PRECISION_LIMIT, self._outcomes)
        step = even_places(stretches.lengths, real, self._count)[1]
        wide = (
            np.minimum(stretches.lengths, stretches.widths) > max(_TOO_LONG * step, _FINEST)
        ) & ~real
        return [
            (stretches.pairs[k], outcomes[stretches.aimed_at == k])
            for k in np.flatnonzero(wide)[np.argsort(-stretches.lengths[wide])]
        ]

    def _missing(self, stretches: _Stretches, near: float) -> tuple[np.ndarray, ...]:
        """The places that lack a point. One that is `near` such a share of a step will do."""
        if not self._archive.cheap:
            return subdivided(stretches.lengths, stretches.closed, self._count)
        index, shares, step = self._places(stretches)
        clear = np.minimum(shares, 1 - shares) * stretches.lengths[index]
        missing = (clear > near * step) & ~stretches.closed[index]
        return index[missing], shares[missing]

    def _places(self, stretches: _Stretches) -> tuple[np.ndarray, np.ndarray, float]:
        """For each final point, its stretch and how far along that it lies; and their step."""
        arc = np.append(0, np.cumsum(stretches.lengths))
        places, step = even_places(stretches.lengths, stretches.closed, self._count)
        index = np.searchsorted(arc[1:-1], places)
        return index, (places - arc[index]) / np.maximum(stretches.lengths[index], _TINY), step

    def _split(self, least: float) -> None:
        """Until each stretch is a few steps between the final points long, or this."""
        most = _COARSE if self._archive.cheap else _COARSE_IF_COSTLY
        for _ in range(_ROUNDS):
            stretches = self._stretches()
            if not len(stretches.lengths):
                return
            index, shares, step = self._places(stretches)
            long = stretches.lengths > np.clip(_FEW_STEPS * step, least, most)
            broken, leaders = self._breaks(stretches.pairs)
            long = np.flatnonzero((long | broken) & ~stretches.closed)
            if not len(long):
                return
            # Of a stretch's places, the last to be written is the one nearest its middle.
            middles, order = np.full(len(stretches.lengths), 0.5), np.argsort(-abs(shares - 0.5))
            order = order[abs(shares[order] - 0.5) < _NEAR_ENOUGH]
            middles[index[order]] = shares[order]
            starts, shares = np.where(broken, [leaders, 1 - leaders], middles)[:, long]
            self._aim(stretches, long, starts, shares)

    def _breaks(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether one side lies behind the other's tangent, and the other ahead of the one's; and
        which leads. They are then on two local fronts, and the leader's may pass the other."""
        archive = self._archive
        normals, sides = archive.normals(archive.points)[pairs], archive.normalized[pairs]
        with np.errstate(invalid="ignore"):
            depths = np.sum(normals * (sides[:, ::-1] - sides), axis=2) / normals.sum(axis=2)
        sure = archive.are_accurate(archive.points)[pairs].all(axis=1)
        broken = sure & (depths.min(axis=1) < -_BREAK) & (depths.max(axis=1) > _BREAK)
        return broken, depths.argmax(axis=1)

    def _stretches(self) -> _Stretches:
        archive = self._archive
        order, tails = self._tails.order()
        pairs = np.stack([order[:-1], order[1:]], axis=1)
        sides = archive.normalized[pairs]
        across = sides[:, 1] - sides[:, 0]
        widths = np.linalg.norm(across, axis=1)
        # A past solve counts for a stretch that is still nearly its box.
        boxes, aimed_at = archive.normalize(self._boxes), np.full(len(self._boxes), -1)
        if len(pairs):
            along = sides[1:, 0, 0] - sides[1:, 0, 1]
            around = np.searchsorted(along, np.mean(boxes[..., 0] - boxes[..., 1], axis=1))
            slack = np.minimum(_SAME_SHARE * widths[around], _SAME)
            near = np.abs(sides[around] - boxes).max(axis=(1, 2)) <= slack
            aimed_at = np.where(near, around, -1)
        closed = np.bincount(aimed_at[aimed_at >= 0], minlength=len(pairs)) >= _TRIES
        closed |= tails
        lengths = stretch_lengths(across, closed, _CORNER if archive.cheap else _CORNER_IF_COSTLY)
        return _Stretches(pairs, widths, lengths, aimed_at, closed, tails)

    def _aim(
        self, stretches: _Stretches, index: np.ndarray, starts: np.ndarray, shares: np.ndarray
    ) -> None:
        """Solve from one share of the way across each of these stretches, toward another."""
        archive, points, normalize = self._archive, self._archive.points, self._archive.normalize
        # A stretch that has resisted is tried from each side, and from the middle.
        again = np.unique(index[stretches.tries()[index] > 0])
        first = ~np.isin(index, again)
        index = np.append(index[first], np.repeat(again, 3))
        starts = np.append(starts[first], np.tile([0, 1, 0.5], len(again)))
        shares = np.append(shares[first], np.full(3 * len(again), 0.5))

        pairs = stretches.pairs[index]
        boxes = points.values[pairs]
        sides = normalize(boxes)
        across = sides[:, 1] - sides[:, 0]
        target = normalize.inverse(sides[:, 0] + shares[:, None] * across)
        # Along a thin box's diagonal, a side's own front could not be followed past the other side.
        normal = np.maximum(
            np.abs(across[:, ::-1]), _THINNEST * np.abs(across).max(axis=1)[:, None]
        )
        from_side = np.isin(starts, [0, 1])
        unit = np.where(from_side[:, None], normal, np.abs(across))
        unit = unit * normalize.ranges(target)
        unit = np.maximum(unit, _LEAST_UNIT * archive.eps * np.abs(boxes).max(axis=1))
        unit = np.maximum(unit, archive.eps**2 * np.ptp(points.values, axis=0))
        choose = (np.arange(len(index)) < first.sum()) & ~from_side
        noise = points.noise[pairs].sum(axis=1)
        found = archive.solve(between(archive, pairs, starts, target, unit, choose=choose))

        # A point well inside that the archive has not kept was told apart by rounding alone.
        inside = (found.values < boxes.max(axis=1) + 2 * noise).all(axis=1)
        offsets = np.abs(normalize(found.values)[:, None] - sides).max(axis=2).min(axis=1)
        hidden = (
            inside
            & found.feasible
            & (offsets > _INSIDE * np.abs(across).max(axis=1))
            & found.finished
        )
        outcomes = np.where(hidden, _HIDDEN, found.outcome)
        self._boxes, self._outcomes = join((self._boxes, self._outcomes), (boxes, outcomes))
        self._tails.drop_noisy()
        self._prune()

    def _prune(self) -> None:
        current = self._stretches().aimed_at >= 0
        self._boxes, self._outcomes = take((self._boxes, self._outcomes), current)
