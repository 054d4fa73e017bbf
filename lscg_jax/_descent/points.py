"""An iterate, and the step between two of them: what line searches and methods work with.

Apart from x itself, every vector here is in the coordinates of the preconditioner. So a method that
is written as in the paper is, in the user's variables, its own preconditioned form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import dot


class Point(NamedTuple):
    """An iterate with its subproblem solved. The objectives are cone-mapped and scaled."""

    x: Array
    values: Array
    jacobian: Array
    steepest: Array  # d_SD(x), equation (6)
    weights: Array  # the subproblem's λ
    offsets: Array | None  # how far each objective lies below the largest, when that is minimized
    room: Box | None = None  # the bounds on a step

    def slopes(self, direction: Array) -> Array:
        return dot(self.jacobian, direction)

    def slope(self, direction: Array) -> Array:
        """D(x, d)."""
        slopes = self.slopes(direction)
        return jnp.max(slopes if self.offsets is None else slopes + self.offsets)


def below_largest(values: Array, noise: Array) -> Array:
    """How far each value lies below the largest. Within round-off, it ties with it.

    Any other gets its whole distance: steps aimed at the edge of a tie would shrink to nothing.
    """
    sure = values - noise
    top = jnp.max(jnp.where(sure == jnp.max(sure), values, -jnp.inf))
    return jnp.where(values + noise >= jnp.max(sure), 0, values - top)


class Move(NamedTuple):
    """The step that led to an iterate. Both points are in the same scaling."""

    point: Point
    previous: Point
    direction: Array  # the direction that was followed from `previous`
    step_size: Array
    fresh: Array  # no step led here in this preconditioner: this is the start, or a restart
    rescale: Array  # what the previous rows were multiplied by, to bring them to this scaling
    displacement: Array

    @property
    def jacobian_change(self) -> Array:
        return self.point.jacobian - self.previous.jacobian
