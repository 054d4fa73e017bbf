"""The typical size of each variable, and what each objective is divided by."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.points import Point
from lscg_jax._descent.policy import Secant
from lscg_jax._descent.preconditioner import ALWAYS_DENSE
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import column_peaks, eps, nonzero, peak, safe_norm

_RESOLVED = 1e4  # rounding errors of the longest gradient, which the others are to stand above


def typical_sizes(x: Array, values: Array, gradients: Array, box: Box | None) -> Array:
    """|x₀|. A start next to zero says nothing of a size, but the other variables do, and so does
    the distance over which a slope would use up its objective's value."""
    distances = jnp.where(gradients == 0, 0, values[:, None] / jnp.abs(gradients))
    guess = within_box(jnp.maximum(column_peaks(distances), peak(x)), box)
    has_size = jnp.abs(x) > eps(x) ** 2 * guess
    if x.size > ALWAYS_DENSE:
        # An earlier solve leaves round-off in place of zeros. Differences of all variables at once
        # cannot recover from such a size, so an entry that is lost beside the others counts only if
        # it moves some value.
        moves = column_peaks(gradients / nonzero(values)[:, None]) * jnp.abs(x) > eps(x)
        has_size &= moves | (jnp.abs(x) > eps(x) * peak(x))
    return jnp.where(has_size, jnp.abs(x), guess)


def within_box(size: Array, box: Box | None) -> Array:
    """A guess of a size: no more than one, or than the width of the box, and never zero."""
    size = jnp.minimum(nonzero(size), 1)
    return size if box is None else jnp.minimum(size, nonzero(box.upper - box.lower))


def slopes_and_curvatures(secant: Secant, previous: Point) -> tuple[Array, Array]:
    """The length of each gradient, and of its change over a unit of the last step."""
    rows, change, room = secant.rows, secant.rows - previous.jacobian, secant.room
    if room is not None:  # a slope against a bound may be huge, and says nothing of the rest
        rows = jnp.where(room.blocks(0, -rows), 0, rows)
        change = jnp.where(room.side(0) == 0, change, 0)
    curvatures = safe_norm(change) / safe_norm(secant.displacement)
    return safe_norm(rows), jnp.where(~secant.fresh & (curvatures < jnp.inf), curvatures, 0)


def headroom(scale: Array) -> Array:
    """By how much the divisors may grow, until their reciprocals would be about to underflow."""
    return (0.5 / float(jnp.finfo(scale.dtype).tiny)) / scale


def excess(lengths: Array, weights: Array) -> Array:
    """By how much each gradient is too long beside those with weight. Near one objective's minimum,
    the round-off of the others' slopes would otherwise swamp its own."""
    limit = jnp.sum(weights * lengths) / min(eps(lengths) ** 0.5, _RESOLVED * eps(lengths))
    return jnp.where(limit > 0, jnp.clip(lengths / limit, 1, 1 / eps(lengths)), 1)
