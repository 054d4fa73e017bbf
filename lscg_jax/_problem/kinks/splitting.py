"""Writing min(v) ≥ d as the smooth constraints vⱼ ≥ d, and max(v) ≤ d likewise.

That is exact. Smoothing the minimum would hide all but its least entries from a Newton step, which
then runs into the others one at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from lscg_jax._runtime import jaxprs
from lscg_jax._runtime.arrays import eps

# Up to this size, a Jacobian with a row for each entry costs no more than the Hessian.
_MOST_VARIABLES, _MOST_ENTRIES = 200, 5000
_REDUCTIONS = {"reduce_max": 1, "reduce_min": -1}
_RISING = ("add", "sqrt", "log", "convert_element_type")
_RESHAPING = ("reshape", "squeeze", "broadcast_in_dim")


class _Extreme(NamedTuple):
    """An array as the largest of these along their first axis, or with a sign of −1 the least."""

    entries: Array
    sign: int  # 0 for an array that is neither, and is its own only entry


class _Value(NamedTuple):
    array: Any
    pieces: list[_Extreme]  # the whole array, or the parts of a vector; none if no part is extreme


def split(closed: Any, signs: np.ndarray) -> tuple[Callable[..., Any], tuple[int, ...]] | None:
    """A function with the outputs of a jaxpr of x, of which the first is a vector. Its entries are
    split where `signs` is +1 for an upper side alone, or −1 for a lower one. The second result
    tells into how many each is split. None if there is nothing to split."""
    small = closed.in_avals[0].size <= _MOST_VARIABLES
    if not (small and signs.any() and _has_reduction(closed)):
        return None
    repeats: list[int] = []

    def function(x: Array) -> list[Array]:
        values, *others = _evaluate(closed, [_Value(x, [])])
        parts, repeats[:] = [], []
        for entries, sign in _pieces(values):
            entries = entries.reshape(len(entries), -1)
            place = slice(len(repeats), len(repeats) + entries.shape[1])
            if not (sign and np.all(signs[place] == sign) and entries.size <= _MOST_ENTRIES):
                entries = values.array[None, place]
            parts.append(entries.T.ravel())
            repeats.extend([len(entries)] * entries.shape[1])
        return [jnp.concatenate(parts), *(other.array for other in others)]

    jax.eval_shape(function, *closed.in_avals)
    return (function, tuple(repeats)) if max(repeats) > 1 else None


def _has_reduction(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _REDUCTIONS for equation in jaxprs.equations(jaxpr))


def _pieces(value: _Value) -> list[_Extreme]:
    return value.pieces or [_Extreme(jnp.asarray(value.array)[None], 0)]


def _evaluate(closed: Any, inputs: list[_Value]) -> list[_Value]:
    jaxpr = jaxprs.opened(closed)
    known = {var: _Value(c, []) for var, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[_Value]:
        return [_Value(a.val, []) if isinstance(a, Literal) else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        if equation.primitive.name == "jit" and _has_reduction(jaxprs.callee(equation)):
            results = _evaluate(jaxprs.callee(equation), given)
        else:
            arrays = jaxprs.bind(equation, [value.array for value in given])
            results = [_Value(array, _result_pieces(equation, given)) for array in arrays]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _result_pieces(equation: Any, given: list[_Value]) -> list[_Extreme]:
    name, extreme = equation.primitive.name, [k for k, value in enumerate(given) if value.pieces]
    if name in _REDUCTIONS and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return _reduced(given[0], _REDUCTIONS[name], equation.params["axes"])
    if name in ("concatenate", "stack") and extreme and equation.outvars[0].aval.ndim == 1:
        return [piece for value in given for piece in _pieces(value)]
    if len(extreme) != 1 or len(given[k := extreme[0]].pieces) > 1:
        return []
    (entries, sign), arrays = given[k].pieces[0], [value.array for value in given]
    if not (direction := _direction(equation, k)):
        return []
    entries = entries.reshape(-1, *equation.invars[k].aval.shape)
    mapped = jax.vmap(lambda one: jaxprs.bind(equation, [*arrays[:k], one, *arrays[k + 1 :]])[0])
    return [_Extreme(mapped(entries), sign * direction)]


def _reduced(value: _Value, sign: int, axes: tuple[int, ...]) -> list[_Extreme]:
    if not jnp.size(value.array):
        return []
    nested = len(value.pieces) == 1 and value.pieces[0].sign == sign
    entries = value.pieces[0].entries if nested else value.array
    entries = entries.reshape(-1, *value.array.shape)
    entries = jnp.moveaxis(entries, [axis + 1 for axis in axes], range(1, len(axes) + 1))
    entries = sign * entries.reshape(-1, *entries.shape[len(axes) + 1 :])
    # An entry that is masked by an infinity becomes a constant, far from any side.
    masked, far = entries == -jnp.inf, -(eps(entries) ** -2)
    least = lax.stop_gradient(jnp.min(entries, axis=0, keepdims=True, where=~masked, initial=far))
    return [_Extreme(sign * jnp.where(masked, least, entries), sign)]


def _direction(equation: Any, k: int) -> int:
    """+1 if the result rises with operand k, −1 if it falls, and 0 if that is not known."""
    name, other = equation.primitive.name, equation.invars[k - 1]
    if name in _RISING or name in _RESHAPING:
        return int(jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating))
    if name in ("neg", "sub"):
        return 1 if (name, k) == ("sub", 0) else -1
    if (name == "mul" or (name, k) == ("div", 0)) and isinstance(other, Literal):
        return int(np.sign(other.val)) if np.ndim(other.val) == 0 else 0
    return 0
