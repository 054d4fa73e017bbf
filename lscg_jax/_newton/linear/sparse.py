"""SuperLU on the host, with diagonal pivots, whose signs give the inertia."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from lscg_jax._newton.linear.system import REFINEMENTS, ROUND_OFF, System, hardness, least_softness
from lscg_jax._runtime import callbacks

_LONG = 64  # entries. A longer row would fill the condensed matrix, and keeps its multiplier


def solve(system: System, delta_w: Array) -> tuple[Array, ...]:
    """v, y, and whether the matrix is positive definite."""
    shapes = [
        jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (system.pull, system.epigraph, delta_w > 0)
    ]
    solver = functools.partial(_solve, dtype=delta_w.dtype)
    return tuple(callbacks.compute(solver, shapes, system, delta_w))


def _solve(system: Any, delta_w: Any, dtype: Any) -> list[np.ndarray]:
    from scipy import sparse

    system, delta_w = jax.tree.map(
        lambda a: np.asarray(a, bool if a.dtype == bool else float), (system, delta_w)
    )
    n = len(system.pull)
    rows, hessian = (_matrix(part, n) for part in (system.rows, system.hessian))
    below = np.flatnonzero(system.epigraph)
    rows -= sparse.csr_array(
        (system.epigraph[below], (below, np.full(len(below), n - 1))), rows.shape
    )
    hessian.resize(n, n)
    hessian += sparse.diags_array(system.diagonal + delta_w * system.delta_scales)

    with np.errstate(all="ignore"):
        complement = rows.power(2) @ (1 / (system.sizes + system.diagonal))
        hard = hardness(system, complement, least_softness(dtype), np)
        long = (np.diff(rows.indptr) > _LONG) & (hard > 0)
        kept, short = rows[np.flatnonzero(long)], np.where(long, 0, hard)
        condensed = hessian + rows.T @ (sparse.diags_array(short) @ rows)
        inverse = _factored(condensed, kept, hard[long])
        v, y, pull = np.zeros(n), np.zeros(len(hard)), system.pull - rows.T @ system.weights
        for _ in range(REFINEMENTS if inverse else 0):
            left = system.residuals - rows @ v + np.where(hard > 0, system.softness, 0) * y
            more = inverse(np.append(pull - hessian @ v + rows.T @ (short * left - y), left[long]))
            v, y = v + more[:n], y + short * (rows @ more[:n] - left)
            y[long] += more[n:]
        return [v.astype(dtype), y.astype(dtype), np.array(bool(inverse))]


def _matrix(part: Any, columns: int) -> Any:
    from scipy import sparse

    if isinstance(part, np.ndarray):
        return sparse.csr_array(np.pad(part, ((0, 0), (0, 1))))
    pattern = part.pattern
    starts = np.searchsorted(pattern.rows, np.arange(pattern.shape[0] + 1)).astype(np.int32)
    return sparse.csr_array((part.entries, pattern.columns, starts), (pattern.shape[0], columns))


def _factored(condensed: Any, kept: Any, hard: np.ndarray) -> Any:
    """A function that solves with the bordered matrix, or None if its inertia is wrong."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = condensed + sparse.diags_array(ROUND_OFF * np.abs(condensed.diagonal()))
    if len(hard):
        matrix = sparse.block_array([[matrix, kept.T], [kept, sparse.diags_array(-1 / hard)]])
    if not np.isfinite(matrix.data).all():
        return None
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return None
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return factors.solve if symmetric and np.sum(factors.U.diagonal() < 0) == len(hard) else None
