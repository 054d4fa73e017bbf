"""Conjugate gradients on the condensed system, one product with the Hessian for each trial.

The preconditioner is the system itself with a diagonal in place of the Hessian (Keller, Gould and
Wathen, SIAM J. Matrix Anal. Appl. 21(4), 2000). It holds the barriers and the constraints exactly,
so their large terms never enter a recurrence.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.linear.dense import factored
from lscg_jax._newton.linear.system import Step, System, hardness, least_softness
from lscg_jax._runtime.arrays import as_precise, dot, eps, in_float64, inner, nonzero, select

_MOST_PRODUCTS = 1000
_ROUGH = 1e-3  # the squared residual that is left while the solve is far from its end
_LEAST_DIAGONAL = 1e-2  # of a variable's size, for where the Hessian has no curvature
IDLE, FIRST = -1, 0
ONE_STEP, ROUGH, SHARP = range(3)  # how far to solve. The first is the preconditioner's own step


class Inner(NamedTuple):
    """Steps have the variables first, and then the multipliers."""

    step: Array
    residual: Array
    direction: Array
    image: Array  # of the direction, under the preconditioner
    square: Array
    first_square: Array
    products: Array


def blank(x: Array, rows: Array) -> Inner:
    vector, zero = jnp.append(x, x[0]), x[0]
    step = jnp.append(vector, rows)
    return Inner(step, vector, step, vector, zero, zero, jnp.int32(IDLE))


def advance(
    system: System, delta_w: Array, now: Inner, product: Array, effort: Array
) -> tuple[Inner, Step]:
    """Take in the product with the last direction. The first is the preconditioner's own step."""
    assert isinstance(system.hessian, Array)
    n, idle, first = len(system.pull), now.products == IDLE, now.products == FIRST
    stand_in = jnp.append(system.hessian, 0) + jnp.minimum(
        _LEAST_DIAGONAL * system.sizes, system.diagonal + eps(product) ** 0.5 * system.sizes
    )
    direction = now.direction[:n]
    beyond = jnp.append(product, 0) - stand_in * direction
    curvature = jnp.sum(direction * (now.image + beyond))
    length = jnp.where(first, 1, now.square / nonzero(curvature))
    residual = jnp.where(first, -beyond, now.residual - length * (now.image + beyond))
    step = jnp.where(first, 0, now.step) + length * now.direction

    given = system._replace(
        diagonal=system.diagonal + delta_w * system.delta_scales + stand_in,
        pull=jnp.where(idle, system.pull, residual),
        weights=jnp.where(idle, system.weights, 0),
        residuals=jnp.where(idle, system.residuals, 0),
    )
    least = least_softness(delta_w.dtype)
    solved, square = in_float64(lambda given: _precondition(given, least), given)
    beta = jnp.where(idle | first, 0, square / nonzero(now.square))
    reference = jnp.where(idle | first, square, now.first_square)
    reference = jnp.where(first, jnp.maximum(square, now.square), reference)

    definite, sharp = idle | first | (curvature > 0), effort == SHARP
    wanted = jnp.where(sharp, as_precise(square, 1e-10, 1e-7), _ROUGH)
    accurate = ~(square > wanted * reference)
    done = ~idle & (accurate | ~definite | (effort == ONE_STEP) | (now.products >= _MOST_PRODUCTS))
    following = solved + beta * now.direction, residual + beta * now.image
    inner = Inner(step, residual, *following, square, reference, now.products + 1)
    lacking = delta_w - curvature / nonzero(jnp.sum(system.delta_scales * direction**2))
    # What is left of the residual along the rows belongs to the multipliers.
    found = Step(
        step[:n], step[n:], definite, done, accurate & sharp, jnp.where(definite, 0, lacking)
    )
    return select(done, inner._replace(products=jnp.int32(IDLE)), inner), found


def _precondition(system: System, least: float) -> tuple[Array, ...]:
    """By the Schur complement of the few rows. Also the square of the step in that matrix."""
    assert isinstance(system.rows, Array)
    rows = jnp.concatenate([system.rows, -system.epigraph[:, None]], axis=1)
    pull = system.pull - dot(system.weights, rows)
    hard = hardness(system, dot(rows * rows, 1 / system.diagonal), least**1.5, jnp)
    rows = jnp.where(hard[:, None] > 0, rows, 0)
    softness = 1 / nonzero(hard)
    inverse, _ = factored(inner(rows / system.diagonal[None], rows) + jnp.diag(softness))
    y = inverse(jnp.where(hard > 0, dot(rows, pull / system.diagonal) - system.residuals, 0))
    v = (pull - dot(y, rows)) / system.diagonal
    return jnp.append(v, y), jnp.sum(system.diagonal * v * v) + jnp.sum(softness * y * y)
