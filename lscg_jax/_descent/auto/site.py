"""The iterate under test: which sum of the objectives is measured, and in which variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.optimality import LENIENCY, Optimality, Sizes, Tolerances
from lscg_jax._descent.preconditioner import Dense, Diagonal
from lscg_jax._descent.states import Iterate
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import as_precise, dot, eps, nonzero

_SHOWN = 1e-3  # of the values
_LEAST_WEIGHTS = 0.25  # together, at most, so that the sum stays close to the subproblem's


class Site(NamedTuple):
    """In the user's units. The weights hold the scaling."""

    x: Array
    rows: Array  # the Jacobian, with zeros for the variables that are not free
    weights: Array
    gradient: Array  # of the weighted sum
    free: Array
    sizes: Sizes
    noise: Array
    short_step: Array  # as in `Optimality`
    box: Box | None
    tolerances: Tolerances
    spanned: Array | float = jnp.inf  # the largest gain at which this test could confirm anything
    enough: Array | float = 0  # on a front, a gain that does not matter
    spent: Array | bool = False  # and whether the test must end now

    @property
    def value(self) -> Array:
        return jnp.sum(self.weights * self.sizes.values)

    @property
    def negligible(self) -> Array:
        """A gain that is so along any direction."""
        underflow = jnp.sum(self.weights * self.sizes.underflow)
        return self.tolerances.ftol * self.value + self.short_step + underflow


def site_at(
    here: Iterate,
    preconditioner: Diagonal | Dense,
    found: Optimality,
    sizes: Sizes,
    box: Box | None,
    routine: Array,
    tolerances: Tolerances,
    span: Array | float,
) -> Site:
    x, rows, weights = here.point.x, here.gradients, here.point.weights
    if len(weights) > 1 and here.point.offsets is None:
        weights = jnp.where(routine, _for_descent(weights, found), _for_proof(weights, found))
    weights, free = weights / here.scale, jnp.ones(x.shape, bool)
    if box is not None:  # a variable that is hardly pressed against its bound may soon leave it
        pull, margin = -dot(weights, rows), eps(x) ** 0.5 * dot(weights, jnp.abs(rows))
        free = ~(box.blocks(x, pull) & (jnp.abs(pull) >= margin))
        if isinstance(preconditioner, Dense):
            free |= preconditioner.coupled
        rows = jnp.where(free, rows, 0)
    gradient = dot(weights, rows)
    if as_precise(x, False, True):
        # Truncated CG measures the gain of one gradient. Later steps may shrink that gradient and
        # yet leave most of the gain, in a flat direction. In float32 the round-off of x may be so
        # costly that a gain within the span would show in the values, unless those are zero.
        value = jnp.sum(weights * sizes.values)
        unseen = jnp.minimum(jnp.maximum(_SHOWN * value, found.round_off) / found.negligible, span)
        unseen = jnp.where(value <= LENIENCY * found.negligible, LENIENCY, unseen)
        span = jnp.where(span > tolerances.span, span, unseen)
    return Site(
        x,
        rows,
        weights,
        gradient,
        free,
        sizes,
        here.noise * here.scale,
        found.short_step,
        box,
        tolerances,
        span * found.negligible,
    )


def _for_descent(weights: Array, found: Optimality) -> Array:
    """Every objective's curvature counts as far as it may cut a step short."""
    share = jnp.minimum(jnp.sqrt(2 * found.gain) / nonzero(found.lengths), 1)
    return jnp.maximum(weights, share * (_LEAST_WEIGHTS / len(weights)))


def _for_proof(weights: Array, found: Optimality) -> Array:
    """Any weights will do. At one objective's minimum, those of the others are only round-off."""
    alone = (weights > 1 / 2) & (found.lengths**2 / 2 <= found.round_off + found.short_step)
    return jnp.where(jnp.any(alone), alone.astype(weights.dtype), weights)
