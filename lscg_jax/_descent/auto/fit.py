"""One objective of few variables. That is most often a fit, where only one minimum will do."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.policy import Auto
from lscg_jax._descent.line_search import Line, Wolfe
from lscg_jax._descent.states import Evaluation, State
from lscg_jax._runtime.arrays import eps, nonzero, peak

_STRIDE = 0.3  # of each variable's size, and of the value: no step at once changes a sign


class Fit(Auto):
    def with_first_scales(self, state: State, found: Evaluation) -> State:
        """Each variable's scale factor is its size, or the distance over which its slope would use
        up the value, if that is less."""
        state = super().with_first_scales(state, found)
        distance = jnp.abs(self.task.objective.ordered(found.fun)[0] / found.gradients[0])
        scales = state.policy.typical
        nearer = (distance < scales) & (distance > eps(found.x) * scales)
        return state._replace(
            preconditioner=state.preconditioner._replace(scales=jnp.where(nearer, distance, scales))
        )

    def bounded(self, state: State, line: Line) -> Line:
        """A long jump may land on a plateau, which the Wolfe conditions would accept."""
        if isinstance(self.search, Wolfe):  # the others cannot lengthen a step
            here = state.iterate
            sizes = jnp.maximum(jnp.abs(here.point.x), state.policy.typical)
            stride = 1 / nonzero(peak(here.step / sizes))
            by_value = jnp.abs(here.point.values[0] / line.slope)
            guessed = ~state.policy.curvature.exists & (by_value > 0)
            stride = jnp.where(guessed, jnp.minimum(stride, by_value), stride)
            line = line._replace(stride=_STRIDE * stride)
        return super().bounded(state, line)

    def falls(self, state: State) -> Array:
        """The residual of a fit matters however small it is."""
        return jnp.zeros_like(state.iterate.noise)
