"""The few operations that NumPy and JAX spell differently.

The geometry of a front is written once, for either. `sweep_front` traces it with arrays of fixed
shape. `pareto_front` runs it in NumPy, where an archive of any size compiles nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from lscg_jax._runtime.arrays import by_blocks, while_loop

T = TypeVar("T")
Array = Any  # of NumPy or of JAX


def namespace(*trees: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


@contextlib.contextmanager
def as_in_numpy() -> Iterator[None]:
    """The geometry broadcasts and promotes as NumPy does, whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: T) -> T:
    xp = namespace(trees)
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def choose(rows: Array, if_true: T, if_false: T) -> T:
    """`where` for two pytrees, with a flag for each row."""
    xp = namespace(rows, if_true, if_false)
    return jax.tree.map(
        lambda a, b: xp.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b), if_true, if_false
    )


def filled(values: Array, valid: Array) -> Array:
    """With a valid row in place of each other one, which changes no minimum or maximum."""
    return namespace(values).where(valid[:, None], values, values[valid.argmax()])


def compacted(valid: Array, ranks: Array) -> Array:
    """The indices of the valid rows with these ranks among them. Higher ranks give the last."""
    xp, counts = namespace(valid, ranks), valid.cumsum()
    return xp.searchsorted(counts, xp.minimum(ranks + 1, counts[-1]))


def running_max(a: Array) -> Array:
    return np.maximum.accumulate(a) if namespace(a) is np else lax.cummax(a)


def sums(index: Array, terms: Array, length: int) -> Array:
    """The sum of the terms that have each index."""
    if namespace(index, terms) is np:
        return np.bincount(index, terms, length)
    return jnp.bincount(index, terms, length=length)


def loop(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if namespace(state) is jnp:
        return while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def nearest(points: Array, queries: Array) -> tuple[Array, Array]:
    """For each query, its distance from the nearest point, and that point's index."""
    if namespace(points, queries) is np:
        return KDTree(points).query(queries)

    def one(query: Array) -> tuple[Array, Array]:
        squares = sum((column - entry) ** 2 for column, entry in zip(points.T, query, strict=True))
        return jnp.sqrt(jnp.min(squares)), jnp.argmin(squares)

    return by_blocks(one, queries, len(points))


def divided(a: Array, b: Array) -> Array:
    """a / b, or zero where b is not positive."""
    xp = namespace(a, b)
    return xp.where(b > 0, a / xp.where(b > 0, b, 1), 0)
