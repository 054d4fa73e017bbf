"""What the last second-order test has found, and where that still holds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto import optimality
from lscg_jax._descent.auto.optimality import Optimality, Sizes, Tolerances
from lscg_jax._descent.states import Iterate
from lscg_jax._runtime.arrays import absolute_dot, as_precise, eps

_ALIKE = 4  # weights within this factor of the test's give curvatures within it, too
# A value is zero if it is within so many negligible gains, and this share of what it first was.
_ZERO_GAINS, _ZERO_SHARE = 10, 1e-8
_ZERO_STEPS = 4  # of `xtol`, which is as long as a step within the `MARGIN`


class Curvature(NamedTuple):
    """It goes with a preconditioner in which Σ weightsᵢ·Fᵢ has a curvature of one."""

    weights: Array  # on the objectives as they are before any scaling
    free: Array  # the variables that no bound held
    measured: Array  # those of them on which the objectives with weight depend
    flatness: Array  # how much lower the curvature is in some direction, as far as was seen
    coarse: Array  # the differences were too long to tell more than whether the values are zero
    exists: Array
    own: Array  # this solve has measured it, and not a neighbour
    trusted: Array  # it may confirm a success

    @classmethod
    def blank(cls, x: Array, n_objectives: int) -> "Curvature":
        every, no = jnp.ones(x.size, bool), jnp.array(False)
        return cls(
            jnp.zeros(n_objectives, x.dtype), every, every, jnp.ones((), x.dtype), no, no, no, no
        )

    def holds(
        self, here: Iterate, found: Optimality, sizes: Sizes, first: Array, tolerances: Tolerances
    ) -> Array:
        """Whether the differences span what their weighted sum has left to gain, in all the
        variables that are free now. `first` is the size of the values at the start."""
        point, gain, negligible = here.point, found.gain, found.negligible
        weights, pull, values = point.weights, point.steepest, sizes.values / here.scale
        if len(weights) > 1:
            own = self.weights * here.scale
            alike = jnp.all((own <= _ALIKE * weights) & (weights <= _ALIKE * own))
            weights = jnp.where(alike, weights, own)
            pull = optimality.projected(point, weights)[0]
            gain = self.flatness * optimality.gain_of(point, weights, pull)
            negligible = tolerances.ftol * optimality.size_of_values(weights, values, found.lengths)
            negligible += found.round_off + found.short_step
        # Strictly, as a gain and its bound may both have underflowed.
        spanned = (gain < tolerances.span * negligible) & (negligible < jnp.inf)
        spanned |= jnp.all(pull == 0) & (gain == 0)

        zero = jnp.minimum(
            _ZERO_GAINS * negligible, _ZERO_SHARE * jnp.sum(weights * first / here.scale)
        )
        if len(weights) > 1 and as_precise(point.x, False, True):
            # After a long fall in float32, more than a negligible gain may be far from zero. But a
            # value that has fallen to the square of the round-off is zero, however flat it is.
            fallen = eps(point.x) ** 2 * jnp.sum(weights * first / here.scale)
            zero = jnp.maximum(jnp.minimum(zero, negligible), fallen)
        elif as_precise(point.x, False, True):
            # Round-off may cost so much in float32 that a value which is far from zero would pass.
            # A true zero is within a short step, even by its slope alone.
            reach = _ZERO_STEPS * tolerances.xtol * absolute_dot(here.gradients, sizes.variables)
            zero = jnp.minimum(zero, jnp.sum(weights * (reach + sizes.underflow) / here.scale))
        resolved = ~self.coarse | (jnp.sum(weights * values) <= zero)
        if point.room is not None:
            resolved &= jnp.all(self.free | (point.steepest == 0))
        return spanned & resolved
