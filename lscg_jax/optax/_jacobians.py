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
from lscg_jax._runtime.arrays import nonzero
from lscg_jax._runtime.jaxprs import equations
from lscg_jax._runtime.xla import inside_trace

# Parameters from which the backward passes are taken one by one. XLA:CPU spends as long on
# transposing a batch of them as on the passes.
_LARGE = 100_000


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

        if lazy or sum(map(jnp.size, jax.tree.leaves(params))) >= _LARGE:
            _, pullback, both = jax.vjp(values_twice, params, has_aux=True)
            values, aux = both
            jacobian = Lazy(values, pullback) if lazy else _for_each_loss(pullback, values)[0]
        else:
            jacobian, (values, aux) = jax.jacrev(values_twice, has_aux=True)(params)
        return ((values, aux) if has_aux else values), jacobian

    return wrapped


def _for_each_loss(fun: Callable[[Array], Any], values: Array) -> Any:
    """Stack what `fun` makes of each unit vector. An eager `lax.map` would compile each time."""
    seeds = jnp.eye(len(values), dtype=values.dtype)
    if inside_trace():
        return lax.map(fun, seeds)
    return jax.tree.map(lambda *rows: jnp.stack(rows), *map(fun, seeds))


def real_dtype(tree: Any) -> Any:
    """float64 if a leaf has that precision, as a complex one may, and else float32."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    return jnp.float64 if any(d in (jnp.float64, jnp.complex128) for d in dtypes) else jnp.float32


def _real_leaves(tree: Any) -> list[Array]:
    """A complex parameter counts as two real ones, so that inner products are Re(conj(a)·b)."""
    leaves = jax.tree.leaves(tree)
    return [*map(jnp.real, leaves), *(jnp.imag(a) for a in leaves if jnp.iscomplexobj(a))]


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
        if jnp.iscomplexobj(leaf):
            return lax.complex(combine(leaf.real), combine(leaf.imag))
        total = jnp.tensordot(weights, leaf.astype(weights.dtype), 1, precision="highest")
        return total.astype(leaf.dtype)

    return jax.tree.map(combine, jacobian)


class Products(NamedTuple):
    """Gradient i is sizesᵢ times a vector, and `gram` has the inner products of those vectors. So
    no square leaves the range of its dtype."""

    gram: Array
    sizes: Array


def products(jacobian: Any) -> Products:
    return _one_at_a_time(jacobian) if isinstance(jacobian, Lazy) else _row_by_row(jacobian)


@jax.jit
def _row_by_row(jacobian: Any) -> Products:
    """On a CPU, m products with a vector are faster than one of two such flat matrices."""
    leaves, dtype = _real_leaves(jacobian), real_dtype(jacobian)
    peaks = [jnp.max(abs(leaf), tuple(range(1, leaf.ndim)), initial=0) for leaf in leaves]
    # Sizes are divided out by their roots, as the reciprocal of one may be out of range.
    roots = jnp.sqrt(nonzero(jnp.stack([peak.astype(dtype) for peak in peaks]).max(axis=0)))
    damping = lax.rsqrt(jnp.max(roots))  # which keeps sums of the largest floats finite

    def column(given: tuple[list[Array], Array]) -> Array:
        row, inverse = given
        units = (part.astype(dtype) * inverse * (damping * inverse) for part in row)
        return sum(map(_times, leaves, units), jnp.zeros((), dtype))

    inverses = lax.optimization_barrier(1 / roots)
    gram = lax.map(column, (leaves, inverses)) * inverses[None] * (inverses / damping)[None]
    return Products((gram + gram.T) / 2, roots * roots)


def _times(rows: Array, vector: Array) -> Array:
    """A leaf is never reshaped, so that its shards stay where they are."""
    sharding = jax.typeof(rows).sharding
    whole = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
    rows = rows.astype(vector.dtype)
    return jnp.tensordot(rows, vector, vector.ndim, precision="highest", out_sharding=whole)


def _one_at_a_time(jacobian: Lazy) -> Products:
    """Each gradient by a backward pass, and its products with all by the transpose of that pass."""
    values = jacobian.values
    dtype = real_dtype(values)

    def gradient_of(seed: Array) -> Any:
        return jacobian.pullback(seed)[0]

    def by_more_passes(vector: Any) -> Array:
        def product(seed: Array) -> Array:
            pairs = zip(*map(_real_leaves, (gradient_of(seed), vector)), strict=True)
            return jnp.stack([jnp.sum(a.astype(dtype) * b.astype(dtype)) for a, b in pairs]).sum()

        return _for_each_loss(product, values)

    def column(seed: Array) -> tuple[Array, Array]:
        gradient = gradient_of(seed)
        peaks = [jnp.max(abs(leaf), initial=0).astype(dtype) for leaf in jax.tree.leaves(gradient)]
        size = nonzero(jnp.stack(peaks).max())
        unit = jax.tree.map(lambda leaf: _divided(leaf, size), gradient)
        if not has_transpose:
            return by_more_passes(unit), size
        return jax.vjp(gradient_of, seed)[1](jax.tree.map(jnp.conj, unit))[0].astype(dtype), size

    # JAX cannot transpose a backward pass that holds a `while` loop or foreign code.
    names = {e.primitive.name for e in equations(jax.make_jaxpr(gradient_of)(values))}
    has_transpose = not names & {"while", "pure_callback", "io_callback", "ffi_call"}
    columns, sizes = _for_each_loss(column, values)
    gram = columns / sizes[None]
    return Products((gram + gram.T) / 2, sizes)


def _divided(leaf: Array, size: Array) -> Array:
    if jnp.iscomplexobj(leaf):
        return lax.complex(_divided(leaf.real, size), _divided(leaf.imag, size))
    return (leaf.astype(size.dtype) / size).astype(leaf.dtype)
