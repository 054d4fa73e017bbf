"""An iterate, and the step between two of them: what line searches and methods work with."""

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

    def slopes(self, direction: Array) -> Array:
        return dot(self.jacobian, direction)

    def slope(self, direction: Array) -> Array:
        """D(x, d)."""
        slopes = self.slopes(direction)
        return jnp.max(slopes if self.offsets is None else slopes + self.offsets)


class Move(NamedTuple):
    """The step that led to an iterate. Both points are in the same scaling."""

    point: Point
    previous: Point
    direction: Array  # the direction that was followed from `previous`
    step_size: Array
    fresh: Array  # no step led here: this is the start, or a restart after a failed search
    rescale: Array  # what the previous rows were multiplied by, to bring them to this scaling
    box: Box | None

    @property
    def displacement(self) -> Array:
        return self.point.x - self.previous.x

    @property
    def jacobian_change(self) -> Array:
        return self.point.jacobian - self.previous.jacobian
