"""Evenly spread places on a front of three or more objectives. All is pure, for NumPy or JAX.

A *place* is where a point is wanted. Candidates are drawn between pairs of known points,
normalized, and a little beyond them. Farthest point sampling then chooses among both. A chosen
candidate is a place that lacks a point. Candidates next to the reference point of a past solve are
left out, so holes and edges are tried only once.
"""

from typing import NamedTuple

import numpy as np

from lscg_jax.front._arrays import Array, compacted, divided, filled, loop, namespace, nearest
from lscg_jax.front._scale import projected

_CANDIDATES = 4  # for each place
_PARTNERS = 12  # points are drawn for a candidate, which lies toward the nearest of them
_FAR = 0.3  # of the candidates lie toward a random point instead
# This share of them, for each objective, lie away from that point: more objectives make more edge.
_BEYOND = 0.1
_REACH = 1.5  # times the spacing of the known points: how far beyond them a candidate may lie
_RULED_OUT = 0.5  # of the way from a past reference point to the nearest point: its surroundings
# The factors by which the distance of a known point, and of an objective's best one, count more
# than a candidate's.
_KNOWN, _EXTREME = 1.5, 1e3
_SAMPLES, _CORNER = 8192, 1.1  # that estimate a hypervolume, and the corner of their cube
_MOST_BY_VOLUME = 200  # points, beyond which so few samples cannot tell them apart
_TWINS = 1e-4  # of the spacing that a full surface would have: two points that count as one


class Sample(NamedTuple):
    index: Array  # in the order of choice
    found: Array  # false once no different point was left
    spacing: Array  # the distance of the last one from the earlier ones


def draws_shape(count: int) -> tuple[int, int]:
    """Of the uniform random numbers that `places` takes."""
    return _CANDIDATES * count, _PARTNERS + 4


def places(
    points: Array, valid: Array, tried: Array, draws: Array, evenness: float, beyond: Array = True
) -> tuple[Array, Array, Sample]:
    """For each place, a pair of points and its share of the way between them. The place of a known
    point has it twice. `tried` has the past reference points."""
    xp, k, count = namespace(points), points.shape[1], len(draws) // _CANDIDATES
    points, size = filled(points, valid), valid.sum().astype(points.dtype)
    drawn = compacted(valid, (draws[:, 3:] * size).astype(np.int32))
    first, others = drawn[:, 0], drawn[:, 1:]
    distances = xp.linalg.norm(projected(points[others] - points[first][:, None]), axis=2)
    eligible = (distances > 0) & ((draws[:, :1] > _FAR) | (np.arange(_PARTNERS) == 0))
    partner = np.arange(len(draws)), xp.where(eligible, distances, np.inf).argmin(axis=1)
    second, reach = others[partner], _REACH * xp.maximum(size, 1) ** (-1 / max(k - 1, 1))
    outward = -xp.minimum(divided(reach, distances[partner]), 0.5)
    shares = draws[:, 1] * xp.where(beyond & (draws[:, 2] < min(k * _BEYOND, 0.5)), outward, 1)
    references = points[first] + shares[:, None] * (points[second] - points[first])

    room = xp.full(len(references), np.inf, points.dtype)
    if len(tried):
        room, past = nearest(projected(tried), projected(references))
        room *= room > _RULED_OUT * nearest(projected(points), projected(tried))[0][past]
    worth = xp.concatenate([_KNOWN * _worth(points, valid), xp.ones_like(shares)])
    room = xp.concatenate([xp.full(len(points), np.inf, points.dtype), room])
    sample = _farthest(
        xp.concatenate([points, references]), worth, room, count, evenness, flat=True
    )
    known = xp.arange(len(points))
    pairs = xp.stack([xp.concatenate([known, side]) for side in (first, second)], axis=1)
    return pairs[sample.index], xp.pad(shares, (len(points), 0))[sample.index], sample


def pick(points: Array, valid: Array, count: int, evenness: float) -> Sample:
    points = filled(points, valid)
    room = namespace(points).full(len(points), np.inf, points.dtype)
    worth = _worth(points, valid)
    if points.shape[1] > 3:  # so few cannot cover it, and half go where they dominate most
        most = _most_volume(points, valid, min(count // 2, _MOST_BY_VOLUME))
        worth = namespace(points).where(most, _EXTREME, worth)
    return _farthest(points, worth, room, count, evenness, flat=False)


def _most_volume(points: Array, valid: Array, count: int) -> Array:
    """Mark the point that adds most to the hypervolume, as samples estimate it, `count` times."""
    xp, draws = namespace(points), np.random.default_rng(0).random((points.shape[1], _SAMPLES))
    covers = xp.packbits(valid[:, None] & np.ones(_SAMPLES, bool), axis=1)
    for column, samples in zip(points.T, (_CORNER * draws).astype(points.dtype), strict=True):
        covers &= xp.packbits(column[:, None] <= samples, axis=1)

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        marked, left, size = state
        best = xp.bitwise_count(covers & left).sum(axis=1).argmax()
        return marked | (xp.arange(len(points)) == best), left & ~covers[best], size + 1

    start = valid & False, ~xp.zeros_like(covers[0]), np.int32(0)
    return valid & loop(lambda state: state[2] < count, add, start)[0]


def _worth(points: Array, valid: Array) -> Array:
    """The best point of each objective is always chosen."""
    xp = namespace(points)
    best = xp.where(valid[:, None], points, np.inf).argmin(axis=0)
    extreme = (xp.arange(len(points))[:, None] == best).any(axis=1)
    return (xp.where(extreme, _EXTREME, 1) * valid).astype(points.dtype)


def _farthest(
    points: Array, worth: Array, room: Array, count: int, evenness: float, flat: bool
) -> Sample:
    """Choose the point that is farthest from those chosen so far, `count` times (Gonzalez, Theor.
    Comput. Sci. 38, 1985). A point's distance counts by its `worth`, and is at most its `room`.

    With an `evenness` below one, the distance is mostly the lead of the additive ε-indicator
    (Zitzler, Thiele, Laumanns, Fonseca and da Fonseca, IEEE Trans. Evol. Comput. 7(2), 2003). Few
    points then go to a wing on which one objective hardly gains.
    """
    xp, k = namespace(points), points.shape[1]
    columns = xp.stack(list((projected(points) if flat else points).T))
    leads = None if evenness == 1 else xp.maximum(points, 0).T
    twins = _TWINS * count ** (-1 / max(k - 1, 1))

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        room, index, size, _, _ = state
        best = (room * worth).argmax()
        distances = evenness * xp.sqrt(((columns - columns[:, best, None]) ** 2).sum(axis=0))
        if leads is not None:
            distances += (points[best][:, None] - leads).max(axis=0, initial=0)
        left = xp.minimum(room, distances * (distances > evenness * twins))
        index = xp.where(xp.arange(count) == size, best, index)
        return left, index.astype(np.int32), size + 1, room[best], (left * worth).max() > 0

    room = xp.minimum(room, k)
    start = room, xp.zeros(count, np.int32), np.int32(0), room[0], (room * worth).max() > 0
    _, index, size, spacing, _ = loop(lambda now: now[4] & (now[2] < count), add, start)
    return Sample(index, xp.arange(count) < size, spacing)
