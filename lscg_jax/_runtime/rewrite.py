"""Products of matrices and scatter-adds as loops, which one kernel can hold.

The Jacobian of `A @ x` is a product of matrices, and that of `scores[labels == 0]` a scatter-add.
Short reductions can be written out too: every call of a program allocates three buffers for each
reduction in it, which is most of what a call of an engine's program costs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_MAX_PRODUCTS = 128**3  # multiplications; past this, the library's blocked product is faster
_MAX_UNROLLED = 3
_HIGHEST, _LARGE = (lax.Precision.HIGHEST,) * 2, 1000  # the latter in entries
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def as_loops(jaxpr: Any, fusible: Callable[[Any], bool], unroll: bool = False) -> Any:
    """A jaxpr, open or closed, with loops in place of the equations that are not `fusible`."""

    def rule(equation: Any) -> Any:
        name, avals = equation.primitive.name, [var.aval for var in equation.invars]
        if unroll and name in _REDUCTIONS:
            return _written_out(name, avals[0].shape, tuple(equation.params["axes"]))
        if name in _RULES and not fusible(equation):
            return _RULES[name](*avals, **equation.params)
        return None

    return substituted(jaxpr, rule)


def with_plain_products(jaxpr: Any) -> Any:
    """A jaxpr whose large products ask for no precision. A CPU computes them in full either way,
    but XLA multiplies a matrix by a vector four times as slowly if it is asked to."""

    def rule(equation: Any) -> Any:
        if equation.primitive.name != "dot_general" or equation.params["precision"] != _HIGHEST:
            return None
        large = max(var.aval.size for var in equation.invars) > _LARGE
        return equation.params | {"precision": None} if large else None

    return substituted(jaxpr, rule)


def substituted(jaxpr: Any, rule: Callable[[Any], Any]) -> Any:
    """A jaxpr in which each equation, however nested, is the function that `rule` gives for it, or
    has the parameters that it gives."""
    seen: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            items = tuple(map(visit, value))
            return value if all(a is b for a, b in zip(items, value, strict=True)) else items
        if not hasattr(value, "eqns"):
            return value
        if id(value) not in seen:
            inner = getattr(value, "jaxpr", value)
            equations = [replace(equation) for equation in inner.eqns]
            changed = value
            if any(a is not b for a, b in zip(equations, inner.eqns, strict=True)):
                changed = inner.replace(eqns=equations)
                changed = changed if inner is value else value.replace(jaxpr=changed)
            seen[id(value)] = changed
        return seen[id(value)]

    def replace(equation: Any) -> Any:
        if isinstance(function := rule(equation), dict):
            return equation.replace(params=function)
        if function is not None:
            call: Any
            avals = [var.aval for var in equation.invars]
            # A float32 program may hold float64 parts.
            with jax.enable_x64(jax.enable_x64.value or avals[0].dtype.itemsize == 8):
                (call,) = jax.make_jaxpr(jax.jit(function))(*avals).eqns
            if call.outvars[0].aval.dtype != equation.outvars[0].aval.dtype:
                return equation
            return equation.replace(primitive=call.primitive, params=call.params)
        params = {name: visit(value) for name, value in equation.params.items()}
        same = all(params[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=params)

    return visit(jaxpr)


@functools.lru_cache(256)
def _written_out(name: str, shape: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    if len(axes) != 1 or not 0 < shape[axes[0]] <= _MAX_UNROLLED:
        return None
    return lambda a: functools.reduce(
        _REDUCTIONS[name], (lax.index_in_dim(a, k, axes[0], False) for k in range(shape[axes[0]]))
    )


def _product(left: Any, right: Any, *, dimension_numbers: Any, **params: Any) -> Any:
    contracted, batch = dimension_numbers
    shared = math.prod(left.shape[axis] for axis in (*contracted[0], *batch[0]))
    if not 0 < left.size * right.size <= _MAX_PRODUCTS * shared:
        return None

    def arranged(array: Array, side: int) -> tuple[Array, list[int]]:
        """With the axes batch, free and contracted, and the shape of the free ones."""
        free = [k for k in range(array.ndim) if k not in (*contracted[side], *batch[side])]
        groups = [list(batch[side]), free, list(contracted[side])]
        shapes = [[array.shape[k] for k in group] for group in groups]
        return array.transpose(sum(groups, [])).reshape(*map(math.prod, shapes)), shapes[1]

    def by_vectors(a: Array, b: Array) -> Array:
        if len(a) > len(b):
            return by_vectors(b, a).T
        return _map(functools.partial(jnp.matmul, b, precision="highest"), a)

    def product(a: Array, b: Array) -> Array:
        leading = [a.shape[axis] for axis in batch[0]]
        dtype = params["preferred_element_type"] or jnp.result_type(a, b)  # as for integer data
        (a, rows), (b, columns) = arranged(a.astype(dtype), 0), arranged(b.astype(dtype), 1)
        return _map(by_vectors, a, b).reshape((*leading, *rows, *columns))

    return product


def _map(fun: Callable[..., Array], *arrays: Array) -> Array:
    if len(arrays[0]) <= _MAX_UNROLLED:
        return jnp.stack([fun(*rows) for rows in zip(*arrays, strict=True)])
    return lax.map(lambda rows: fun(*rows), arrays)


def _scatter_add(
    operand: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any, **_: Any
) -> Any:
    if not operand.size or not updates.size:
        return None
    numbers = dimension_numbers
    windows = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    slices = [1 if axis in single else next(windows) for axis in range(operand.ndim)]
    reverse = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )

    def scatter_add(operand: Array, indices: Array, updates: Array) -> Array:
        # Gathering the operand's own positions tells where each update goes. One that is out of
        # range goes to a spare place at the end.
        places = jnp.arange(operand.size, dtype=jnp.int32).reshape(operand.shape)
        how = "clip" if mode == lax.GatherScatterMode.CLIP else "fill"
        targets = lax.gather(places, indices, reverse, slices, mode=how, fill_value=operand.size)

        def add(flat: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            old = lax.dynamic_index_in_dim(flat, item[0], allow_negative_indices=False)
            new = lax.dynamic_update_slice(
                flat, old + item[1], item[:1], allow_negative_indices=False
            )
            return new, None

        padded = jnp.pad(operand.ravel(), (0, 1))
        return lax.scan(add, padded, (targets.ravel(), updates.ravel()))[0][:-1].reshape(
            operand.shape
        )

    return scatter_add


_RULES: dict[str, Callable[..., Any]] = {"dot_general": _product, "scatter-add": _scatter_add}
