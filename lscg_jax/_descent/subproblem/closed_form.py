"""The dual problem for up to three rows, in closed form.

Near a solution d is a small difference of long rows, so its rounding error can exceed the slopes
J·d. Each formula is therefore applied twice: the second pass works on the small d, and removes the
error that the first left along the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._runtime.arrays import cond, dot, eps, nonzero, row_sums, select, while_loop

_ROUND_OFFS = 4  # of an edge: a triangle that is no higher is a segment


def one_row(rows: Array, offsets: Array | None, guess: Array | None) -> tuple[Array, Array]:
    return -rows[0], jnp.ones(1, rows.dtype)


def two_rows(rows: Array, offsets: Array | None, guess: Array | None) -> tuple[Array, Array]:
    gap = 0.0 if offsets is None else offsets[1] - offsets[0]
    direction, first, second = _segment(rows[0], rows[1], gap)
    return direction, jnp.stack([first, second])


class _Candidate(NamedTuple):
    direction: Array
    weights: Array
    gap: Array  # the duality gap, which tells candidates apart more sharply than the flat dual does


def three_rows(rows: Array, offsets: Array | None, guess: Array | None) -> tuple[Array, Array]:
    """Try the triangle's edge that the guess favours, then its inside, then the other edges."""
    offsets = jnp.zeros(3, rows.dtype) if offsets is None else offsets
    index = jnp.arange(3, dtype=jnp.int32)
    lengths = row_sums(rows * rows)
    least_likely = jnp.argmax(lengths) if guess is None else jnp.argmin(guess)

    def inside() -> _Candidate:
        base = jnp.argmin(lengths).astype(jnp.int32)  # from the shortest row, for accuracy
        order = [base, (base + 1) % 3, (base + 2) % 3]
        direction, shares = _plane([rows[k] for k in order], [offsets[k] for k in order])
        weights = jnp.where(
            index == base, shares[0], jnp.where(index == order[1], shares[1], shares[2])
        )
        return _Candidate(
            direction, weights, jnp.where(jnp.all(weights >= 0), 0, jnp.inf).astype(rows.dtype)
        )

    def try_edge(carry: tuple[_Candidate, Array]) -> tuple[_Candidate, Array]:
        best, tried = carry
        out, a, b = ((least_likely.astype(jnp.int32) + tried + k) % 3 for k in range(3))
        direction, first, second = _segment(rows[a], rows[b], offsets[b] - offsets[a])
        weights = jnp.where(index == a, first, jnp.where(index == b, second, 0))
        levels = offsets + dot(rows, direction)
        edge = _Candidate(direction, weights, levels[out] - jnp.sum(weights * levels))
        best = select(edge.gap >= best.gap, best, edge)

        def or_inside() -> _Candidate:
            candidate = inside()
            return select(candidate.gap == 0, candidate, best)

        return cond((tried == 0) & (edge.gap > 0), or_inside, lambda: best), tried + 1

    none = _Candidate(rows[0], lengths, jnp.full_like(lengths[0], jnp.inf))
    best, _ = while_loop(lambda c: (c[0].gap > 0) & (c[1] < 3), try_edge, (none, jnp.int32(0)))
    return best.direction, best.weights


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _segment(a: Array, b: Array, gap: Array | float) -> tuple[Array, Array, Array]:
    """The direction and both weights for the rows a and b, whose offsets differ by `gap`."""
    edge = b - a
    length = _inner(edge, edge)
    # Measuring from the nearer end keeps the small weight of a very long row accurate.
    toward_b, toward_a = gap - _inner(a, edge), _inner(b, edge) - gap
    from_b = toward_a < toward_b
    base = jnp.where(from_b, b, a)
    share = jnp.maximum(jnp.minimum(toward_a, toward_b), 0) / nonzero(length)
    direction = -base - jnp.where(from_b, -share, share) * edge
    error = jnp.where(share > 0, (gap + _inner(direction, edge)) / nonzero(length), 0)
    direction = direction - error * edge
    return direction, *select(from_b, (share, 1 - share), (1 - share, share))


def _plane(rows: list[Array], offsets: list[Array]) -> tuple[Array, list[Array]]:
    """The solution without the signs on the weights, by Gram-Schmidt on two edges."""
    first, second = rows[1] - rows[0], rows[2] - rows[0]
    first_length = nonzero(_inner(first, first))
    normal, along = second, jnp.zeros((), first.dtype)
    for _ in range(2):
        part = _inner(normal, first) / first_length
        normal, along = normal - part * first, along + part
    normal_length = _inner(normal, normal)
    flat = normal_length <= (_ROUND_OFFS * eps(first)) ** 2 * _inner(second, second)
    first_gap = offsets[1] - offsets[0]
    normal_gap = offsets[2] - offsets[0] - along * first_gap

    direction, p, q = -rows[0], jnp.zeros_like(along), jnp.zeros_like(along)
    for _ in range(2):
        dp = (first_gap + _inner(direction, first)) / first_length
        dq = (normal_gap + _inner(direction, normal)) / nonzero(normal_length)
        direction, p, q = direction - dp * first - dq * normal, p + dp, q + dq
    p = p - q * along
    return direction, [jnp.where(flat, -1, 1 - p - q), p, q]
