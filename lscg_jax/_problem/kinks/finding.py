"""Finding the kinks in a jaxpr. This only reads it: nothing is traced or evaluated.

The jaxpr and all that is nested in it become one graph of values, in which a loop is a cycle. A
kink is an operation on a path along which a derivative flows from x to the function's values.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

from lscg_jax._problem.kinks import choices, largest
from lscg_jax._problem.kinks.values import Place, Value, constant
from lscg_jax._runtime import jaxprs

Kinks = dict[Place, str | int]
"""The kind of each: its operation; "norm"; "cusp" for `abs` or a norm under a root; "max" or "min"
for a `where` that acts as one; or k, for the sum of the k largest of many."""

_ABS_TERMS = ("abs", "max", "min", "clamp")
_ALONG_AXES = ("reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k")
_NO_SLOPE = ("stop_gradient", "sign", *jaxprs.STAIRCASES)
_SCALINGS = ("reduce_sum", "div", "convert_element_type", "squeeze", "broadcast_in_dim", "real")
_GUARD = 1e-3  # a smaller constant in `max(u, c)` is there to keep a root or a logarithm defined
_MOST_SORTED = 100_000  # entries. Each takes some tens of abs terms


def find(jaxpr: Any) -> Kinks:
    """The kinks of the first output, as a function of the first input."""
    suspects = (*_ABS_TERMS, *_ALONG_AXES, "sqrt", "select_n")
    if not any(e.primitive.name in suspects for e in jaxprs.equations(jaxpr)):
        return {}
    graph = _Graph()
    inputs = [Value(var, (), [], varies=k == 0) for k, var in enumerate(jaxpr.invars)]
    flow = _ancestors(graph.walk(jaxpr, inputs, ())[:1], lambda value: value.varies)
    users: dict[Value, list[Value]] = {}
    for value in flow:
        for source in value.sources:
            users.setdefault(source, []).append(value)
    kinds = {value: _kind(value) for value in flow - graph.steering}
    joins = [value for value in kinds if value.operation == "select_n" and not kinds[value]]
    for value, kind in kinds.items():
        if kind and value.operation == "select_n" and any(choices.guards(value, j) for j in joins):
            kinds[value] = None

    def with_epigraph(value: Value) -> int | None:
        """The steps of a loop may have to share their abs terms, which then cannot keep an epigraph
        variable."""
        looped = any(value.place[: len(loop)] == loop for loop in graph.loops)
        return None if looped else largest.count(value, users)

    rooted = _ancestors((value.sources[0] for value in flow if _is_root(value)), flow.__contains__)
    cusps = {value: "cusp" for value in rooted if kinds.get(value) in ("abs", "norm")}
    return {
        value.place: with_epigraph(value) or cusps.get(value, kind)
        for value, kind in kinds.items()
        if kind and not _is_harmless(value, kind, users)
    }


class _Graph:
    def __init__(self) -> None:
        self.steering: set[Value] = set()  # what a `while` loop computes to decide when it ends
        self.loops: list[Place] = []

    def walk(self, closed: Any, inputs: list[Value], scope: Place) -> list[Value]:
        jaxpr = jaxprs.opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[Value]:
            given = (None if isinstance(atom, Literal) else known.get(atom) for atom in atoms)
            return [value or Value(atom, (), []) for value, atom in zip(given, atoms, strict=True)]

        for index, equation in enumerate(jaxpr.eqns):
            results = self._apply(equation, read(equation.invars), (*scope, index))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[Value], place: Place) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        varies = any(value.varies for value in inputs)

        def passed(atom: Any, *sources: Value) -> Value:
            return Value(atom, place, list(sources), varies=varies and _is_inexact(atom))

        if name in jaxprs.CALLS or only_clips(equation):
            return self.walk(jaxprs.callee(equation), inputs, (*place, 0))
        if jaxprs.is_branch(equation):
            branches = enumerate(params["branches"])
            cases = [self.walk(branch, inputs[1:], (*place, k)) for k, branch in branches]
            return list(map(passed, equation.outvars, *cases))
        if name in ("scan", "while"):
            self.loops.append(place)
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
            Value(v, place, inputs, equation, varies and _is_inexact(v)) for v in equation.outvars
        ]
        for value in results:
            value.squares, value.norm = _is_sum_of_squares(value), _is_norm(value)
        if name == "custom_jvp_call" and varies:  # a norm with a rule is smoothed from outside
            results[0].norm = self.walk(jaxprs.callee(equation), inputs, (*place, 0))[0].norm
        return results


def only_clips(equation: Any) -> bool:
    """Whether this is a function like `relu`: a clip of one array, with its own derivative rule. No
    other function with such a rule is smoothed inside."""
    if equation.primitive.name != "custom_jvp_call" or len(equation.invars) != 1:
        return False
    inside = {inner.primitive.name for inner in jaxprs.equations(jaxprs.callee(equation))}
    return len(equation.outvars) == 1 and inside <= {"jit", "max", "min", "convert_element_type"}


def _ancestors(values: Iterable[Value], counts: Callable[[Value], bool]) -> set[Value]:
    """These values and all that they come from, by way of values that count."""
    found: set[Value] = set()
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if value not in found and counts(value):
            found.add(value)
            waiting.extend(value.sources)
    return found


def _is_inexact(atom: Any) -> bool:
    return bool(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact))


def _kind(value: Value) -> str | None:
    name, aval = value.operation, value.atom.aval
    if not name or not jnp.issubdtype(aval.dtype, jnp.floating) or not aval.size:
        return None
    operand = value.equation.invars[0].aval
    if value.norm and name in ("sqrt", "custom_jvp_call"):
        return "norm"
    if name == "abs" and jnp.issubdtype(operand.dtype, jnp.complexfloating):
        return "norm"
    if name == "select_n":
        return choices.kind(value)
    if name in ("sort", "top_k"):
        length = operand.shape[value.equation.params.get("dimension", -1)]
        sortable = len(value.sources) == 1 and length > 1 and operand.size <= _MOST_SORTED
        return name if sortable else None
    if name.startswith("reduce_") and operand.size == aval.size:
        return None
    return name if name in (*_ABS_TERMS, *_ALONG_AXES) else None


def _is_harmless(value: Value, kind: str, users: dict[Value, list[Value]]) -> bool:
    """The square of a kink at zero is smooth. A guard must stay as it is, to do its work."""
    sides = [constant(source) for source in value.sources] if kind in ("max", "min") else []
    at_zero = kind in ("norm", "abs") or any(side == 0 for side in sides)
    guard = kind == "max" and any(side is not None and 0 <= side < _GUARD for side in sides)

    def harmless(used: Value, user: Value) -> bool:
        divides = user.operation == "div" and user.sources[1] is used
        if user.operation in ("mul", "div") and not divides and not _all_vary(user.sources):
            return always(user)
        partial = divides or user.operation in ("log", "sqrt", "rsqrt", "pow")
        return (at_zero and (_is_power(user) or user.operation == "log")) or (guard and partial)

    def always(used: Value) -> bool:
        return used in users and all(harmless(used, user) for user in users[used])

    return always(value)


def _all_vary(values: list[Value]) -> bool:
    return all(value.varies for value in values)


def _is_root(value: Value) -> bool:
    return value.operation in ("sqrt", "cbrt", "pow") and not value.norm and not _is_power(value)


def _is_power(value: Value) -> bool:
    """Whether it is a power of at least two."""
    name, sources = value.operation, value.sources
    if name in ("pow", "integer_pow"):
        exponent = value.equation.params.get("y", constant(sources[-1]))
        return exponent is not None and bool(exponent.real >= 2)
    if name == "mul":
        a, b = (source.sources[0] if source.operation == "conj" else source for source in sources)
        return a is b
    return name == "square"


def _is_sum_of_squares(value: Value) -> bool:
    name, sources = value.operation, value.sources
    if name == "dot_general":  # taken for a quadratic form
        return _all_vary(sources) or any(s.squares for s in sources)
    if name == "add":
        return all(source.squares for source in sources)
    if name in ("mul", "select_n"):  # the latter as where `jnp.std` guards against having no data
        return _is_power(value) or any(source.squares for source in sources)
    return _is_power(value) or (name in _SCALINGS and sources[0].squares)


def _is_norm(value: Value) -> bool:
    if value.operation == "sqrt":
        return value.sources[0].squares
    varying = [source for source in value.sources if source.varies]
    return value.operation in ("mul", "select_n") and len(varying) == 1 and varying[0].norm
