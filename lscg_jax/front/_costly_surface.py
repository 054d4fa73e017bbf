"""A surface whose solves are costly: each is for a point that will be returned."""

import functools

import numpy as np
from scipy.spatial import KDTree

from lscg_jax.front._spacing import DISTINCT, one_per_cell, projected
from lscg_jax.front._surface import Surface

_LEAST_BATCH, _BATCH_SHARE = 4, 0.2  # solves between two looks at the front, and of its points
_MOST_TRIES = 2  # for each point wanted
_CANDIDATES = 2000  # midpoints of pairs, from which the targets are chosen
_SCATTER = 0.2  # of a pair's distance, so that targets also fall beyond the known edge
_SPREAD = 0.05  # what a distance along the front is worth, beside a lead
_SPARE = 1.2  # times the points wanted, since the first solves are placed blindly
_SAME = 1e-3  # normalized: a point that is no gain


class CostlySurface(Surface):
    """The next target is the one that would lead the known points by most, in the additive
    ε-indicator (Zitzler, Thiele, Laumanns, Fonseca and da Fonseca, IEEE Trans. Evol. Comput. 7(2),
    2003). So few points go to a wing on which one objective hardly gains."""

    def sketch(self) -> None:
        self._cover(self._count // 2)

    def fill(self) -> None:
        self._covered = self._cover(int(_SPARE * self._count))

    def pick(self) -> np.ndarray:
        points = self._archive.normalized
        ends = list(dict.fromkeys(points.argmin(axis=0)))[: self._count]
        return np.array(ends + _greedy(points[ends], points, self._count - len(ends)))

    def _cover(self, wanted: int) -> bool:
        archive = self._archive
        for _ in range(wanted):
            missing = wanted - len(one_per_cell(archive.normalized, _SAME))
            if missing <= 0 or len(archive) == 1 or len(self._targets) >= _MOST_TRIES * wanted:
                break
            self._aim(min(missing, max(_LEAST_BATCH, int(_BATCH_SHARE * len(archive)))))
        return True

    def _aim(self, wanted: int) -> None:
        archive, rng, normalized = self._archive, self._rng, self._archive.normalized
        flat = projected(normalized)
        self._resolution = float(np.median(KDTree(flat).query(flat, 2)[0][:, 1]))
        pairs = rng.integers(len(flat), size=(_CANDIDATES, 2))
        across = normalized[pairs[:, 0]] - normalized[pairs[:, 1]]
        aside = np.abs(across) * rng.normal(size=across.shape)
        targets = normalized[pairs].mean(axis=1) + _SCATTER * aside

        known = np.vstack([normalized, archive.normalize(self._targets)])
        picks = _greedy(known, targets, wanted)
        self._solve(pairs[picks], np.full(len(picks), 0.5), targets[picks])


def _greedy(known: np.ndarray, candidates: np.ndarray, count: int) -> list[int]:
    """Candidates that each add most to the known points and to those before them."""

    def worth(point: np.ndarray) -> np.ndarray:
        lead = np.max(point - np.maximum(candidates, 0), axis=1, initial=0)
        return lead + _SPREAD * np.linalg.norm(projected(point - candidates), axis=1)

    least, picks = functools.reduce(np.minimum, map(worth, known)), list[int]()
    while len(picks) < count and least.max() > _SPREAD * DISTINCT:
        picks.append(int(least.argmax()))
        least = np.minimum(least, worth(candidates[picks[-1]]))
    return picks
