"""Recognizing a `where` that is a maximum or a minimum, as in `leaky_relu`, `hard_tanh` or `fmax`.

`where(u > 0, a, b)` is one if a − b is a multiple of u. Any other may jump, or join smoothly.
"""

import math
from collections import Counter
from typing import Any

from lscg_jax._problem.kinks.values import Value, constant

_Form = dict[Any, float]  # a sum of values with coefficients; the key None has its constant
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_COPIES = ("broadcast_in_dim", "convert_element_type", "copy")
_DEPTH = 8  # of the sums that are looked into


def kind(value: Value) -> str | None:
    """Whether this `select_n` takes the "max" or the "min" of its two values, or neither."""
    if len(value.sources) != 3 or (test := _test(value.sources[0])) is None:
        return None
    otherwise, chosen = (_form(source, test, _DEPTH) for source in value.sources[1:])
    factor, rest = _divided(_sum(chosen, otherwise, -1), test)
    return None if not factor or rest != 0 else "max" if factor > 0 else "min"


def guards(value: Value, other: Value) -> bool:
    """Whether both have one test. A choice that makes an operand safe for the branch of another,
    as in `elu`, is no kink of the whole."""
    own, theirs = (_test(choice.sources[0]) for choice in (value, other))
    factor, rest = _divided(own, theirs) if own and theirs else (0, 0)
    return bool(factor) and not rest


def _test(value: Value) -> _Form | None:
    """What is above zero where this flag is true."""
    if value.operation in (*_COPIES, "or"):  # the latter as in `(a > b) | isnan(b)`
        return _test(value.sources[0])
    if value.operation not in _COMPARISONS or not any(s.varies for s in value.sources):
        return None
    left, right = (_form(source, None, _DEPTH) for source in value.sources)
    return _sum({}, _sum(left, right, -1), _COMPARISONS[value.operation])


def _form(value: Value, zero: _Form | None, depth: int) -> _Form:
    """The value as a sum, near where the sum `zero` is."""
    name = value.operation if depth else ""
    if (number := constant(value)) is not None:
        return {None: float(number.real)}

    def part(k: int) -> _Form:
        return _form(value.sources[k], zero, depth - 1)

    if name in _COPIES and (not value.varies or value.atom.aval == value.sources[0].atom.aval):
        return part(0) if value.varies or part(0).keys() == {None} else {value: 1}
    if name in ("add", "sub"):
        return _sum(part(0), part(1), 1 if name == "add" else -1)
    if name == "neg":
        return _sum({}, part(0), -1)
    if name == "mul":
        for own, other in ((0, 1), (1, 0)):
            if part(own).keys() == {None}:
                return _sum({}, part(other), part(own)[None])
    if name == "select_n" and zero and (test := _test(value.sources[0])):
        factor, rest = _divided(test, zero)
        if factor and rest:
            return part(2 if rest > 0 else 1)
    return {value: 1}


def _sum(a: _Form, b: _Form, factor: float) -> _Form:
    total: Any = Counter(a)
    total.update({key: factor * number for key, number in b.items()})
    return {key: number for key, number in total.items() if number or key is None}


def _divided(a: _Form, b: _Form) -> tuple[float, float]:
    """The factor and the constant for which a = factor·b + constant, or zeros."""
    terms = b.keys() - {None}
    ratios = [a.get(key, 0) / b[key] for key in terms]
    if not terms or terms != a.keys() - {None} or not math.isclose(min(ratios), max(ratios)):
        return 0, 0
    own, shared = a.get(None, 0), ratios[0] * b.get(None, 0)
    return ratios[0], 0 if math.isclose(own, shared, rel_tol=1e-6) else own - shared
