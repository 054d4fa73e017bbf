"""Whether the weights of a critical point are unique."""

import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._descent.points import Point
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import dot, eps, nonzero, norm, while_loop

# A weighted gradient counts if it is so many times as long as the sum of all, which is zero at a
# critical point. The ratios of the weights are then right to 1%.
_CLEAR = 100


def has_unique_weights(objective: Objective, point: Point, free: Array) -> Array:
    """They are if the gradients by the free variables have rank m − 1, by Gram and Schmidt."""
    rank, count = objective.shape.m - 1, len(point.weights)
    if not 0 < rank <= point.x.size:
        return jnp.array(rank == 0)
    rows = jnp.where(free[None], point.weights[:, None] * point.jacobian, 0)
    total = dot(jnp.ones_like(point.weights), rows)
    least = _CLEAR * (norm(total) + eps(rows) * norm(rows).max())

    def eliminate(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, k, found = now
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        counts = (length := norm(row)) > least
        unit = jnp.where(counts, row / nonzero(length), 0)
        return rows - dot(rows, unit)[:, None] * unit[None], k + 1, found + counts.astype(jnp.int32)

    first = jnp.where(objective.is_inside_front(point.weights), 0, count).astype(jnp.int32)
    start = rows, first, jnp.int32(0)
    return while_loop(lambda now: (now[1] < count) & (now[2] < rank), eliminate, start)[2] == rank
