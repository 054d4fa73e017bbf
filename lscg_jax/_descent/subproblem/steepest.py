"""The steepest direction, with or without bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.subproblem.bounded import solve_bounded
from lscg_jax._descent.subproblem.simplex import solve_unbounded
from lscg_jax._problem.cone import Cone, checked_cone, dual_rows
from lscg_jax._runtime.arrays import dot

_MOST_EXPONENT = 30  # of two, in a scaled row, so that products of four fit float32


class SteepestDirection(NamedTuple):
    """The solution of the subproblem.

    Attributes:
        direction: d_SD of equation (6). It equals `-weights @ jacobian`.
        theta: θ of equation (7), which is −‖d_SD‖²/2. It is zero at critical points only.
        weights: one for each objective. They are convex; with a cone, they are a convex
            combination of the rows of `cone.dual`.
    """

    direction: Array
    theta: Array
    weights: Array


def solve(
    rows: Array, offsets: Array | None, guess: Array, room: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The direction, between the bounds `room` if there are any, and its convex weights."""
    if room is None:
        return solve_unbounded(rows, offsets, guess)
    return solve_bounded(rows, offsets, guess, *room)


def steepest_direction(jacobian: Any, cone: Cone | None = None) -> SteepestDirection:
    """The steepest descent direction of an m × n Jacobian: argmin maxᵢ (J·d)ᵢ + ‖d‖²/2.

    The dual problem on the simplex is solved exactly: in closed form for m ≤ 3, and by an
    active-set method above that. A Jacobian that is not finite gives NaN.

    Example:
        >>> steepest_direction([[1.0, 0.0], [0.0, 1.0]]).direction.tolist()
        [-0.5, -0.5]
    """
    jacobian = jnp.asarray(jacobian)
    if jacobian.ndim != 2 or jacobian.size == 0 or jnp.iscomplexobj(jacobian):
        raise ValueError(
            f"`jacobian` has shape {jacobian.shape} and dtype {jacobian.dtype}; give a real "
            "matrix with one row for each objective and one column for each variable."
        )
    floating = jnp.issubdtype(jacobian.dtype, jnp.floating)
    if not floating or jacobian.dtype.itemsize < 4:
        jacobian = jacobian.astype(jnp.float32 if floating else float)
    dual = dual_rows(checked_cone(cone), len(jacobian), jacobian.dtype)
    return _steepest_direction(jacobian, dual)


@jax.jit
def _steepest_direction(jacobian: Array, dual: Array | None) -> SteepestDirection:
    rows = jacobian if dual is None else dot(dual, jacobian)
    # Centre the rows' sizes on one, by a power of two, so that their squares stay in range.
    peaks = jnp.max(jnp.abs(rows), axis=1)
    largest = jnp.max(peaks)
    smallest = jnp.min(jnp.where(peaks > 0, peaks, largest))
    top = jnp.frexp(largest)[1]
    exponent = jnp.maximum((top + jnp.frexp(smallest)[1]) // 2, top - _MOST_EXPONENT)
    direction, weights = solve_unbounded(jnp.ldexp(rows, -exponent))
    finite = jnp.all(jnp.isfinite(rows))
    direction = jnp.where(finite, jnp.ldexp(direction, exponent), jnp.nan)
    weights = jnp.where(finite, weights if dual is None else dot(weights, dual), jnp.nan)
    return SteepestDirection(direction, -jnp.sum(direction * direction) / 2, weights)
