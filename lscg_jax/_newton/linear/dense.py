"""Cholesky's factorization, always in float64: the condensed matrix has no digits to spare."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._newton.linear.system import REFINEMENTS, ROUND_OFF, System, hardness, least_softness
from lscg_jax._problem.matrices import as_array, entrywise, gram, times, transposed_times
from lscg_jax._runtime.arrays import dot, in_float64, nonzero, while_loop

_BY_LOOP = 40  # rows, up to which a loop is as fast as LAPACK, and fits a single kernel
Solver = Callable[[Array], Array]


def solve(system: System, delta_w: Array) -> tuple[Array, ...]:
    """v, y, and whether the matrix is positive definite."""
    least = least_softness(delta_w.dtype)
    return in_float64(functools.partial(_solve, least=least), system, delta_w)


def _solve(system: System, delta_w: Array, least: float) -> tuple[Array, ...]:
    rows, epigraph, n = system.rows, system.epigraph, len(system.pull) - 1
    stiffness = system.diagonal + delta_w * system.delta_scales

    def forward(v: Array) -> Array:
        return times(rows, v[:n]) - epigraph * v[n]

    def backward(y: Array) -> Array:
        return jnp.append(transposed_times(rows, y), -jnp.sum(epigraph * y))

    soft = 1 / (system.sizes + system.diagonal)
    complement = times(entrywise(jnp.square, rows), soft[:n]) + epigraph**2 * soft[n]
    hard = hardness(system, complement, least, jnp)
    block, edge = as_array(system.hessian) + gram(rows, hard), -backward(hard * epigraph)
    condensed = jnp.concatenate([jnp.concatenate([block, edge[:n, None]], axis=1), edge[None]])
    inverse, definite = factored(condensed + _diagonal(stiffness))
    pull = system.pull - backward(system.weights)

    def refine(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, y, count = now
        below = system.residuals - forward(v) + jnp.where(hard > 0, system.softness, 0) * y
        bent = jnp.append(times(system.hessian, v[:n]), 0) + stiffness * v
        more = inverse(pull - bent + backward(hard * below - y))
        return v + more, y + hard * (forward(more) - below), count + 1

    start = jnp.zeros_like(pull), jnp.zeros_like(hard), jnp.where(definite, 0, REFINEMENTS)
    return *while_loop(lambda now: now[2] < REFINEMENTS, refine, start)[:2], definite


def factored(matrix: Array) -> tuple[Solver, Array]:
    """A function that solves with a symmetric matrix, and whether that is positive definite."""
    n = len(matrix)
    scales = 1 / jnp.sqrt(nonzero(jnp.abs(matrix.ravel()[:: n + 1])))
    matrix = matrix * scales[:, None] * scales[None] + _diagonal(jnp.full_like(scales, ROUND_OFF))
    inverse, definite = (_by_elimination if n <= _BY_LOOP else _by_lapack)(matrix)
    return lambda b: scales * inverse(scales * b), definite


def _by_lapack(matrix: Array) -> tuple[Solver, Array]:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lambda b: jax.scipy.linalg.cho_solve((lower.T, False), b), lower[-1, -1] > 0


def _by_elimination(matrix: Array) -> tuple[Solver, Array]:
    """Eliminating below the diagonal of [L·D·Lᵀ, I] leaves [D·Lᵀ, L⁻¹]."""
    n = len(matrix)
    index = jnp.arange(n, dtype=jnp.int32)

    def eliminate(now: tuple[Array, Array]) -> tuple[Array, Array]:
        both, k = now
        row = lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        return both - jnp.where(index > k, row[:n] / pivot, 0)[:, None] * row[None], k + 1

    both = jnp.concatenate([matrix, _diagonal(jnp.ones(n, matrix.dtype))], axis=1)
    both = while_loop(lambda now: now[1] < n, eliminate, (both, jnp.int32(0)))[0]
    pivots, inverse = both.ravel()[:: 2 * n + 1], both[:, n:]
    return lambda b: dot(dot(inverse, b) / pivots, inverse), jnp.all(pivots > 0)


def _diagonal(vector: Array) -> Array:
    return jnp.where(jnp.eye(len(vector), dtype=bool), vector[None], 0)
