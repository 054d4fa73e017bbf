"""The user's pytree of variables as one flat vector, and the box that it may be confined to."""

import contextlib
import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._runtime.arrays import each_row, eps, nonzero
from lscg_jax._runtime.sharded import replicated
from lscg_jax._runtime.xla import is_tracer


def as_arrays(name: str, tree: Any) -> Any:
    """A pytree of arrays and numbers. A plain list or tuple of numbers becomes an array, and so
    does what can act as one, such as a pandas Series. `name` is that of the argument."""

    def convert(node: Any) -> Any:
        if _shape_of_numbers(node):
            traced = any(map(is_tracer, jax.tree.leaves(node)))
            if traced:
                return jnp.asarray(node)
            node = np.asarray(node)
        if isinstance(node, jax.Array | numbers.Number):
            return (
                float(node)
                if isinstance(node, int | np.integer) and abs(int(node)) >= 2**31
                else node
            )
        array = np.asarray(node if hasattr(node, "__array__") or type(node) is range else None)
        # JAX would wrap integers to 32 bits.
        if array.dtype.kind in "iu" or (array.dtype == object and array.ndim):
            with contextlib.suppress(TypeError, ValueError):
                array = array.astype(float)
        if array.dtype.kind in "OSUMm":
            raise TypeError(
                f"`{name}` holds {node!r}, which is no array of numbers. For an Equinox model, "
                "pass `arrays` of `arrays, rest = eqx.partition(model, eqx.is_inexact_array)`, and "
                "call `eqx.combine(arrays, rest)` in `fun`."
            )
        return array

    if isinstance(tree, jax.Array):
        return tree
    return jax.tree.map(convert, tree, is_leaf=lambda node: bool(_shape_of_numbers(node)))


def _shape_of_numbers(node: Any) -> tuple[int, ...] | None:
    if type(node) in (list, tuple):
        shapes = {_shape_of_numbers(item) for item in node}
        shape = shapes.pop() if len(shapes) == 1 else None
        return None if shape is None else (len(node), *shape)
    # A Python number that has passed through `jit` is a weakly typed scalar.
    traced_number = is_tracer(node) and node.weak_type and node.ndim == 0
    return () if traced_number or isinstance(node, numbers.Number) else None


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the variables sits in the flat vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, x: Any, batch_axes: int = 0) -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        shapes = tuple(jnp.shape(leaf)[batch_axes:] for leaf in leaves)
        if not sum(map(math.prod, shapes)):
            raise ValueError(f"The start `x0` holds no numbers: {x!r}. Give at least one variable.")
        return cls(tree, shapes, tuple(_float_dtype(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    def flatten(self, x: Any, batch_axes: int = 0, xp: Any = jnp) -> Any:
        """Leading axes of the leaves, such as the m of a Jacobian, stay in front. With
        `xp=np`, nothing is compiled."""
        leaves = replicated([xp.asarray(leaf, self.dtype) for leaf in self.tree.flatten_up_to(x)])
        flat = [
            leaf.reshape(*leaf.shape[:batch_axes], math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return xp.concatenate(flat, axis=-1)

    def unflatten(self, flat: Any) -> Any:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape).astype(dtype))
            start = stop
        return self.tree.unflatten(leaves)


def _float_dtype(leaf: Any) -> np.dtype:
    dtype = jnp.result_type(leaf)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"The start `x0` has dtype {dtype}, but variables must be real. Split it, as in "
            "x0 = {'re': z.real, 'im': z.imag}, and rebuild z = x['re'] + 1j * x['im'] in `fun`."
        )
    if not jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(
            f"The start `x0` has dtype {dtype}, which is too coarse for a line search. "
            "Cast it to float32 or float64."
        )
    return dtype


class Box(NamedTuple):
    """Bounds on the flat vector."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, bounds: tuple[Any, Any], layout: Layout, xp: Any = jnp) -> "Box":
        return cls(*(_flatten_bound(side, layout, xp) for side in bounds))

    def project(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def room(self, x: Array) -> tuple[Array, Array]:
        """The bounds on a step from x."""
        return self.lower - x, self.upper - x

    def reach(self, x: Array, direction: Array) -> Array:
        """For each variable, the multiple of the direction that takes it to its bound."""
        room = jnp.where(direction > 0, self.upper, self.lower) - x
        return jnp.where(direction == 0, jnp.inf, room / nonzero(direction))

    def side(self, x: Array | float) -> Array:
        """The active set: −1 at a lower bound, +1 at an upper one, 0 inside."""
        return jnp.where(x <= self.lower, -1, jnp.where(x >= self.upper, 1, 0))

    def blocks(self, x: Array | float, direction: Array) -> Array:
        """Where a move from x along the direction would leave the box at once."""
        low, high = each_row(x <= self.lower, direction), each_row(x >= self.upper, direction)
        return (low & (direction <= 0)) | (high & (direction >= 0))

    def just_inside(self, x: Array) -> Array:
        """x, moved off the boundary by a rounding error, where a slope like √x's is finite."""
        width = self.upper - self.lower
        margin = eps(x) * jnp.maximum(jnp.abs(x), eps(x) * jnp.minimum(width, 1))
        return x - self.side(x) * jnp.minimum(margin, width / 2)


def _flatten_bound(bound: Any, layout: Layout, xp: Any) -> Array:
    like = layout.tree.unflatten([jax.ShapeDtypeStruct(s, layout.dtype) for s in layout.shapes])

    def over(value: Any, part: Any) -> Any:
        value = xp.reshape(value, ()) if xp.size(value) == 1 else value
        return jax.tree.map(lambda x: xp.broadcast_to(value, x.shape), part)

    try:
        spread = jax.tree.map(over, bound, like)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`bounds` has a side of shapes {jax.tree.map(jnp.shape, bound)}, but `x0` has "
            f"{jax.tree.map(lambda x: x.shape, like)}; give a scalar, or a pytree like `x0`."
        ) from error
    return layout.flatten(spread, xp=xp)
