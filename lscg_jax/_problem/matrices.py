"""A matrix that is an array, or sparse with a pattern that is known while tracing."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._runtime.arrays import dot, while_loop
from lscg_jax._runtime.xla import vary_like

_LONG = 0.05  # the share of entries from which a row is multiplied faster as an array
# Multiplications, above which a Gram matrix leaves out the rows without weight, and the rows that
# it takes at a time.
_MUCH, _BLOCK = 3e7, 128


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a matrix's entries, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    def __hash__(self) -> int:
        return hash((self.shape, len(self.rows)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    entries: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def block(self, start: int, stop: int) -> "Sparse":
        """These rows."""
        rows, columns, (_, n) = self.pattern.rows, self.pattern.columns, self.pattern.shape
        part = slice(*map(int, np.searchsorted(rows, [start, stop])))
        return Sparse(
            self.entries[part], Pattern(rows[part] - start, columns[part], (stop - start, n))
        )


Matrix: TypeAlias = Array | Sparse


def stacked(blocks: list[Sparse]) -> Sparse:
    patterns = [block.pattern for block in blocks]
    firsts = np.cumsum([0, *(pattern.shape[0] for pattern in patterns)], dtype=np.int32)
    rows = np.concatenate([p.rows + first for p, first in zip(patterns, firsts, strict=False)])
    columns = np.concatenate([pattern.columns for pattern in patterns])
    pattern = Pattern(rows, columns, (int(firsts[-1]), patterns[0].shape[1]))
    return Sparse(jnp.concatenate([block.entries for block in blocks]), pattern)


def full(array: Array) -> Sparse:
    rows, columns = np.indices(array.shape, np.int32).reshape(2, -1)
    return Sparse(array.ravel(), Pattern(rows, columns, (len(array), array.shape[1])))


def entrywise(fun: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """`fun` must keep zeros."""
    return jax.tree.map(fun, matrix)


def times(matrix: Matrix, vector: Array) -> Array:
    if not isinstance(matrix, Sparse):
        return dot(matrix, vector)
    pattern = matrix.pattern
    return jax.ops.segment_sum(
        matrix.entries * vector[pattern.columns], pattern.rows, pattern.shape[0]
    )


def transposed_times(matrix: Matrix, vector: Array) -> Array:
    if not isinstance(matrix, Sparse):
        return dot(vector, matrix)
    pattern = matrix.pattern
    return jax.ops.segment_sum(
        matrix.entries * vector[pattern.rows], pattern.columns, pattern.shape[1]
    )


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if not isinstance(matrix, Sparse):
        return matrix * factors[:, None]
    return Sparse(matrix.entries * factors[matrix.pattern.rows], matrix.pattern)


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    """A factor of zero clears its column, whatever is in it."""
    sparse = isinstance(matrix, Sparse)
    factors = factors[matrix.pattern.columns] if sparse else factors[None]  # type: ignore[union-attr]
    return entrywise(lambda entries: jnp.where(factors == 0, 0, entries * factors), matrix)


def diagonal(matrix: Matrix) -> Array:
    """A sparse matrix must list its whole diagonal. A vector stands for a diagonal matrix."""
    if isinstance(matrix, Sparse):
        return matrix.entries[_where(matrix.pattern.rows == matrix.pattern.columns)]
    if matrix.ndim == 1:
        return matrix
    return matrix.ravel()[:: len(matrix) + 1]


def as_array(matrix: Matrix) -> Array:
    if not isinstance(matrix, Sparse):
        return matrix
    pattern, entries = matrix.pattern, matrix.entries
    return jnp.zeros(pattern.shape, entries.dtype).at[pattern.rows, pattern.columns].add(entries)


def gram(matrix: Matrix, weights: Array) -> Array:
    """Aᵀ·diag(weights)·A, as an array."""
    if not isinstance(matrix, Sparse):
        if len(matrix) * matrix.shape[1] ** 2 > _MUCH:
            return _gram_of_some(matrix, weights)
        return dot(matrix.T * weights[None], matrix)
    rows, columns, (k, n) = matrix.pattern.rows, matrix.pattern.columns, matrix.pattern.shape
    counts = np.bincount(rows, minlength=k)
    long = counts > _LONG * n
    own, ranks = _where(long[rows]), np.cumsum(long, dtype=np.int32) - 1
    places = Pattern(ranks[rows[own]], columns[own], (int(long.sum()), n))
    total = gram(as_array(Sparse(matrix.entries[own], places)), weights[_where(long)])
    # In the other rows, each entry is paired with all those of its row.
    partners = np.where(long, 0, counts)[rows]
    first = np.repeat(np.arange(len(rows), dtype=np.int32), partners)
    second = np.searchsorted(rows, rows[first]) + np.arange(len(first))
    second = (second - np.searchsorted(first, first)).astype(np.int32)
    products = weights[rows[first]] * matrix.entries[first] * matrix.entries[second]
    return total.at[columns[first], columns[second]].add(products)


def _where(flags: np.ndarray) -> np.ndarray:
    """Indices are int32 throughout, as `in_float64` needs."""
    return np.flatnonzero(flags).astype(np.int32)


def _gram_of_some(matrix: Array, weights: Array) -> Array:
    """In blocks of the rows that have a weight."""
    (count, n), block = matrix.shape, min(_BLOCK, len(matrix))
    places = jnp.where(weights != 0, jnp.arange(count, dtype=jnp.int32), jnp.int32(count))
    places = jnp.concatenate([jax.lax.sort(places), jnp.full(block, count, jnp.int32)])

    def add_block(now: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.lax.dynamic_slice_in_dim(places, now[1], block)
        rows, factors = (a.at[own].get(mode="fill", fill_value=0) for a in (matrix, weights))
        return now[0] + dot(rows.T * factors[None], rows), now[1] + block

    start = vary_like((jnp.zeros((n, n), matrix.dtype), jnp.int32(0)), (matrix, weights))
    return while_loop(lambda now: places[now[1]] < count, add_block, start)[0]
