"""The gradients as m short vectors that have their lengths and angles. Rules work with these."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime.arrays import dot, nonzero, safe_norm
from lscg_jax._runtime.xla import vary_like
from lscg_jax.optax._jacobians import Products

_ROUNDINGS = 8  # of each cosine, in the sum over the parameters


class Gradients(NamedTuple):
    unit: Array  # their directions, or zero. The columns are orthogonal, and zero beyond the rank
    lengths: Array  # as shares of the longest
    longest: Array
    noise: float  # an eigenvalue of the cosines that round-off explains

    @classmethod
    def of(cls, products: Products, eps: float) -> "Gradients":
        gram, sizes = products
        roots = jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 0))
        squares, axes = jnp.linalg.eigh(gram / nonzero(jnp.outer(roots, roots)))
        noise, largest = _ROUNDINGS * len(gram) * eps, jnp.max(sizes)
        unit = axes * jnp.sqrt(jnp.where(squares <= noise, 0, squares))[None]
        # XLA may multiply by a reciprocal, which for the largest floats is zero.
        half = nonzero(jnp.sqrt(largest))
        lengths = roots * (lax.optimization_barrier(sizes / half) / half)
        longest = nonzero(jnp.max(lengths))
        unit = jnp.where(roots[:, None] == 0, 0, unit)
        return cls(unit, lengths / longest, longest * nonzero(largest), noise)

    @property
    def rows(self) -> Array:
        return self.lengths[:, None] * self.unit

    @property
    def cosines(self) -> Array:
        return dot(self.unit, self.unit.T)

    @property
    def spanned(self) -> Array:
        """Which columns are within the rank."""
        return jnp.any(self.unit != 0, axis=0)

    @property
    def unit_inverse(self) -> Array:
        """The pseudo-inverse of `unit`."""
        return self.unit.T / nonzero(jnp.sum(self.unit**2, axis=0))[:, None]

    def from_unit(self, coefficients: Array) -> Array:
        """The weights of the gradients, for this combination of their directions."""
        return jnp.where(self.lengths == 0, 0, coefficients / nonzero(self.lengths))

    def weights_of(self, vector: Array) -> Array:
        """Those that combine the rows to this vector, with the least cancellation."""
        return self.from_unit(dot(vector, self.unit_inverse))

    def factored(self) -> tuple[Array, Array]:
        """rows = Q·R. Beyond the rank, Q is zero, and R has columns longer than any other.

        Sorted rows and pivoted columns keep short gradients accurate (Cox and Higham, 1998).
        """
        order, spare = (
            jnp.argsort(-self.lengths),
            jnp.diag(jnp.where(self.spanned, 0.0, len(self.unit))),
        )
        q, r = _pivoted_qr(jnp.vstack([self.rows[order], spare]))
        return q[jnp.argsort(order)], r


def _pivoted_qr(matrix: Array) -> tuple[Array, Array]:
    """Q and R, whose columns stay in their places, by Householder's reflections. JAX's own does not
    run on a TPU, and cannot be exported for a GPU."""
    count, m = matrix.shape
    rows, columns = jnp.arange(count, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)

    def reflect(now: tuple[Array, Array, Array], k: Array) -> tuple[Any, None]:
        r, q, left = now
        below = jnp.where(rows[:, None] >= k, r, 0)
        lengths = safe_norm(below.T)
        longest = left & (lengths == jnp.max(jnp.where(left, lengths, 0)))
        pivot = longest & (jnp.cumsum(longest, dtype=jnp.int32) == 1)
        column = jnp.sum(jnp.where(pivot[None], below / nonzero(lengths)[None], 0), axis=1)
        mirror = column + jnp.where(rows == k, jnp.where(column < 0, -1, 1), 0).astype(r.dtype)
        factor = 2 * mirror / jnp.sum(mirror**2)
        r = jnp.where(left[None], r - jnp.outer(factor, dot(mirror, r)), r)
        r = jnp.where((rows[:, None] > k) & pivot[None], 0, r)
        return (r, q - jnp.outer(dot(q, mirror), factor), left & ~pivot), None

    start = vary_like((matrix, jnp.eye(count, dtype=matrix.dtype), columns >= 0), matrix)
    r, q, _ = lax.scan(reflect, start, columns)[0]
    return q[:, :m], r[:m]
