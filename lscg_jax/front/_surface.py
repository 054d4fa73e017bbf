"""Filling in a front of three or more objectives.

A solve aimed at a target moves along the normalized diagonal. So a front is a graph over the plane
across that diagonal, and its projection on that plane shows where points are missing. A place at
which a solve converged in vain is a gap, or lies beyond the edge.
"""

import numpy as np
from scipy.spatial import KDTree

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims, join, take
from lscg_jax.front._predict import between
from lscg_jax.front._spacing import one_per_cell, pick_over_surface, projected
from lscg_jax.result import Status

# Normalized: the first resolution, the last, the least width of a gap, and a change that is none.
_COARSEST, _FINEST, _LEAST_GAP, _TIE = 0.25, 1e-5, 0.03, 1e-9
_ROUNDS = 30
_PROPER, _POLISHING = 1e-4, 1e-2  # the share of the other terms in each
_FEW_LOOSE = 0.1  # of the points: with more, it is not an edge that keeps them from converging
_SKETCH = 30  # points
# The final points are picked from so many times as many, and from at least these.
_DENSER, _LEAST_DENSE = 3, 100
_SHRINK, _SPARE = (0.2, 0.9), 1.1  # the range of a change of resolution, and the points it aims at
_GROWING = 1.15  # a round that adds more has not reached the edges yet
_CANDIDATES = 4  # for each point wanted
# In resolutions: the scatter of a target, a hole to aim at, and one that is in doubt.
_SCATTER, _HOLE, _WIDE_HOLE = 0.8, 0.5, 1.5
_RULED_OUT = 0.3  # of the way from a vain aim to the nearest point
_FAILED_SHARE, _FAILURES = 0.05, 2  # of the vain solves, or so many, that may have failed


def proper_mix(k: int) -> np.ndarray:
    """Each term with a little of the others, so that none is left needlessly high."""
    return np.eye(k) + _PROPER


def polish(archive: Archive) -> None:
    """Solve again from the few points that did not converge, or that left an objective aside.

    On an edge, one term cannot fall. The others then count for so little in `proper_mix` that a
    solve crawls, or not at all. Here they count for more, and that term keeps them from rising.
    """
    points = archive.points
    done = points.converged if archive.cheap else archive.are_accurate(points)
    loose = take(points, np.flatnonzero(~done | (points.weights == 0).any(axis=1)))
    if len(loose.x) > _FEW_LOOSE * len(archive):
        return
    unit, mix = archive.normalize.ranges(loose.values), np.eye(archive.k) + _POLISHING
    found = archive.solve(Aims.of(loose.x, loose.values, unit, mix))
    gains = (loose.values - found.values) / unit
    better = found.finished & (gains.min(axis=1) > -_TIE) & (gains.max(axis=1) > _FINEST)
    archive.discard(loose.values[better])


class Surface:
    """Each round aims at holes, at a finer resolution than the last."""

    def __init__(self, archive: Archive, n_points: int, rng: np.random.Generator) -> None:
        self._archive, self._count, self._rng = archive, n_points, rng
        self.forget()

    def forget(self) -> None:
        """Let every gap be tried again."""
        self._targets, self._outcomes = np.zeros((0, self._archive.k)), np.zeros(0, int)
        self._resolution, self._covered = _COARSEST, False

    def sketch(self) -> None:
        self._cover(_SKETCH)

    def fill(self) -> None:
        self._covered = self._cover(max(_DENSER * self._count, _LEAST_DENSE))

    def gap_size(self) -> float | None:
        """How far from all points the middle of a gap lies, at least."""
        return max(2 * self._resolution, _LEAST_GAP)

    def pick(self) -> np.ndarray:
        return pick_over_surface(self._archive.normalized, self._count)

    def doubts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The points around the widest hole that only failed solves explain, and their ends."""
        archive = self._archive
        failed = self._outcomes != Status.CONVERGED
        if len(archive) == 1 or not failed.any():
            return [] if self._covered else [(np.zeros(2, int), self._outcomes[:0])]
        tried, known = (
            projected(archive.normalize(self._targets)),
            KDTree(projected(archive.normalized)),
        )
        distances, nearest = known.query(tried[failed], 2)
        holes = distances[:, 0] > _WIDE_HOLE * self._resolution
        if not failed.all():
            holes &= KDTree(tried[~failed]).query(tried[failed])[0] > _WIDE_HOLE * self._resolution
        vain = known.query(tried)[0] > _WIDE_HOLE * self._resolution
        if self._covered and holes.sum() <= max(_FAILURES, _FAILED_SHARE * vain.sum()):
            return []
        return [(nearest[np.argmax(distances[:, 0] * holes)], self._outcomes[failed][holes])]

    def _cover(self, wanted: int) -> bool:
        cells = 0
        for _ in range(_ROUNDS):
            self._aim(wanted)
            before, size = cells, self._resolution
            cells = len(one_per_cell(projected(self._archive.normalized), size))
            if cells < wanted and size > _FINEST:
                shrink = (cells / (_SPARE * wanted)) ** (1 / (self._archive.k - 1))
                self._resolution *= np.clip(shrink, *_SHRINK)
            elif cells <= _GROWING * before:
                return True
        return False

    def _aim(self, wanted: int) -> None:
        """Aim at holes beside the points and, while those are few, between far ones."""
        archive, size, rng = self._archive, self._resolution, self._rng
        normalized = archive.normalized
        flat = projected(normalized)
        even, known = one_per_cell(flat, size), KDTree(flat)
        pairs = rng.choice(even, (_CANDIDATES * wanted, 2))
        far = rng.random(len(pairs)) < (0.5 if _CANDIDATES * len(even) < wanted else 0)
        shares = rng.random(len(pairs)) * np.where(far, 1, size)
        first, second = normalized[pairs[:, 0]], normalized[pairs[:, 1]]
        aside = size * projected(rng.normal(0, _SCATTER, first.shape))
        targets = first + shares[:, None] * (second - first) + aside

        picks = one_per_cell(projected(targets), size)
        places = projected(targets[picks])
        holes = known.query(places)[0] > _HOLE * size
        if len(self._targets):  # a vain aim rules out a part of the way to the nearest point
            tried = projected(archive.normalize(self._targets))
            clear = np.maximum(_HOLE * size, _RULED_OUT * known.query(tried)[0])
            distances, attempts = KDTree(tried).query(places)
            holes &= distances > clear[attempts]
        picks = rng.permutation(picks[holes])[:wanted]
        self._solve(pairs[picks], shares[picks], targets[picks])

    def _solve(self, pairs: np.ndarray, shares: np.ndarray, normalized: np.ndarray) -> None:
        archive, target = self._archive, self._archive.normalize.inverse(normalized)
        unit, mix = archive.normalize.ranges(target), proper_mix(archive.k)
        aims = between(archive, pairs, shares, target, unit, mix)
        found = archive.solve(aims._replace(predicted=np.ones(len(pairs), bool)))
        past = self._targets, self._outcomes
        self._targets, self._outcomes = join(past, (target, found.outcome))
