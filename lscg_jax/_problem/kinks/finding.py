"""Finding the kinks in a jaxpr. This only reads it: nothing is traced or evaluated.

The jaxpr and all that is nested in it become one graph of values, in which a loop is a cycle. A
kink is an operation on a path along which a derivative flows from x to the function's values.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from lscg_jax._runtime import jaxprs

Place = tuple[int, ...]
"""The index of an equation, after those of the equations and the bodies that it is nested in."""

_CORNERS = ("abs", "max", "min", "clamp", "reduce_max", "reduce_min")
_NO_SLOPE = ("stop_gradient", "sign", *jaxprs.STAIRCASES)
_SCALINGS = ("reduce_sum", "div", "convert_element_type", "squeeze", "broadcast_in_dim", "real")


@dataclasses.dataclass(eq=False)
class _Value:
    atom: Any
    place: Place
    sources: list["_Value"]
    equation: Any = None  # None for an input, a constant, or what passes into or out of a body
    varies: bool = False  # it has a derivative with respect to x
    squares: bool = False  # it is a sum of squares, as under the root of a norm
    norm: bool = False  # it is such a root, or a constant multiple of one

    @property
    def operation(self) -> str:
        return "" if self.equation is None else self.equation.primitive.name


def find(jaxpr: Any) -> frozenset[Place]:
    """The kinks of the first output, as a function of the first input."""
    if not any(e.primitive.name in (*_CORNERS, "sqrt") for e in jaxprs.equations(jaxpr)):
        return frozenset()
    graph = _Graph()
    inputs = [_Value(var, (), [], varies=k == 0) for k, var in enumerate(jaxpr.invars)]
    flow = _ancestors(graph.walk(jaxpr, inputs, ())[:1], lambda value: value.varies)
    users: dict[_Value, list[_Value]] = {}
    for value in flow:
        for source in value.sources:
            users.setdefault(source, []).append(value)
    kinks = (value for value in flow - graph.steering if _is_kink(value, users.get(value, [])))
    return frozenset(value.place for value in kinks)


class _Graph:
    def __init__(self) -> None:
        self.steering: set[_Value] = set()  # what a `while` loop computes to decide when it ends

    def walk(self, closed: Any, inputs: list[_Value], scope: Place) -> list[_Value]:
        jaxpr = jaxprs.opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[_Value]:
            given = (None if isinstance(atom, Literal) else known.get(atom) for atom in atoms)
            return [value or _Value(atom, (), []) for value, atom in zip(given, atoms, strict=True)]

        for index, equation in enumerate(jaxpr.eqns):
            results = self._apply(equation, read(equation.invars), (*scope, index))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[_Value], place: Place) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        varies = any(value.varies for value in inputs)

        def passed(atom: Any, *sources: _Value) -> _Value:
            return _Value(atom, place, list(sources), varies=varies and _is_inexact(atom))

        if name in jaxprs.CALLS or only_clips(equation):
            return self.walk(jaxprs.callee(equation), inputs, (*place, 0))
        if jaxprs.is_branch(equation):
            branches = enumerate(params["branches"])
            cases = [self.walk(branch, inputs[1:], (*place, k)) for k, branch in branches]
            return list(map(passed, equation.outvars, *cases))
        if name in ("scan", "while"):
            body, consts, start, rows = jaxprs.loop_parts(equation, inputs)
            carry = list(map(passed, equation.outvars, start))
            ends = self.walk(body, consts + carry + rows, (*place, 0))
            for value, end in zip(carry, ends, strict=False):
                value.sources.append(end)
            if name == "while":
                given = inputs[: params["cond_nconsts"]] + carry
                test = self.walk(params["cond_jaxpr"], given, (*place, 1))
                self.steering |= _ancestors(test, lambda value: value.place[: len(place)] == place)
            return list(map(passed, equation.outvars, carry + ends[len(carry) :]))
        varies &= name not in _NO_SLOPE
        results = [
            _Value(v, place, inputs, equation, varies and _is_inexact(v)) for v in equation.outvars
        ]
        for value in results:
            value.squares, value.norm = _is_sum_of_squares(value), _is_norm(value)
        if name == "custom_jvp_call" and varies:  # a norm with a rule is rounded from outside
            results[0].norm = self.walk(jaxprs.callee(equation), inputs, (*place, 0))[0].norm
        return results


def only_clips(equation: Any) -> bool:
    """Whether this is a function like `relu`: a clip of one array, with its own derivative rule.
    No other function with such a rule is rounded inside."""
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 1:
        return False
    inside = {inner.primitive.name for inner in jaxprs.equations(jaxprs.callee(equation))}
    return len(equation.outvars) == 1 and inside <= {"jit", "max", "min", "convert_element_type"}


def _ancestors(values: Iterable[_Value], counts: Callable[[_Value], bool]) -> set[_Value]:
    """These values and all that they come from, by way of values that count."""
    found: set[_Value] = set()
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if value not in found and counts(value):
            found.add(value)
            waiting.extend(value.sources)
    return found


def _is_inexact(atom: Any) -> bool:
    return bool(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact))


def _is_kink(value: _Value, users: list[_Value]) -> bool:
    name, aval = value.operation, value.atom.aval
    is_norm = value.norm and name in ("sqrt", "custom_jvp_call")
    if (
        not (is_norm or name in _CORNERS)
        or not jnp.issubdtype(aval.dtype, jnp.floating)
        or not aval.size
    ):
        return False
    if name in ("reduce_max", "reduce_min"):
        # Over nothing, JAX's derivative is NaN.
        return bool(value.equation.invars[0].aval.size != aval.size)
    at_zero = (
        is_norm
        or name == "abs"
        or (name in ("max", "min") and any(_constant(source) == 0 for source in value.sources))
    )
    # The square of a kink at zero is smooth, and its logarithm has a pole there.
    harmless = users and all(_is_power(user) or user.operation == "log" for user in users)
    return not (at_zero and harmless)


def _constant(value: _Value) -> Any:
    scalar = isinstance(value.atom, Literal) and not jnp.ndim(value.atom.val)
    return value.atom.val if scalar else None


def _is_power(value: _Value) -> bool:
    """Whether it is a power of at least two."""
    name, sources = value.operation, value.sources
    if name in ("pow", "integer_pow"):
        exponent = value.equation.params.get("y", _constant(sources[-1]))
        return exponent is not None and bool(exponent.real >= 2)
    return name == "square" or (name == "mul" and sources[0] is sources[1])


def _is_sum_of_squares(value: _Value) -> bool:
    name, sources = value.operation, value.sources
    if name == "dot_general":  # taken for a quadratic form
        return all(source.varies for source in sources) or any(s.squares for s in sources)
    if name == "add":
        return all(source.squares for source in sources)
    if name in ("mul", "select_n"):  # the latter as where `jnp.std` guards against having no data
        return _is_power(value) or any(source.squares for source in sources)
    return _is_power(value) or (name in _SCALINGS and sources[0].squares)


def _is_norm(value: _Value) -> bool:
    if value.operation == "sqrt":
        return value.sources[0].squares
    varying = [source for source in value.sources if source.varies]
    return value.operation in ("mul", "select_n") and len(varying) == 1 and varying[0].norm
