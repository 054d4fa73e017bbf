"""The dual problem for up to three rows, in closed form.

Near a solution d is a small difference of long rows, so its rounding error can exceed the slopes
J·d. Each formula is therefore applied twice: the second pass works on the small d, and removes the
error that the first left along the rows.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._arrays import eps, nonzero, select


def one_row(rows: Array, offsets: Array | None) -> tuple[Array, Array]:
    return -rows[0], jnp.ones(1, rows.dtype)


def two_rows(rows: Array, offsets: Array | None) -> tuple[Array, Array]:
    gap = 0.0 if offsets is None else offsets[1] - offsets[0]
    direction, first, second = _segment(rows[0], rows[1], gap)
    return direction, jnp.stack([first, second])


def three_rows(rows: Array, offsets: Array | None) -> tuple[Array, Array]:
    """Start from the shortest row: the answer lies on an edge, or inside the triangle."""
    offsets = jnp.zeros(3, rows.dtype) if offsets is None else offsets
    order = (jnp.argmin(_inner(rows, rows)).astype(jnp.int32) + jnp.arange(3, dtype=jnp.int32)) % 3
    rows, offsets = rows[order], offsets[order]
    following = jnp.roll(rows, -1, axis=0)
    on_edges, first, second = _segment(rows, following, jnp.roll(offsets, -1) - offsets)
    identity = jnp.eye(3, dtype=rows.dtype)
    edge_weights = first[:, None] * identity + second[:, None] * jnp.roll(identity, -1, axis=0)
    inside, inside_weights = _plane(rows, offsets)

    directions = jnp.concatenate([on_edges, inside[None]])
    weights = jnp.concatenate([edge_weights, inside_weights[None]])
    # The duality gap tells the candidates apart more sharply than the flat dual objective does.
    levels = offsets + _inner(directions[:, None], rows)
    gaps = jnp.max(levels, axis=1) - _inner(weights, levels)
    best = jnp.argmin(jnp.where(jnp.all(weights >= 0, axis=1), gaps, jnp.inf))
    return directions[best], jnp.sum(weights[best] * (order == jnp.arange(3)[:, None]), axis=1)


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1)


def _segment(a: Array, b: Array, gap: Array | float) -> tuple[Array, Array, Array]:
    """The direction and both weights for the rows a and b, whose offsets differ by `gap`."""
    edge = b - a
    length = _inner(edge, edge)
    # Measuring from the nearer end keeps the small weight of a very long row accurate.
    toward_b, toward_a = gap - _inner(a, edge), _inner(b, edge) - gap
    from_b = toward_a < toward_b
    base = jnp.where(from_b[..., None], b, a)
    share = jnp.maximum(jnp.minimum(toward_a, toward_b), 0) / nonzero(length)
    direction = -base - jnp.where(from_b, -share, share)[..., None] * edge
    error = jnp.where(share > 0, (gap + _inner(direction, edge)) / nonzero(length), 0)
    direction = direction - error[..., None] * edge
    return direction, *select(from_b, (share, 1 - share), (1 - share, share))


def _plane(rows: Array, offsets: Array) -> tuple[Array, Array]:
    """The solution without the signs on the weights, by Gram-Schmidt on two edges."""
    first, second = rows[1] - rows[0], rows[2] - rows[0]
    first_length = nonzero(_inner(first, first))
    normal, along = second, jnp.zeros((), rows.dtype)
    for _ in range(2):
        part = _inner(normal, first) / first_length
        normal, along = normal - part * first, along + part
    normal_length = _inner(normal, normal)
    flat = normal_length <= (4 * eps(rows)) ** 2 * _inner(second, second)
    first_gap = offsets[1] - offsets[0]
    normal_gap = offsets[2] - offsets[0] - along * first_gap

    direction, p, q = -rows[0], jnp.zeros((), rows.dtype), jnp.zeros((), rows.dtype)
    for _ in range(2):
        dp = (first_gap + _inner(direction, first)) / first_length
        dq = (normal_gap + _inner(direction, normal)) / nonzero(normal_length)
        direction, p, q = direction - dp * first - dq * normal, p + dp, q + dq
    p = p - q * along
    return direction, jnp.where(flat, -1, jnp.stack([1 - p - q, p, q]))
