"""An iterate, and the step between two of them: what line searches and methods work with.

Apart from x itself, every vector here is in the coordinates of the metric. So a method that is
written as in the paper is, in the user's variables, its own preconditioned form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import dot, eps, nonzero, norm


class Point(NamedTuple):
    """An iterate with its subproblem solved. The objectives are cone-mapped and scaled."""

    x: Array
    values: Array
    jacobian: Array
    steepest: Array  # d_SD(x), equation (6)
    weights: Array  # the subproblem's λ
    offsets: Array | None  # how far each objective lies below the largest, when that is minimized
    room: Box | None = None  # the bounds on a step
    hard: Array | None = None  # rows that must stay below zero; their offsets are their values

    def slopes(self, direction: Array) -> Array:
        return dot(self.jacobian, direction)

    def slope(self, direction: Array) -> Array:
        """D(x, d). With hard rows, it counts their violation at its price."""
        slopes = self.slopes(direction)
        if self.hard is not None:
            return self._goal_slope(slopes) + self.price(direction) * self.growth(slopes)
        return jnp.max(slopes if self.offsets is None else slopes + self.offsets)

    @property
    def goal_weights(self) -> Array:
        return self.weights if self.hard is None else jnp.where(self.hard, 0, self.weights)

    def violation(self, rises: Array) -> Array:
        """The largest hard row above zero, once the rows have risen by this much."""
        assert self.hard is not None and self.offsets is not None
        return jnp.max(jnp.where(self.hard, jnp.maximum(self.offsets + rises, 0), 0))

    def growth(self, rises: Array) -> Array:
        """Of the violation. The subproblem meets its rows only up to rounding."""
        slack = 16 * eps(rises) * jnp.sum(self.goal_weights * norm(self.jacobian))
        return jnp.maximum(self.violation(rises) - slack, 0) - self.violation(jnp.zeros_like(rises))

    def price(self, direction: Array) -> Array:
        """Of the violation: above the multipliers, and enough to make this direction descend
        (Nocedal and Wright, Numerical Optimization, 2006, equation 18.36)."""
        slopes = self.slopes(direction)
        mended = -self.growth(slopes)
        needed = jnp.where(mended > 0, self._goal_slope(slopes) / nonzero(mended), 0)
        least = jnp.sum(self.goal_weights * norm(self.jacobian)) / 4
        return 2 * jnp.maximum(
            jnp.sum(self.weights - self.goal_weights), jnp.maximum(needed, least)
        )

    def _goal_slope(self, slopes: Array) -> Array:
        assert self.hard is not None and self.offsets is not None
        return jnp.max(jnp.where(self.hard, -jnp.inf, slopes + self.offsets))


def below_largest(values: Array, noise: Array, counts: Array | bool = True) -> Array:
    """How far each value lies below the largest that counts. Within rounding, it ties with it.

    Any other gets its whole distance: steps aimed at the edge of a tie would shrink to nothing.
    """
    sure = jnp.where(counts, values - noise, -jnp.inf)
    top = jnp.max(jnp.where(sure == jnp.max(sure), values, -jnp.inf))
    return jnp.where(values + noise >= jnp.max(sure), 0, values - top)


class Move(NamedTuple):
    """The step that led to an iterate. Both points are in the same scaling."""

    point: Point
    previous: Point
    direction: Array  # the direction that was followed from `previous`
    step_size: Array
    fresh: Array  # no step led here in this metric: this is the start, or a restart
    rescale: Array  # what the previous rows were multiplied by, to bring them to this scaling
    displacement: Array

    @property
    def jacobian_change(self) -> Array:
        return self.point.jacobian - self.previous.jacobian
