"""Constraints, as the user gives them and as rows below the objectives."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem.variables import as_arrays
from lscg_jax._runtime.xla import is_tracer

_NOT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ g(x, *args) ≤ upper, entry by entry. Equal sides make an equality.

    Attributes:
        g: a JAX function that returns a scalar, an array, or a tuple, list or dict of them.
        lower, upper: a number for all entries, or one for each. They may be infinite or traced.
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
    """A checked constraint. A side that is infinite throughout is None, and costs nothing."""

    g: Any  # a function, or a matrix
    lower: Any
    upper: Any
    args: Any  # its own, or None for those of `fun`
    on_aux: bool = dataclasses.field(metadata={"static": True})


class Block(NamedTuple):
    """Rows sign·(values[start:stop] − side) ≤ 0."""

    start: int
    stop: int
    sign: int


def checked_constraints(constraints: Any) -> tuple[Rule, ...]:
    if constraints is None:
        return ()
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_rule(item, f"Constraint {k}") for k, item in enumerate(listed))


def _rule(item: Any, name: str) -> Rule:
    g: Any
    if isinstance(item, Constraint):
        g, lower, upper, args = item.g, item.lower, item.upper, None
    elif isinstance(item, Mapping) and item.get("type") in ("eq", "ineq"):  # SciPy's older form
        g, args = item.get("fun"), tuple(item.get("args", ()))
        lower, upper = 0.0, 0.0 if item["type"] == "eq" else None
    elif hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun")):
        g, lower, upper, args = getattr(item, "fun", None), item.lb, item.ub, ()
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
    if lower is not None and upper is not None and not (is_tracer(lower) or is_tracer(upper)):
        comparable = lower.shape == upper.shape or 1 in (lower.size, upper.size)
        if comparable and np.any(lower > upper):
            raise ValueError(f"{name} has crossed sides: `lower` is {lower} and `upper` {upper}.")
    return Rule(g, lower, upper, args, getattr(item, "on_aux", False))


def _side(side: Any, far: float, name: str) -> Any:
    if side is None:
        return None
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


def entries(rule: Rule, number: int, x: Any, flat: Array, aux: Any, args: Any) -> Array:
    """What a constraint limits, in the shape that its sides must fit."""
    if not callable(rule.g):
        if rule.g.shape[1:] != flat.shape:
            raise ValueError(
                f"Constraint {number} has a matrix of shape {rule.g.shape}; give it a column for "
                f"each of the {flat.size} variables."
            )
        return jnp.matmul(rule.g.astype(flat.dtype), flat, precision="highest")
    try:
        output = rule.g(aux if rule.on_aux else x, *(args if rule.args is None else rule.args))
    except _NOT_JAX as error:
        raise TypeError(
            f"Constraint {number} cannot be traced. Its function must be a JAX function, also in "
            "SciPy's constraint objects: write it with jax.numpy in place of numpy or math."
        ) from error
    parts = list(output.values()) if isinstance(output, Mapping) else output
    if isinstance(parts, tuple | list):
        output = jnp.concatenate(
            [jnp.zeros(0, flat.dtype), *map(jnp.ravel, jax.tree.leaves(parts))]
        )
    if output is None or not jnp.issubdtype(jnp.result_type(output), jnp.floating):
        raise TypeError(
            f"Constraint {number} returned {output!r}; return real floats. In place of a "
            "comparison such as g(x) <= 1, return g(x) and give `upper=1`."
        )
    return jnp.asarray(output)


def layout_rows(
    rules: tuple[Rule, ...], shapes: list[tuple[int, ...]], first: int, dtype: Any
) -> tuple[tuple[Block, ...], Array | None]:
    """The blocks of rows, for entries that follow the `first` values, and each row's side.

    Traced sides that are crossed become NaN, which stops that start.
    """
    blocks, sides = [], []
    for number, (rule, shape) in enumerate(zip(rules, shapes, strict=True)):
        size = int(np.prod(shape))
        given = {
            sign: _spread(side, shape, number, dtype)
            for sign, side in ((1, rule.upper), (-1, rule.lower))
            if side is not None and size
        }
        crossed = given[-1] > given[1] if len(given) == 2 else False
        for sign, side in given.items():
            blocks.append(Block(first, first + size, sign))
            sides.append(jnp.where(crossed | (sign * side == -jnp.inf), jnp.nan, side))
        first += size
    return tuple(blocks), jnp.concatenate(sides) if sides else None


def _spread(side: Any, shape: tuple[int, ...], number: int, dtype: Any) -> Array:
    side = jnp.asarray(side, dtype)
    try:
        return jnp.broadcast_to(side.reshape(()) if side.size == 1 else side, shape).ravel()
    except ValueError as error:
        raise ValueError(
            f"Constraint {number} has values of shape {shape}, but a side of shape {side.shape}; "
            "give one number, or one for each value."
        ) from error
