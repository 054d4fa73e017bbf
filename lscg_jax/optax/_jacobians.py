"""The two forms of a Jacobian, and what a rule needs of either: its Gram matrix, and Jᵀ·weights."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from lscg_jax._problem.outputs import as_values, call
from lscg_jax._runtime.arrays import cond, nonzero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lazy:
    """A Jacobian as its forward pass, from which any combination of its rows can be had."""

    values: Array
    pullback: Any


def value_and_jacobian(
    fun: Callable[..., Any], has_aux: bool = False, *, lazy: bool = False
) -> Callable[..., Any]:
    """Like `jax.value_and_grad`, for a function of m values: one forward pass, m backward.

    Args:
        lazy: leave the backward passes to the rule, which then holds one gradient at a time. That
            is all that `famo` needs. For the other rules it about doubles the work.

    Example:
        >>> values, jacobian = value_and_jacobian(lambda p: (p @ p, p[0]))(jnp.ones(3))
        >>> values.shape, jacobian.shape
        ((2,), (2, 3))
    """

    def wrapped(params: chex.ArrayTree, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        def values_twice(params: chex.ArrayTree) -> tuple[Any, Any]:
            output, aux = call(fun, has_aux, params, *args, **kwargs)
            values = as_values(output)
            return values, (values, aux)

        if lazy:
            _, pullback, both = jax.vjp(values_twice, params, has_aux=True)
            values, aux = both
            jacobian = Lazy(values, pullback)
        else:
            jacobian, (values, aux) = jax.jacrev(values_twice, has_aux=True)(params)
        return ((values, aux) if has_aux else values), jacobian

    return wrapped


def count_rows(jacobian: Any, params: Any) -> int:
    if isinstance(jacobian, Lazy):
        return len(jacobian.values)
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(jacobian)]
    fits = len({shape[:1] for shape in shapes}) == 1 and all(shapes)
    if params is not None:
        fits &= [shape[1:] for shape in shapes] == list(map(jnp.shape, jax.tree.leaves(params)))
    if not fits:
        raise ValueError(
            f"`updates` has leaves of shapes {shapes}; give a Jacobian, whose leaves are those of "
            "the parameters with one more leading axis, as `value_and_jacobian` returns it."
        )
    return shapes[0][0]


def combined(jacobian: Any, weights: Array) -> Any:
    """Jᵀ·weights, in the dtypes of the parameters."""
    if isinstance(jacobian, Lazy):
        return jacobian.pullback(weights.astype(jacobian.values.dtype))[0]

    def combine(leaf: Array) -> Array:
        total = jnp.tensordot(weights, leaf.astype(weights.dtype), 1, precision="highest")
        return total.astype(leaf.dtype)

    return jax.tree.map(combine, jacobian)


class Products(NamedTuple):
    """Gradient i is sizesᵢ times a vector, and `gram` has the inner products of those vectors. So
    no square leaves the range of its dtype."""

    gram: Array
    sizes: Array


def products(jacobian: Any) -> Products:
    if isinstance(jacobian, Lazy):
        return _one_at_a_time(jacobian)
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(jacobian)]
    dtype = jnp.result_type(jnp.float32, *leaves)

    def gram(leaves: list[Array]) -> Array:
        return sum((_inner(leaf.astype(dtype)) for leaf in leaves), jnp.zeros((), dtype))

    def scaled() -> Products:
        peaks = [jnp.max(abs(leaf), tuple(range(1, leaf.ndim)), initial=0) for leaf in leaves]
        roots = jnp.sqrt(nonzero(jnp.stack(peaks).max(axis=0).astype(dtype)))
        shaped = (lax.expand_dims(1 / roots, range(1, leaf.ndim)) for leaf in leaves)
        # In two steps, as the reciprocal of a size may be out of range too.
        halves = [(lax.optimization_barrier(a * b), b) for a, b in zip(leaves, shaped, strict=True)]
        return Products(gram([a * b for a, b in halves]), roots * roots)

    plain, limits = gram(leaves), jnp.finfo(dtype)
    squares = jnp.diagonal(plain)
    in_range = jnp.all((squares > limits.tiny / limits.eps**2) & (squares < jnp.inf))
    return cond(in_range, lambda: Products(plain, jnp.ones_like(squares)), scaled)


def _inner(rows: Array) -> Array:
    """A leaf is never reshaped, so that its shards stay where they are."""
    axes = tuple(range(1, rows.ndim))
    sharded = any(jax.typeof(rows).sharding.spec)
    whole = (
        {"out_sharding": jax.typeof(rows).sharding.update(spec=PartitionSpec())} if sharded else {}
    )
    return lax.dot_general(rows, rows, ((axes, axes), ((), ())), precision="highest", **whole)


def _one_at_a_time(jacobian: Lazy) -> Products:
    """Each gradient by a backward pass, and its products with all by the transpose of that pass."""
    values = jacobian.values
    dtype = jnp.result_type(jnp.float32, values)

    def column(seed: Array) -> tuple[Array, Array]:
        gradient, transposed = jax.vjp(lambda seed: jacobian.pullback(seed)[0], seed)
        peaks = [jnp.max(abs(leaf), initial=0).astype(dtype) for leaf in jax.tree.leaves(gradient)]
        size = nonzero(jnp.stack(peaks).max())
        unit = jax.tree.map(lambda leaf: (leaf / size).astype(leaf.dtype), gradient)
        return transposed(unit)[0].astype(dtype), size

    columns, sizes = lax.map(column, jnp.eye(len(values), dtype=values.dtype))
    gram = columns / sizes[None]
    return Products((gram + gram.T) / 2, sizes)
