"""Sparse Jacobians and Hessians: finding their patterns, and reading them off a few products.

Columns that share no row get one colour, and one product serves them all (Curtis, Powell and Reid,
IMA J. Appl. Math. 13, 1974). The pattern is itself found from products at a random point, with the
columns in random groups: an entry exists if its group shows in its row under every grouping.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._problem.matrices import Pattern, Sparse, entrywise, times
from lscg_jax._runtime import jaxprs, parts
from lscg_jax._runtime.arrays import eps, scattered
from lscg_jax._runtime.rewrite import substituted

FEWEST, MOST = 200, 30_000  # variables. Below, dense is as fast; finding a pattern takes n² steps
# Up to so many variables, a function that holds an array of so many numbers for each is not probed.
_MIDDLING, _WIDE = 600, 32
_GROUPS, _GROUPINGS = 96, 6  # a row of ten entries then gets a false one in a million columns
_MOST_WORK = 4e6  # numbers that the function reads. A probe holds them once for each group
_MOST_FULL = 64  # rows that meet over half of the groups, and count as full
# With these, the pattern at one point says little of another.
_UNSTEADY = ("while", "cond", "sort", "top_k", "argmax", "argmin", *jaxprs.STAIRCASES)


@dataclasses.dataclass(frozen=True, eq=False)
class Colouring:
    pattern: Pattern
    colours: np.ndarray  # of the columns
    full: np.ndarray  # the rows that are not read from the colours

    @property
    def count(self) -> int:
        return int(self.colours.max()) + 1

    def seeds(self, like: Array) -> Array:
        return (jnp.arange(self.count, dtype=jnp.int32)[:, None] == self.colours[None]).astype(
            like.dtype
        )

    def read(self, images: Array, full: Array) -> Sparse:
        """From the products with the seeds, and the full rows."""
        rows, columns, (size, n) = self.pattern.rows, self.pattern.columns, self.pattern.shape
        rank = np.full(size, -1)
        rank[self.full] = np.arange(len(self.full))
        own = images.size + rank[rows] * n + columns
        places = np.where(rank[rows] < 0, self.colours[columns] * size + rows, own)
        return Sparse(jnp.concatenate([images.ravel(), full.ravel()])[places], self.pattern)


def can_probe(closed: Any, tracers: list[Any], n: int) -> bool:
    """Traced integers may be indices, for which nothing can stand in."""
    if not FEWEST <= n <= MOST:
        return False
    steady = not any(e.primitive.name in _UNSTEADY for e in jaxprs.equations(closed.jaxpr))
    floats = all(jnp.issubdtype(tracer.dtype, jnp.floating) for tracer in tracers)
    sizes = (v.aval.size for e in jaxprs.equations(closed.jaxpr) for v in e.invars)
    hopeful = n >= _MIDDLING or max(sizes, default=0) < _WIDE * n
    return hopeful and steady and floats and parts.work(closed.jaxpr) <= _MOST_WORK


def find(
    values: Callable[..., Array], x: Any, others: Any, m: int, size: int
) -> tuple[Colouring, Colouring] | None:
    """Of the Jacobian and of any weighted Hessian of `values(x, others)`, whatever those shapes
    hold. The first m rows are full. None if either matrix is not sparse."""
    rng, n = np.random.default_rng(0), x.size

    def drawn(shape: Any) -> np.ndarray:
        return rng.uniform(0.2, 0.8, shape.shape).astype(shape.dtype)

    def both(x: Array, others: Any, weights: Array) -> Array:
        found, pull = jax.vjp(lambda x: values(x, others), x)
        return jnp.concatenate([found, pull(weights)[0]])

    def images(seeds: Array, x: Array, *rest: Any) -> Array:
        return jax.vmap(lambda v: jax.jvp(lambda x: both(x, *rest), (x,), (v,))[1])(seeds)

    groups, hits = rng.integers(_GROUPS, size=(_GROUPINGS, n)), []
    given = jax.tree.map(drawn, (x, others, jax.ShapeDtypeStruct((size,), x.dtype)))
    with jax.core.eval_context():
        traced = jax.make_jaxpr(images)(np.zeros((_GROUPS, n), x.dtype), *given)
        blended = substituted(traced, _blended)
        probe = jax.jit(lambda *leaves: jaxprs.evaluate(blended, *leaves)[0])
        for group in groups:
            seeds = (np.arange(_GROUPS)[:, None] == group) * drawn(x)
            hits.append(np.asarray(probe(seeds, *jax.tree.leaves(given))).T != 0)
            full = 2 * hits[0].sum(axis=1) > _GROUPS
            if full[m:].sum() > _MOST_FULL:
                return None
    full[:m] = True
    found = _entries(hits, groups, full)
    jacobian, hessian = found[:size], found[size:]
    return _coloured(jacobian, full[:size], False), _coloured(hessian, full[size:], True)


def _blended(equation: Any) -> Callable[..., Any] | None:
    """In a derivative, let both sides of each choice show."""
    name, out = equation.primitive.name, equation.outvars[0].aval if equation.outvars else None
    if out is None or not jnp.issubdtype(out.dtype, jnp.floating):
        return None
    if name == "select_n":
        return lambda _, *cases: sum(0.6**k * case for k, case in enumerate(cases))
    if name in ("max", "min"):
        return lambda a, b: jnp.abs(a) + 0.6 * jnp.abs(b)
    if name == "sign" or (name == "convert_element_type" and equation.invars[0].aval.dtype == bool):
        return lambda _: jnp.ones(out.shape, out.dtype)
    return None


def _entries(hits: list[np.ndarray], groups: np.ndarray, full: np.ndarray) -> Any:
    """Those of the rows that are not full."""
    from scipy import sparse

    packed = [np.packbits(hit & ~full[:, None], axis=0).T.copy() for hit in hits]
    found = packed[0][groups[0]]  # a bit for each row, in each column
    for table, group in zip(packed[1:], groups[1:], strict=True):
        found &= table[group]
    columns, words = np.nonzero(found)
    which, bits = np.nonzero(np.unpackbits(found[columns, words][:, None], axis=1))
    places = 8 * words[which] + bits, columns[which]
    return sparse.csr_array((np.ones(len(bits)), places), (len(full), groups.shape[1]))


def _coloured(entries: Any, full: np.ndarray, symmetric: bool) -> Colouring:
    from scipy import sparse

    n = entries.shape[1]
    whole = sparse.csr_array(full[:, None].astype(float)) @ sparse.csr_array(np.ones((1, n)))
    if symmetric:
        entries = (entries + entries.T + whole.T + sparse.eye_array(n)).multiply(~full[:, None])
    meets, colours = (entries.T @ entries).tocsr(), np.full(n, -1, np.int32)
    for j in range(n):
        taken = set(colours[meets.indices[meets.indptr[j] : meets.indptr[j + 1]]].tolist())
        colours[j] = next(colour for colour in range(n) if colour not in taken)
    listed = (entries + whole).tocsr().sorted_indices().tocoo()
    pattern = Pattern(listed.row.astype(np.int32), listed.col.astype(np.int32), entries.shape)
    return Colouring(pattern, colours, np.flatnonzero(full))


def jacobian(values: Callable[[Array], Array], colouring: Colouring, x: Array) -> Sparse:
    """It is NaN if one more product shows that the pattern does not hold here."""
    found, push = jax.linearize(values, x)
    spare = scattered(x, 0) * x
    images = jax.vmap(push)(jnp.concatenate([colouring.seeds(x), spare[None]]))
    pull = jax.linear_transpose(push, x)
    full = jax.vmap(pull)((colouring.full[:, None] == np.arange(len(found))).astype(x.dtype))[0]
    matrix = colouring.read(images[:-1], full)
    total, size = times(matrix, spare), times(entrywise(jnp.abs, matrix), jnp.abs(spare))
    wrong = jnp.sum(abs(total - images[-1])) > eps(x) ** 0.25 * jnp.sum(size)
    return Sparse(lax.select(wrong, jnp.nan * matrix.entries, matrix.entries), matrix.pattern)


def hessian(product: Callable[[Array], Array], colouring: Colouring, x: Array) -> Sparse:
    """By symmetry, a full row is the product with its own axis."""
    axes = (colouring.full[:, None] == np.arange(x.size)).astype(x.dtype)
    images = jax.vmap(product)(jnp.concatenate([colouring.seeds(x), axes]))
    return colouring.read(images[: colouring.count], images[colouring.count :])
