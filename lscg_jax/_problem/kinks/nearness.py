"""The test of whether a point is on a kink, which both engines use."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._runtime.arrays import as_precise

SECANT = 1e-2  # of the variables' sizes: the step over which other scales are measured


def met_share(like: Array) -> float:
    """An abs term whose argument is within this share of its scale counts as being at its kink."""
    return as_precise(like, 1e-5, 1e-3)


def is_near(arguments: Array, scales: Array, share: Array | float) -> Array:
    """Whether the argument of some abs term is within this share of its scale."""
    return jnp.any((jnp.abs(arguments) <= share * scales) & (scales > 0) & (scales < jnp.inf))


def copy_agrees(errors: Array, sizes: Array, eps: float) -> Array:
    """Whether the smoothed copy, at a smoothing parameter of zero, has the function's own values.
    If it does not, the copy is wrong there, and its kinks are ignored."""
    return ~jnp.any(jnp.abs(errors) > eps**0.5 * sizes)
