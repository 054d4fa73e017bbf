"""Steepest descent on rows scaled by curvature (Chen, Tang and Yang, arXiv 2204.08616)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import subproblem
from lscg_jax._descent.method import Turn
from lscg_jax._descent.points import Move
from lscg_jax._runtime.arrays import dot, nonzero, norm

_MAX_GROWTH = 100  # of the step's length, from one iteration to the next


def curvatures(move: Move) -> Array:
    """Each objective's curvature along the last step s: s·y/‖s‖² if positive, else ‖y‖/‖s‖."""
    length = nonzero(norm(move.displacement))
    along = dot(move.jacobian_change, move.displacement / length)
    curvature = jnp.where(along > 0, along, norm(move.jacobian_change))
    curvature = jnp.maximum(curvature, norm(move.point.steepest) / _MAX_GROWTH)
    return jnp.where(move.fresh, 1, nonzero(curvature / length))


@dataclasses.dataclass(frozen=True)
class BarzilaiBorwein:
    subproblems = 1

    def init(self, x: Array) -> None:
        return None

    def __call__(self, move: Move, memory: None) -> Turn:
        point = move.point
        rows = point.jacobian / curvatures(move)[:, None]
        direction, _ = subproblem.solve(rows, None, point.weights, point.room)
        direction = jnp.where(point.slope(direction) < 0, direction, point.steepest)
        return Turn(direction, jnp.zeros_like(move.step_size), jnp.array(True), None)
