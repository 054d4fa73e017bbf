"""Picking evenly spread points from a dense set of normalized values."""

import numpy as np
from scipy.spatial import KDTree

_RELAXATIONS = 8


def one_per_cell(points: np.ndarray, size: float) -> np.ndarray:
    """The index of the first point in each occupied cell of a grid."""
    if not len(points):
        return np.empty(0, int)
    cells = np.floor((points - points.min(axis=0)) / size)
    order = np.lexsort(cells.T)
    return order[np.append(True, np.diff(cells[order], axis=0).any(axis=1))]


def pick_evenly(points: np.ndarray, count: int) -> np.ndarray:
    """Indices of at most `count` points, each objective's best among them."""
    distinct = one_per_cell(points, 1e-7)
    if len(distinct) > count:
        pick = _along_curve if points.shape[1] == 2 and count > 1 else _over_surface
        distinct = distinct[pick(points[distinct], count)]
    return distinct[np.lexsort(points[distinct].T[::-1])]


def _along_curve(points: np.ndarray, count: int) -> np.ndarray:
    """Equal steps of arc length, on each connected piece from its one end to its other."""
    order = np.argsort(points[:, 0])
    steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
    # A step is a gap if it is longer than the spacing that the remaining length would get.
    longest = np.sort(steps)[::-1][: (count - 2) // 2]
    spacing = (steps.sum() - np.cumsum(longest)) / (count - 2 - np.arange(len(longest)))
    gaps = int(np.sum(np.logical_and.accumulate(longest > spacing)))
    cuts = np.sort(np.argsort(steps)[len(steps) - gaps :]) + 1
    arc = np.append(0, np.cumsum(steps))
    pieces = np.split(np.arange(len(order)), cuts)

    lengths = np.array([arc[piece[-1]] - arc[piece[0]] for piece in pieces])
    shares = np.ones(len(pieces), int)
    for _ in range(count - len(pieces)):
        shares[np.argmax(lengths / (shares - 0.5))] += 1
    positions = [
        np.linspace(arc[piece[0]], arc[piece[-1]], share)
        if share > 1 or piece[0] == 0
        else arc[piece[-1:]]
        for piece, share in zip(pieces, shares, strict=True)
    ]
    nearest = np.rint(np.interp(np.concatenate(positions), arc, np.arange(len(arc)))).astype(int)
    return _farthest_first(points, list(np.unique(order[nearest])), count)


def _over_surface(points: np.ndarray, count: int) -> np.ndarray:
    """Farthest points first, then Lloyd's relaxation, with the best of each objective held."""
    ends = list(dict.fromkeys(points.argmin(axis=0)))[:count]
    centres = points[_farthest_first(points, ends, count)]
    for _ in range(_RELAXATIONS):
        owners = KDTree(centres).query(points)[1]
        members = np.bincount(owners, minlength=count)
        sums = np.stack([np.bincount(owners, column, count) for column in points.T], axis=1)
        moves = (members > 0) & (np.arange(count) >= len(ends))
        centres[moves] = sums[moves] / members[moves, None]
    return _farthest_first(points, list(np.unique(KDTree(points).query(centres)[1])), count)


def _farthest_first(points: np.ndarray, chosen: list[int], count: int) -> np.ndarray:
    """Add the point farthest from those chosen, until there are `count`."""
    chosen = list(chosen)
    distances = KDTree(points[chosen]).query(points)[0] ** 2
    while len(chosen) < count:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return np.array(chosen)
