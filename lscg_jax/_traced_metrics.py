"""The metrics of a front in JAX, with fixed shapes. A row that is not finite is no point.

Memory grows in proportion to the points. With more than two objectives, time grows as their square.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime.arrays import by_blocks


def nondominated(points: Array) -> Array:
    finite, (count, m) = jnp.isfinite(points).all(axis=1), points.shape
    columns = tuple(jnp.where(finite[None], lax.stop_gradient(_floats(points)).T, jnp.inf))
    rows = jnp.arange(count, dtype=jnp.int32)
    if m == 2:  # in order of the first objective, a point must be the best so far in the second
        _, second, order = lax.sort((*columns, rows), num_keys=2)
        best = jnp.pad(lax.cummin(second), (1, 0), constant_values=jnp.inf)[:-1]
        return finite.at[order].set(second < best, unique_indices=True)

    def is_dominated(row: Array) -> Array:
        no_worse, better = jnp.array(True), rows < row
        for column in columns:
            no_worse, better = no_worse & (column <= column[row]), better | (column < column[row])
        return jnp.any(no_worse & better)

    return finite & ~by_blocks(is_dominated, rows, max(count, 1))


def hypervolume(points: Array, corner: Any) -> Array:
    """The volume is cut into slices along the third objective, and each area into strips."""
    points, m = _floats(points), points.shape[1]
    corner = jnp.asarray(corner, points.dtype)
    if m > 3:
        raise ValueError(f"`front` has {m} objectives; on traced values the limit is three.")
    if corner.shape not in ((), (m,)):
        raise ValueError(
            f"`reference_point` has shape {corner.shape}; give one value per objective."
        )
    inside = nondominated(points) & (points < corner.reshape(1, -1)).all(axis=1)
    sides = jnp.where(inside[:, None], corner.reshape(1, -1) - points, 0)
    sides = jnp.pad(sides, ((0, 0), (0, max(2 - m, 0))), constant_values=1)
    sides = sides[jnp.argsort(-sides[:, 0])]

    def area(heights: Array) -> Array:
        return jnp.sum(sides[:, 0] * jnp.diff(heights, prepend=0))

    if m < 3:  # the points inside come first, each higher than the one before
        return area(sides[:, 1])
    order = jnp.argsort(-sides[:, 2])
    ranks, depths = jnp.argsort(order), -jnp.diff(sides[order, 2], append=0)

    @jax.checkpoint
    def slice_area(rank: Array) -> Array:
        heights = jnp.where(ranks <= rank, sides[:, 1], 0)
        is_record = heights == lax.cummax(lax.stop_gradient(heights))
        return area(heights[lax.cummax(jnp.where(is_record, jnp.arange(len(heights)), 0))])

    return jnp.sum(depths * by_blocks(slice_area, jnp.arange(len(sides)), len(sides)))


def igd(points: Array, targets: Array, plus: bool) -> Array:
    if points.shape[1] != targets.shape[1]:
        raise ValueError(
            f"`front` has {points.shape[1]} objectives; its reference has {targets.shape[1]}."
        )
    points = _floats(points)
    targets = targets.astype(points.dtype)
    exists, counts = (jnp.isfinite(rows).all(axis=1) for rows in (points, targets))
    points, targets = jnp.where(exists[:, None], points, 0), jnp.where(counts[:, None], targets, 0)

    def squares(offsets: Array) -> Array:
        return jnp.sum((jnp.maximum(offsets, 0) if plus else offsets) ** 2, axis=1)

    def nearest(target: Array) -> Array:
        offsets = lax.stop_gradient(points) - target[None]
        return jnp.argmin(jnp.where(exists, squares(offsets), jnp.inf))

    least = squares(points[by_blocks(nearest, lax.stop_gradient(targets), points.size)] - targets)
    distances = jnp.where(least > 0, jnp.sqrt(jnp.where(least > 0, least, 1)), 0)
    return jnp.where(exists.any(), jnp.mean(distances, where=counts), jnp.inf)


def _floats(points: Array) -> Array:
    return points if jnp.issubdtype(points.dtype, jnp.floating) else points.astype(float)
