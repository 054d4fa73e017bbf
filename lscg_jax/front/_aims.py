"""The subproblems of a front, and their predicted starts. All is pure, for NumPy or JAX.

Values here are *ordered*: they are mapped by the cone and by `maximize`, so that lower is better.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lscg_jax.front._arrays import Array, divided, loop, namespace
from lscg_jax.front._scale import Scale, projected

# Each objective of a subproblem gets this share of the others, so that none is left needlessly
# high (Steuer and Choo, Math. Program. 26, 1983). Toward an end the share must pull a solve along
# a curved set of minimizers, and its square, by which that end is off, must be below the accuracy.
PROPER, _TOWARD_END = 1e-4, 7e-3
_WALL = 1e-3  # of its range: the unit of an objective at its `worst`, as in an exact penalty
_BISECTIONS = 12  # they find a change within a four-thousandth of a segment
MISS = 0.3  # of a segment: how far from its target a start may lie, if the solve goes on to it


class Aims(NamedTuple):
    """A subproblem in each row, with the objectives mix @ ((values − target) / unit).

    A method of the paper lowers them all from x, and has no use for the target. The other
    correctors minimize the largest, and so end on the ray through the target.
    """

    x: Array
    target: Array
    unit: Array
    mix: Array
    repeated: Array  # the rows of `mix` that copy another, so that all subproblems have one shape
    neighbour: Array  # the known point whose warm start to take, or −1
    predicted: Array  # x is predicted from the neighbour, so that its preconditioner may still hold
    exact: Array  # the accuracy of the front must not stop this solve

    @classmethod
    def of(
        cls, x: Array, target: Array, unit: Array, share: float = PROPER, neighbour: Any = -1
    ) -> "Aims":
        """Each objective has this `share` of the others."""
        xp, (count, k) = namespace(x, target), target.shape
        mix = xp.broadcast_to(xp.eye(k, dtype=target.dtype) + share, (count, k, k))
        neighbour, no = xp.zeros(count, np.int32) + neighbour, xp.zeros(count, bool)
        unit, repeated = xp.broadcast_to(unit, (count, k)), xp.zeros((count, k), bool)
        return cls(x, target, unit, mix, repeated, neighbour.astype(np.int32), no, no)


def downhill(x: Array, values: Array, scale: Scale, worst: Array) -> Aims:
    """From starts that may be far from the front, lower all objectives together."""
    xp = namespace(x, values)
    unit = xp.maximum(scale.ranges(values), values - scale.inverse(0 * scale.low))
    return Aims.of(x, xp.minimum(values, worst), unit)


def minimized_toward_ends(k: int) -> np.ndarray:
    """Which objectives each anchor point minimizes: one, or at a surface's corner all but one."""
    return np.vstack([np.eye(k, dtype=bool), ~np.eye(k, dtype=bool)][: 1 + (k > 2)])


def toward_ends(
    x: Array, values: Array, ranges: Array, worst: Array, exact: bool, starts: Any = None
) -> Aims:
    """Subproblems for the anchor points, each from the best of these points unless `starts` says.

    A minimizer of one objective may be needlessly bad in the others. So an end is reached in two
    solves. The first has a share of the other objectives, and stops just short of it. The `exact`
    one goes on from there without them, and to the full tolerance: a front is flat at its end, so
    the others may still change by much when that objective has all but stopped falling.
    """
    xp, k, low = namespace(x, values), values.shape[1], values.min(axis=0)
    own = minimized_toward_ends(k)[: k if exact else None]
    normalized = (values - low) / ranges
    heights = xp.where(own[:, None], normalized, -np.inf).max(axis=2)
    if starts is None:
        starts = (heights + _TOWARD_END * normalized.sum(axis=1)).argmin(axis=1)

    # Beside a wall the largest term must be below zero, so that the point is within `worst`. The
    # nearer to zero it is, the nearer the point comes to the wall.
    walls = xp.isfinite(worst) & ~own
    walled = walls.any(axis=1, keepdims=True)
    height = heights[xp.arange(len(own)), starts][:, None] + (_WALL if exact else 1)
    target = xp.where(walled, low + height * ranges, low * (own.sum(axis=1, keepdims=True) > 1))
    target = xp.where(walls, just_within(worst), target)
    unit = xp.where(walls, _WALL * ranges, ranges)

    eye = xp.eye(k, dtype=values.dtype)
    rows = eye[np.where(own, np.arange(k), own.argmax(axis=1)[:, None])]
    rows = rows + (0 if exact else _TOWARD_END) * (unit / ranges)[:, None]
    return Aims.of(x[starts], target, unit, neighbour=starts)._replace(
        mix=xp.where(walls[:, :, None], eye, rows),
        repeated=~own & ~walls,
        exact=xp.full(len(own), exact),
    )


def just_within(worst: Array) -> Array:
    """So that round-off does not put an end beyond `worst`."""
    xp = namespace(worst)
    return worst - 4 * float(np.finfo(worst.dtype).eps) * xp.where(worst < np.inf, abs(worst), 0)


class Places(NamedTuple):
    """Where points are wanted: each at a share of the way from one known point to another."""

    pairs: Array
    shares: Array  # below zero, the place lies beyond the first of its pair
    miss: Array  # the share by which a prediction may miss it
    wanted: Array


Evaluate = Callable[[Array, Array], Array]
"""The ordered values at those rows of x that are marked. They are infinite where undefined."""


def between(
    evaluate: Evaluate, x: Array, values: Array, scale: Scale, places: Places, aimed: Any
) -> tuple[Aims, Array]:
    """The subproblems for these places, and how many evaluations each prediction took.

    The start is interpolated between the pair. The values may change on a small part of that
    segment only, and no solve can leave a plateau, so bisection finds where they are as wanted.
    If the solve is `aimed` at its target, and one of the pair is nearer that goal than the
    prediction, as when they lie in different valleys, it starts there instead.
    """
    xp, (pairs, shares, miss, wanted) = namespace(x, values), places
    first, second = x[pairs[:, 0]], x[pairs[:, 1]]
    sides = scale(values[pairs])
    across = sides[:, 1] - sides[:, 0]
    target = scale.inverse(sides[:, 0] + shares[:, None] * across)
    across = projected(across)
    across = divided(across, (across**2).sum(axis=1, keepdims=True))

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, tried, reached, counts, open_ = state
        tried = xp.where(open_ & (counts > 0), (low + high) / 2, tried)
        found = evaluate(first + tried[:, None] * (second - first), open_)
        reached, counts = xp.where(open_[:, None], found, reached), counts + open_
        finite = xp.isfinite(reached).all(axis=1)
        moved = scale(xp.where(finite[:, None], reached, target)) - sides[:, 0]
        error = (moved * across).sum(axis=1) - shares
        open_ = open_ & (abs(error) > miss) & (shares > 0) & (counts < _BISECTIONS)
        low, high = xp.where(error < 0, tried, low), xp.where(error < 0, high, tried)
        return low, high, tried, reached, counts, open_ & (shares < 1)

    start = 0 * shares, 0 * shares + 1, shares, target, xp.zeros(len(shares), np.int32), wanted
    _, _, tried, reached, counts, _ = loop(lambda state: state[-1].any(), bisect, start)

    unit = scale.ranges(target)
    heights = ((values[pairs] - target[:, None]) / unit[:, None]).max(axis=2)
    height = ((reached - target) / unit).max(axis=1)
    predicted = (height < np.inf) & ~(aimed & (heights.min(axis=1) < height))
    side = xp.where(predicted, shares > 0.5, heights[:, 1] < heights[:, 0])
    neighbour = xp.where(side, pairs[:, 1], pairs[:, 0])
    start = xp.where(predicted[:, None], first + tried[:, None] * (second - first), x[neighbour])
    aims = Aims.of(start, target, unit, PROPER * (values.shape[1] > 2), neighbour)
    return aims._replace(predicted=predicted), counts
