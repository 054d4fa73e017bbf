"""Constraints, as the user gives them and as rows below the objectives."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem import outputs
from lscg_jax._problem.variables import as_arrays
from lscg_jax._rates import ConstraintNames
from lscg_jax._runtime.sharded import replicated
from lscg_jax._runtime.warn import warn
from lscg_jax._runtime.xla import is_tracer

Shapes = tuple[int, ...] | dict[Any, tuple[int, ...]]  # of a constraint's output, or of its parts
_NOT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ g(x, *args) ≤ upper, entry by entry. Equal sides make an equality.

    Attributes:
        g: a JAX function that returns a scalar, an array, or a tuple, list or dict of them.
        lower, upper: a number for all entries, or one for each. They may be infinite or traced.
            If `g` returns a dict, so may they be; a name that is left out has no such limit.
        on_aux: call `g(aux, *args)` on the auxiliary output of `fun` instead, so that a simulation
            which gives both the objectives and the constraints runs once.

    Example:
        >>> from lscg_jax import minimize
        >>> budget = Constraint(jnp.sum, lower=1, upper=1)
        >>> result = minimize(lambda x: x @ x, [3.0, 0.0], constraints=budget)
        >>> np.round(result.x.tolist(), 3).tolist(), round(float(result.multipliers[0]), 3)
        ([0.5, 0.5], -1.0)
    """

    g: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = np.inf
    on_aux: bool = dataclasses.field(default=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """A checked constraint, without its sides."""

    g: Any  # a function, or a matrix
    args: Any  # its own, or None for those of `fun`
    on_aux: bool = dataclasses.field(metadata={"static": True})
    by_position: tuple[outputs.Positional, ...] = dataclasses.field(metadata={"static": True})


Sides = tuple[Any, Any]
"""Lower and upper. A side that is infinite throughout is None, and costs nothing."""


class Block(NamedTuple):
    """Rows sign·(values[start:stop] − side) ≤ 0."""

    start: int
    stop: int
    sign: int


def checked_constraints(constraints: Any) -> tuple[tuple[Rule, ...], list[Sides]]:
    if constraints is None:
        return (), []
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    checked = [_rule(item, f"Constraint {k}") for k, item in enumerate(listed)]
    return tuple(rule for rule, _ in checked), [sides for _, sides in checked]


def _rule(item: Any, name: str) -> tuple[Rule, Sides]:
    g: Any
    if isinstance(item, Constraint):
        g, lower, upper, args = item.g, item.lower, item.upper, None
    elif isinstance(item, Mapping) and str(item.get("type")).lower() in ("eq", "ineq"):
        g, args = item.get("fun"), tuple(item.get("args", ()))  # SciPy's older form
        lower, upper = 0.0, 0.0 if item["type"].lower() == "eq" else None
    elif hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun")):
        g, lower, upper, args = getattr(item, "fun", None), item.lb, item.ub, ()
        if np.any(getattr(item, "keep_feasible", False)):
            warn(
                f"{name} has `keep_feasible`, which is ignored: `fun` is also evaluated where "
                "constraints are violated. Only `bounds` are always kept."
            )
    else:
        raise TypeError(
            f"`constraints` got {item!r}; give a Constraint(g, lower, upper), SciPy's "
            "LinearConstraint or NonlinearConstraint, or a list of them."
        )
    if hasattr(item, "A"):
        g = np.atleast_2d(item.A.toarray() if hasattr(item.A, "toarray") else np.asarray(item.A))
        g = g.astype(float)
    elif not callable(g):
        raise TypeError(f"{name} has the function {g!r}; give a function of x.")

    lower, upper = _side(lower, -np.inf, name), _side(upper, np.inf, name)
    _check_uncrossed(lower, upper, name)
    by_position = outputs.positional("lower", lower) + outputs.positional("upper", upper)
    return Rule(g, args, getattr(item, "on_aux", False), by_position), (lower, upper)


def _check_uncrossed(lower: Any, upper: Any, name: str) -> None:
    if isinstance(lower, dict) and isinstance(upper, dict):
        for key in lower.keys() & upper.keys():
            _check_uncrossed(lower[key], upper[key], f"{name}, in {key!r},")
    elif isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        comparable = lower.shape == upper.shape or 1 in (lower.size, upper.size)
        if comparable and np.any(lower > upper):
            raise ValueError(f"{name} has crossed sides: `lower` is {lower} and `upper` {upper}.")


def _side(side: Any, far: float, name: str) -> Any:
    if side is None:
        return None
    if isinstance(side, Mapping):
        return {key: _side(part, far, name) for key, part in side.items()}
    if any(map(is_tracer, jax.tree.leaves(side))):
        return jnp.asarray(as_arrays("constraints", side))
    try:
        values = np.asarray(side, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if np.any(np.isnan(values) | (values == -far)):
        raise ValueError(
            f"{name} has {side!r} for `{'lower' if far < 0 else 'upper'}`; give numbers that are "
            f"not NaN, and {far} where there is no limit."
        )
    return None if np.all(values == far) and values.size <= 1 else values


def entries(
    rule: Rule, number: int, x: Any, flat: Array, aux: Any, args: Any
) -> tuple[Array, Shapes]:
    """What a constraint limits, as a vector, and the shape that its sides must fit."""
    if not callable(rule.g):
        if rule.g.shape[1:] != flat.shape:
            raise ValueError(
                f"Constraint {number} has a matrix of shape {rule.g.shape}; give it a column for "
                f"each of the {flat.size} variables."
            )
        return jnp.matmul(rule.g.astype(flat.dtype), flat, precision="highest"), rule.g.shape[:1]

    given = aux if rule.on_aux else x, *(args if rule.args is None else rule.args)
    output = _called(rule, number, given)
    for argument in rule.by_position:
        outputs.check_order(f"Constraint {number}", output, argument)
        for inner in _inner_dicts(output):
            outputs.check_order(f"Constraint {number}", inner, argument._replace(entries=None))

    def joined(node: Any) -> Any:
        parts = list(node.values()) if isinstance(node, Mapping) else node
        if not isinstance(parts, tuple | list):
            return replicated(node)
        return jnp.concatenate(
            [jnp.zeros(0, flat.dtype), *map(jnp.ravel, replicated(jax.tree.leaves(parts)))]
        )

    values = joined(output)
    if values is None or not jnp.issubdtype(jnp.result_type(values), jnp.floating):
        raise TypeError(
            f"Constraint {number} returned {values!r}; return real floats. In place of a "
            "comparison such as g(x) <= 1, return g(x) and give `upper=1`."
        )
    if isinstance(output, Mapping):
        return values, {name: jnp.shape(joined(part)) for name, part in output.items()}
    return jnp.ravel(values), jnp.shape(values)


def _inner_dicts(output: Any) -> list[Any]:
    """The dicts within a constraint's output, whose entries are taken in JAX's order."""
    parts = list(output.values()) if isinstance(output, Mapping) else output
    nodes = jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Mapping))
    dicts = [jax.tree.map(lambda leaf: leaf, node) for node in nodes if isinstance(node, Mapping)]
    return dicts + [inner for node in dicts for inner in _inner_dicts(node)]


def _called(rule: Rule, number: int, given: tuple[Any, ...]) -> Any:
    try:
        return outputs.call(rule.g, False, *given)[0]
    except (TypeError, ValueError) as error:
        if rule.args is None and len(given) > 1 and _runs(rule.g, given[0]):
            raise TypeError(
                f"Constraint {number} cannot take the `args` of `fun`, which constraints get too. "
                "If it needs none of them, write it as `lambda x, *args: g(x)`."
            ) from error
        if isinstance(error, _NOT_JAX):
            raise TypeError(
                f"Constraint {number} cannot be traced. Its function must be a JAX function, also "
                "in SciPy's constraint objects: write it with jax.numpy in place of numpy or math."
            ) from error
        raise


def _runs(g: Callable[..., Any], x: Any) -> bool:
    try:
        jax.eval_shape(lambda: g(x))
    except (TypeError, ValueError):
        return False
    return True


def single_sides(limits: list[Sides], shapes: tuple[Shapes, ...]) -> np.ndarray:
    """For each entry, +1 if it has an upper side alone, −1 if a lower one alone, and else 0."""
    signs = [(upper is not None) - (lower is not None) for lower, upper in limits]
    return np.repeat(np.array(signs, int), np.array([*map(_size, shapes)], int))


def layout_rows(
    limits: list[Sides], shapes: tuple[Shapes, ...], repeats: Any, first: int, dtype: Any
) -> tuple[tuple[Block, ...], Array | None]:
    """The blocks of rows, for entries that follow the `first` values, and each row's side.

    With `repeats`, each entry is split into so many.
    Traced sides that are crossed become NaN, which stops that start.
    """
    blocks, sides = [], []
    for number, ((lower, upper), shape) in enumerate(zip(limits, shapes, strict=True)):
        size = _size(shape)
        given = {
            sign: _spread(side, sign * np.inf, shape, f"Constraint {number}", dtype)
            for sign, side in ((1, upper), (-1, lower))
            if side is not None and size
        }
        if repeats is not None:
            own, repeats = np.array(repeats[:size], int), repeats[size:]
            given = {sign: side[np.repeat(np.arange(size), own)] for sign, side in given.items()}
            size = int(own.sum())
        crossed = given[-1] > given[1] if len(given) == 2 else False
        for sign, side in given.items():
            blocks.append(Block(first, first + size, sign))
            sides.append(jnp.where(crossed | (sign * side == -jnp.inf), jnp.nan, side))
        first += size
    return tuple(blocks), jnp.concatenate(sides) if sides else None


def with_limits(
    blocks: tuple[Block, ...], sides: Array | None, maximize: tuple[bool, ...], dtype: Any
) -> tuple[tuple[Block, ...], Array]:
    """With one more row for each objective, whose side is infinite as yet."""
    first = 0
    for up, run in itertools.groupby(maximize):
        blocks += (Block(first, first := first + len([*run]), -1 if up else 1),)
    far = jnp.asarray(np.where(maximize, -np.inf, np.inf), dtype)
    return blocks, far if sides is None else jnp.concatenate([sides, far])


def names_of(shapes: tuple[Shapes, ...]) -> ConstraintNames:
    names: list[Any] = []
    for place, shape in enumerate(shapes):
        names += (
            [(str(key), part) for key, part in shape.items()]
            if isinstance(shape, dict)
            else [(place, shape)]
        )
    return tuple(names)


def _size(shape: Shapes) -> int:
    return sum(map(math.prod, shape.values() if isinstance(shape, dict) else [shape]))


def _spread(side: Any, far: float, shape: Shapes, name: str, dtype: Any) -> Array:
    if isinstance(side, dict):
        if not isinstance(shape, dict) or not side.keys() <= shape.keys():
            known = f"the names {list(shape)}" if isinstance(shape, dict) else "no dict"
            raise ValueError(f"{name} has a side with the keys {list(side)}, but returns {known}.")
        parts = [_spread(side.get(k), far, shape[k], f"{name}, in {k!r},", dtype) for k in shape]
        return jnp.concatenate(parts)
    side = jnp.asarray(far if side is None else side, dtype)
    shape = (_size(shape),) if isinstance(shape, dict) else shape
    try:
        return jnp.broadcast_to(side.reshape(()) if side.size == 1 else side, shape).ravel()
    except ValueError as error:
        raise ValueError(
            f"{name} has values of shape {shape}, but a side of shape {side.shape}; "
            "give one number, or one for each value."
        ) from error
