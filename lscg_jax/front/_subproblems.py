"""The subproblems of a front, and their predicted starts. All is pure, for NumPy or JAX.

Values here are *ordered*: they are mapped by the cone and by `maximize`, so that lower is better.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lscg_jax.front._arrays import Array, divided, loop, namespace
from lscg_jax.front._scale import Scale, projected

# Each objective of a subproblem gets this share of the others, so that none is left needlessly high
# (Steuer and Choo, Math. Program. 26, 1983). For an anchor point the share must be large enough to
# pull a solve along a curved set of minimizers. Its square, by which that point is off, must be
# below the accuracy.
PROPER, _TOWARD_ANCHOR = 1e-4, 7e-3
# Of its range: the scale factor of an objective at its `worst`, as in an exact penalty.
_AT_BOUND = 1e-3
_BISECTIONS = 12  # they find a change within a four-thousandth of a segment
# Of a segment: how far from its reference point a start may lie, if the solve goes on to it.
MISS = 0.3


class Subproblems(NamedTuple):
    """A subproblem in each row, with the objectives mix @ ((values − reference) / scale_factor).

    A method of the paper lowers them all from x, and has no use for the reference point. The other
    correctors *scalarize*: they minimize the largest, and so end on the ray through the reference
    point.
    """

    x: Array
    reference: Array
    scale_factor: Array
    mix: Array
    repeated: Array  # the rows of `mix` that copy another, so that all subproblems have one shape
    neighbour: Array  # the known point whose warm start to take, or −1
    predicted: Array  # x is predicted from the neighbour, so that its preconditioner may still hold
    exact: Array  # the accuracy of the front must not stop this solve

    @classmethod
    def of(
        cls,
        x: Array,
        reference: Array,
        scale_factor: Array,
        share: float = PROPER,
        neighbour: Any = -1,
    ) -> "Subproblems":
        """Each objective has this `share` of the others."""
        xp, (count, k) = namespace(x, reference), reference.shape
        mix = xp.broadcast_to(xp.eye(k, dtype=reference.dtype) + share, (count, k, k))
        neighbour, no = xp.zeros(count, np.int32) + neighbour, xp.zeros(count, bool)
        scale_factor, repeated = (
            xp.broadcast_to(scale_factor, (count, k)),
            xp.zeros((count, k), bool),
        )
        return cls(x, reference, scale_factor, mix, repeated, neighbour.astype(np.int32), no, no)


def downhill(x: Array, values: Array, scale: Scale, worst: Array) -> Subproblems:
    """From starts that may be far from the front, lower all objectives together."""
    xp = namespace(x, values)
    scale_factor = xp.maximum(scale.ranges(values), values - scale.inverse(0 * scale.low))
    return Subproblems.of(x, xp.minimum(values, worst), scale_factor)


def minimized_at_anchors(k: int) -> np.ndarray:
    """Which objectives each anchor point minimizes: one, or at a surface's corner all but one."""
    return np.vstack([np.eye(k, dtype=bool), ~np.eye(k, dtype=bool)][: 1 + (k > 2)])


def toward_anchors(
    x: Array, values: Array, ranges: Array, worst: Array, exact: bool, starts: Any = None
) -> Subproblems:
    """Subproblems for the anchor points, each from the best of these points unless `starts` says.

    A minimizer of one objective may be needlessly bad in the others. So an anchor point takes two
    solves. The first has a share of the other objectives, and stops just short of it. The `exact`
    one goes on from there without them, and to the full tolerance: a front is flat at its end, so
    the others may still change by much when that objective has all but stopped falling.
    """
    xp, k, low = namespace(x, values), values.shape[1], values.min(axis=0)
    own = minimized_at_anchors(k)[: k if exact else None]
    normalized = (values - low) / ranges
    heights = xp.where(own[:, None], normalized, -np.inf).max(axis=2)
    if starts is None:
        starts = (heights + _TOWARD_ANCHOR * normalized.sum(axis=1)).argmin(axis=1)

    # An objective with a bound from `worst` has that bound as its reference. The largest term must
    # then be below zero, so that the point is within the bound. The nearer to zero it is, the
    # nearer the point comes to the bound.
    bounded = xp.isfinite(worst) & ~own
    any_bounded = bounded.any(axis=1, keepdims=True)
    height = heights[xp.arange(len(own)), starts][:, None] + (_AT_BOUND if exact else 1)
    reference = xp.where(
        any_bounded, low + height * ranges, low * (own.sum(axis=1, keepdims=True) > 1)
    )
    reference = xp.where(bounded, just_within(worst), reference)
    scale_factor = xp.where(bounded, _AT_BOUND * ranges, ranges)

    eye = xp.eye(k, dtype=values.dtype)
    rows = eye[np.where(own, np.arange(k), own.argmax(axis=1)[:, None])]
    rows = rows + (0 if exact else _TOWARD_ANCHOR) * (scale_factor / ranges)[:, None]
    return Subproblems.of(x[starts], reference, scale_factor, neighbour=starts)._replace(
        mix=xp.where(bounded[:, :, None], eye, rows),
        repeated=~own & ~bounded,
        exact=xp.full(len(own), exact),
    )


def just_within(worst: Array) -> Array:
    """The bounds, moved inward so that round-off does not put an anchor point beyond them."""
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
    evaluate: Evaluate, x: Array, values: Array, scale: Scale, places: Places, scalarized: Any
) -> tuple[Subproblems, Array]:
    """The subproblems for these places, and how many evaluations each prediction took.

    The start is interpolated between the pair. The values may change on a small part of that
    segment only, and no solve can leave a plateau, so bisection finds where they are as wanted. If
    the solve is `scalarized`, and one of the pair is better in its subproblem than the prediction,
    as when they lie in different valleys, it starts there instead.
    """
    xp, (pairs, shares, miss, wanted) = namespace(x, values), places
    first, second = x[pairs[:, 0]], x[pairs[:, 1]]
    sides = scale(values[pairs])
    across = sides[:, 1] - sides[:, 0]
    reference = scale.inverse(sides[:, 0] + shares[:, None] * across)
    across = projected(across)
    across = divided(across, (across**2).sum(axis=1, keepdims=True))

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, tried, reached, counts, open_ = state
        tried = xp.where(open_ & (counts > 0), (low + high) / 2, tried)
        found = evaluate(first + tried[:, None] * (second - first), open_)
        reached, counts = xp.where(open_[:, None], found, reached), counts + open_
        finite = xp.isfinite(reached).all(axis=1)
        moved = scale(xp.where(finite[:, None], reached, reference)) - sides[:, 0]
        error = (moved * across).sum(axis=1) - shares
        open_ = open_ & (abs(error) > miss) & (shares > 0) & (counts < _BISECTIONS)
        low, high = xp.where(error < 0, tried, low), xp.where(error < 0, high, tried)
        return low, high, tried, reached, counts, open_ & (shares < 1)

    start = 0 * shares, 0 * shares + 1, shares, reference, xp.zeros(len(shares), np.int32), wanted
    _, _, tried, reached, counts, _ = loop(lambda state: state[-1].any(), bisect, start)

    scale_factor = scale.ranges(reference)
    heights = ((values[pairs] - reference[:, None]) / scale_factor[:, None]).max(axis=2)
    height = ((reached - reference) / scale_factor).max(axis=1)
    predicted = (height < np.inf) & ~(scalarized & (heights.min(axis=1) < height))
    side = xp.where(predicted, shares > 0.5, heights[:, 1] < heights[:, 0])
    neighbour = xp.where(side, pairs[:, 1], pairs[:, 0])
    start = xp.where(predicted[:, None], first + tried[:, None] * (second - first), x[neighbour])
    subproblems = Subproblems.of(
        start, reference, scale_factor, PROPER * (values.shape[1] > 2), neighbour
    )
    return subproblems._replace(predicted=predicted), counts
