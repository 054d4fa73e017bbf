"""Picking evenly spread points from those of an archive, normalized."""

import numpy as np
from scipy.spatial import KDTree

_RELAXATIONS = 8  # of Lloyd's, after which few centres move
DISTINCT = 1e-7  # points that are nearer count as one
_SAMPLES, _REFERENCE = 8192, 1.1  # that estimate a hypervolume, and the corner of their cube
_LEAST_STEP, _MOST_STEP = 0.4, 1.5  # times the even one


def one_per_cell(points: np.ndarray, size: float) -> np.ndarray:
    """The index of the first point in each occupied cell of a grid."""
    if not len(points):
        return np.empty(0, int)
    cells = np.floor((points - points.min(axis=0)) / size)
    order = np.lexsort(cells.T)
    return order[np.append(True, np.diff(cells[order], axis=0).any(axis=1))]


def projected(points: np.ndarray) -> np.ndarray:
    """The projection along the diagonal."""
    return points - points.mean(axis=-1, keepdims=True)


def stretch_lengths(across: np.ndarray, closed: np.ndarray, most: float) -> np.ndarray:
    """The lengths by which a curve is spaced, from the steps `across` between its neighbours.

    Even steps would pass over the corner of an L, where all its good compromises lie. So the more
    a curve hugs the axes, the more of its length goes by the root of each step's box, which is the
    spacing that maximizes hypervolume (Auger, Bader, Brockhoff and Zitzler, FOGA 2009). That share
    is at `most` this.
    """
    lengths, roots = np.linalg.norm(across, axis=1), np.sqrt(np.abs(across.prod(axis=1)))
    length, root = lengths[~closed].sum(), roots[~closed].sum()
    if not root > 0:
        return lengths
    share = most * max(1 - 2 * root / length, 0)
    return np.where(closed, lengths, (1 - share) * lengths + share * length * roots / root)


def even_places(lengths: np.ndarray, closed: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Equal steps along a chain of stretches, on each piece from its one end to its other, and the
    step. Pieces end at the `closed` stretches, as far as those are longer than a step."""
    candidates = np.flatnonzero(closed)
    candidates = candidates[np.argsort(-lengths[candidates])][: max(count - 2, 0) // 2]
    steps = (lengths.sum() - np.cumsum(lengths[candidates])) / (
        count - 2 - np.arange(len(candidates))
    )
    gaps = np.sort(candidates[np.logical_and.accumulate(lengths[candidates] > steps)])
    arc = np.append(0, np.cumsum(lengths))
    begins, ends = arc[np.append(0, gaps + 1)], arc[np.append(gaps, len(lengths))]

    shares = np.ones(len(begins), int)
    for _ in range(count - len(shares) if len(gaps) else 0):
        shares[np.argmax((ends - begins) / (shares - 0.5))] += 1
    places = [
        np.linspace(begin, end, share) if share > 1 or begin == 0 else [end]
        for begin, end, share in zip(begins, ends, shares if len(gaps) else [count], strict=True)
    ]
    return np.concatenate(places), float((ends - begins).sum() / max(count - len(begins), 1))


def subdivided(lengths: np.ndarray, closed: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For new points that make `count` together with the known ones, their stretches and how far
    along those they lie. That is less even than `even_places`, and wastes no point."""
    step = even_places(lengths, closed, count)[1]
    known, lengths = np.sum(lengths > _LEAST_STEP * step), np.where(closed, 0, lengths)
    parts = np.maximum(np.ceil(lengths / max(_MOST_STEP * step, DISTINCT)), 1).astype(int)
    for _ in range(count - 1 - known - np.sum(parts - 1)):
        widest = np.argmax(lengths / (parts + 0.5))
        parts[widest] += lengths[widest] > max(2 * _LEAST_STEP * step * parts[widest], DISTINCT)
    index = np.repeat(np.arange(len(parts)), parts - 1)
    return index, (np.arange(len(index)) - np.searchsorted(index, index) + 1) / parts[index]


def pick_along_curve(
    points: np.ndarray, lengths: np.ndarray, closed: np.ndarray, count: int
) -> np.ndarray:
    """Of points in order, the indices of those nearest to `even_places`."""
    arc = np.append(0, np.cumsum(lengths))
    places = even_places(lengths, closed, count)[0]
    nearest = np.rint(np.interp(places, arc, np.arange(len(arc)))).astype(int)
    return _farthest_first(points, list(np.unique(nearest)), count)


def pick_over_surface(points: np.ndarray, count: int) -> np.ndarray:
    """Farthest points first, then Lloyd's relaxation, with the extremes of each objective held."""
    distinct = one_per_cell(points, DISTINCT)
    if len(distinct) <= count:
        return distinct
    ends = list(dict.fromkeys([*points.argmin(axis=0), *points.argmax(axis=0)]))[:count]
    if points.shape[1] > 3:  # too few to cover it, so half go where they dominate most
        return _farthest_first(points, _most_volume(points, ends, count // 2), count)
    centres = points[_farthest_first(points, ends, count)]
    for _ in range(_RELAXATIONS):
        owners = KDTree(centres).query(points)[1]
        members = np.bincount(owners, minlength=count)
        sums = np.stack([np.bincount(owners, column, count) for column in points.T], axis=1)
        moves = (members > 0) & (np.arange(count) >= len(ends))
        centres[moves] = sums[moves] / members[moves, None]
    return _farthest_first(points, list(np.unique(KDTree(points).query(centres)[1])), count)


def _most_volume(points: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Add the point that adds most to the hypervolume, as random samples estimate it."""
    samples = _REFERENCE * np.random.default_rng(0).random((points.shape[1], _SAMPLES))
    pairs = zip(points.T, samples, strict=True)
    covers = np.bitwise_and.reduce([np.packbits(own[:, None] <= s, axis=1) for own, s in pairs])
    chosen, left = list(chosen), ~np.bitwise_or.reduce(covers[chosen])
    while len(chosen) < count and (gains := np.bitwise_count(covers & left).sum(axis=1)).any():
        chosen.append(int(gains.argmax()))
        left &= ~covers[chosen[-1]]
    return chosen


def _farthest_first(points: np.ndarray, chosen: list[int], count: int) -> np.ndarray:
    """Add the point farthest from those chosen, until there are `count`."""
    chosen = list(chosen)
    distances = KDTree(points[chosen]).query(points)[0] ** 2
    while len(chosen) < count and distances.max() > DISTINCT**2:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return np.array(chosen)
