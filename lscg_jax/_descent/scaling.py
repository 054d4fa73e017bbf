"""What each objective is divided by.

"paper" and "none" fix that at the start. "auto" divides each objective by its curvature along the
last step, plus its slope over the size of x. That makes d_SD about as long as a Newton step.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import eps, nonzero, peak, safe_norm

SCALINGS = ("auto", "paper", "none")


def paper_divisors(rows: Array) -> Array:
    """1/γ of equation (18)."""
    return jnp.maximum(1, peak(rows))


def auto_divisors(rows: Array, change: Array, step: Array, sizes: Array, room: Box | None) -> Array:
    """The rows changed by `change` over `step`. All is in the metric's coordinates."""
    if room is not None:  # a slope against a bound may be huge, and says nothing of the rest
        rows = jnp.where(room.blocks(0, -rows), 0, rows)
        change = jnp.where(room.side(0) == 0, change, 0)
    change = jnp.where(jnp.isfinite(change) & jnp.any(step != 0), change, 0)
    return safe_norm(change) / nonzero(safe_norm(step)) + safe_norm(rows) / safe_norm(sizes)


def excess(rows: Array, weights: Array, room: Box | None) -> Array:
    """By how much each row is too long beside those with weight. Near one objective's minimum,
    the rounding of the others' slopes would otherwise swamp its own."""
    lengths = safe_norm(rows if room is None else jnp.where(room.blocks(0, -rows), 0, rows))
    limit = jnp.sum(weights * lengths) / min(eps(rows) ** 0.5, 1e4 * eps(rows))
    return jnp.where(limit > 0, jnp.clip(lengths / nonzero(limit), 1, 1 / eps(rows)), 1)


def unit_floor(size: Array) -> Array:
    """Variables below one count as of size one, unless the problem has only this size."""
    return jnp.minimum(nonzero(size), 1)


def units(x: Array, floor: Array, box: Box | None) -> Array:
    """The size of each variable, as far as x tells it."""
    if box is not None:
        floor = jnp.minimum(floor, nonzero(box.upper - box.lower))
    return jnp.maximum(jnp.abs(x), floor)
