"""Filling in a front of three or more objectives.

A solve aimed at a target moves along the chart's diagonal. So a front is a graph over the plane
across that diagonal, and its *shadow* on that plane shows where points are missing. Each round aims
at holes in the shadow, at a finer resolution than the last. A place at which a solve converged in
vain is a gap, or lies beyond the edge.
"""

import numpy as np
from scipy.spatial import KDTree

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims, join, take
from lscg_jax.front._predict import between
from lscg_jax.front._spacing import one_per_cell, pick_over_surface, shadow
from lscg_jax.result import Status

_FINEST = 1e-5
_TIE = 1e-9  # in the chart
_ROUNDS = 30


def proper_mix(k: int) -> np.ndarray:
    """Each term with a little of the others, so that none is left needlessly high."""
    return np.eye(k) + 1e-4


def polish(archive: Archive) -> None:
    """Solve again from the few points that did not converge, or that left an objective aside.

    On an edge, one term cannot fall. The others then count for so little in `proper_mix` that a
    solve crawls, or not at all. Here they count for more, and that term keeps them from rising.
    """
    points = archive.points
    loose = take(points, np.flatnonzero(~points.converged | (points.weights == 0).any(axis=1)))
    if 10 * len(loose.x) > len(archive):
        return
    unit, mix = archive.chart.stretch(loose.values), np.eye(archive.k) + 0.01
    found = archive.solve(Aims.of(loose.x, loose.values, unit, mix))
    gains = (loose.values - found.values) / unit
    better = found.converged & (gains.min(axis=1) > -_TIE) & (gains.max(axis=1) > _FINEST)
    archive.discard(loose.values[better])


class Surface:
    def __init__(self, archive: Archive, n_points: int, rng: np.random.Generator) -> None:
        self._archive, self._count, self._rng = archive, n_points, rng
        self.forget()

    def forget(self) -> None:
        """Let every gap be tried again."""
        self._targets, self._outcomes = np.zeros((0, self._archive.k)), np.zeros(0, int)
        self._resolution, self._covered = 0.25, False

    def sketch(self) -> None:
        self._cover(30)

    def fill(self) -> None:
        # The final points are picked from the archive, so it must be several times denser.
        self._covered = self._cover(max(3 * self._count, 100))

    def gap_size(self) -> float | None:
        """How far from all points the middle of a gap lies, at least."""
        return max(2 * self._resolution, 0.03)

    def pick(self) -> np.ndarray:
        return pick_over_surface(self._archive.placed, self._count)

    def doubts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The points around the widest hole that only failed solves explain, and their ends."""
        archive = self._archive
        failed = self._outcomes != Status.CONVERGED
        if len(archive) == 1 or not failed.any():
            return [] if self._covered else [(np.zeros(2, int), self._outcomes[:0])]
        tried, known = shadow(archive.chart(self._targets)), KDTree(shadow(archive.placed))
        distances, nearest = known.query(tried[failed], 2)
        holes = distances[:, 0] > 1.5 * self._resolution
        if not failed.all():
            holes &= KDTree(tried[~failed]).query(tried[failed])[0] > 1.5 * self._resolution
        vain = known.query(tried)[0] > 1.5 * self._resolution
        if self._covered and holes.sum() <= max(2, 0.05 * vain.sum()):
            return []
        return [(nearest[np.argmax(distances[:, 0] * holes)], self._outcomes[failed][holes])]

    def _cover(self, wanted: int) -> bool:
        cells = 0
        for _ in range(_ROUNDS):
            self._aim(wanted)
            before, size = cells, self._resolution
            cells = len(one_per_cell(shadow(self._archive.placed), size))
            if cells < wanted and size > _FINEST:
                shrink = (cells / (1.1 * wanted)) ** (1 / (self._archive.k - 1))
                self._resolution *= np.clip(shrink, 0.2, 0.9)
            elif cells <= 1.15 * before:
                return True
        return False

    def _aim(self, wanted: int) -> None:
        """Aim at holes beside the points and, while those are few, between far ones."""
        archive, size, rng = self._archive, self._resolution, self._rng
        placed = archive.placed
        flat = shadow(placed)
        even, known = one_per_cell(flat, size), KDTree(flat)
        pairs = rng.choice(even, (4 * wanted, 2))
        far = rng.random(len(pairs)) < (0.5 if 4 * len(even) < wanted else 0)
        shares = rng.random(len(pairs)) * np.where(far, 1, size)
        first, second = placed[pairs[:, 0]], placed[pairs[:, 1]]
        aside = size * shadow(rng.normal(0, 0.8, first.shape))
        targets = first + shares[:, None] * (second - first) + aside

        picks = one_per_cell(shadow(targets), size)
        places = shadow(targets[picks])
        holes = known.query(places)[0] > 0.5 * size
        if len(self._targets):  # a vain aim rules out a part of the way to the nearest point
            tried = shadow(archive.chart(self._targets))
            clear = np.maximum(0.5 * size, 0.3 * known.query(tried)[0])
            distances, attempts = KDTree(tried).query(places)
            holes &= distances > clear[attempts]
        picks = rng.permutation(picks[holes])[:wanted]

        target = archive.chart.inverse(targets[picks])
        unit, mix = archive.chart.stretch(target), proper_mix(archive.k)
        aims = between(archive, pairs[picks], shares[picks], target, unit, mix)
        found = archive.solve(aims._replace(continues=np.ones(len(picks), bool)))
        past = self._targets, self._outcomes
        self._targets, self._outcomes = join(past, (target, found.status))
