"""SuperLU on the host, with diagonal pivots, whose signs give the inertia."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lscg_jax._newton.linear.system import REFINEMENTS, ROUNDING, System, hardness, least_softness

_LONG = 64  # entries. A longer row would fill the condensed matrix, and keeps its multiplier


def solve(system: System, shift: Array) -> tuple[Array, ...]:
    """v, y, and whether the matrix is positive definite."""
    shapes = [
        jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (system.pull, system.level, shift > 0)
    ]
    solver = functools.partial(_solve, dtype=shift.dtype)
    return tuple(jax.pure_callback(solver, shapes, system, shift, vmap_method="sequential"))


def _solve(system: Any, shift: Any, dtype: Any) -> list[np.ndarray]:
    """Making a matrix costs SciPy as much as factoring a small one, so few are made."""
    from scipy import sparse

    system, shift = jax.tree.map(
        lambda a: np.asarray(a, bool if a.dtype == bool else float), (system, shift)
    )
    n, k, below = len(system.pull), len(system.level), np.flatnonzero(system.level)
    level = _Entries(-system.level[below], below, np.full(len(below), n - 1))
    a = _joined(_entries(system.rows), level)
    h = _joined(_entries(system.hessian), _diagonal(system.diagonal + shift * system.shifts))

    with np.errstate(all="ignore"):
        complement = a._replace(values=a.values**2).times(1 / (system.sizes + system.diagonal), k)
        hard = hardness(system, complement, least_softness(dtype), np)
        long = (np.bincount(a.rows, minlength=k) > _LONG) & (hard > 0)
        short, kept = np.where(long, 0, hard), a.where(long[a.rows])
        root = a._replace(values=a.values * np.sqrt(short)[a.rows]).where(short[a.rows] > 0)
        factor = sparse.csr_array((root.values, root[1:]), (k, n))
        product = (factor.T @ factor).tocoo(copy=False)
        border = kept._replace(rows=n - 1 + np.cumsum(long)[kept.rows])
        condensed = _joined(h, _Entries(product.data, *product.coords))
        inverse = _factored(condensed, n, border, hard[long])
        v, y, pull = np.zeros(n), np.zeros(k), system.pull - a.T.times(system.weights, n)
        for _ in range(REFINEMENTS if inverse else 0):
            left = system.residuals - a.times(v, k) + np.where(hard > 0, system.softness, 0) * y
            top = pull - h.times(v, n) + a.T.times(short * left - y, n)
            more = inverse(np.append(top, left[long]))
            v, y = v + more[:n], y + short * (a.times(more, k) - left)
            y[long] += more[n:]
        return [v.astype(dtype), y.astype(dtype), np.array(bool(inverse))]


class _Entries(NamedTuple):
    """Of a matrix. Those in one place add up."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def T(self) -> "_Entries":
        return _Entries(self.values, self.columns, self.rows)

    def times(self, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], size)

    def where(self, kept: np.ndarray) -> "_Entries":
        return _Entries(*(part[kept] for part in self))


def _entries(matrix: Any) -> _Entries:
    if isinstance(matrix, np.ndarray):
        return _Entries(matrix[matrix != 0], *np.nonzero(matrix))
    return _Entries(matrix.entries, matrix.pattern.rows, matrix.pattern.columns)


def _diagonal(values: np.ndarray) -> _Entries:
    return _Entries(values, *[np.arange(len(values))] * 2)


def _joined(*parts: _Entries) -> _Entries:
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _factored(condensed: _Entries, n: int, border: _Entries, hard: np.ndarray) -> Any:
    """A function that solves with the bordered matrix, or None if its inertia is wrong."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    own = condensed.where(condensed.rows == condensed.columns).times(np.ones(n), n)
    corner = _diagonal(np.append(ROUNDING * np.abs(own), -1 / hard))
    whole = _joined(condensed.where(condensed.values != 0), border, border.T, corner)
    if not np.isfinite(whole.values).all():
        return None
    matrix = sparse.csc_array((whole.values, whole[1:]), (n + len(hard),) * 2)
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return None
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return factors.solve if symmetric and np.sum(factors.U.diagonal() < 0) == len(hard) else None
