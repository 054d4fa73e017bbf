"""A key that is equal for two jaxprs only if they compute the same.

Names and source locations are left out, so a new function with the same body has the same key.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from lscg_jax._runtime import jaxprs
from lscg_jax._runtime.xla import is_tracer

# These parameters are new objects at every trace, and do not change what an equation computes.
# What a custom derivative rule computes is seen in the jaxpr of a derivative.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_WITHOUT_EFFECT = ("name", "policy", "rule")


class Fingerprint:
    """Of a jaxpr with its constants.

    Attributes:
        has_rules: it calls a function with a custom derivative rule.
        has_tracers: it closes over a tracer, so nothing that is made from it may be kept.
        nbytes: of the arrays that it holds.
    """

    def __init__(self, closed: Any, constants: list[Any] | None = None) -> None:
        """`constants` stand in for the jaxpr's own. None marks one that may have any value."""
        self.has_rules, self.has_tracers, self.nbytes = False, False, 0
        jaxpr = jaxprs.opened(closed)
        constants = getattr(closed, "consts", []) if constants is None else constants
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {var: k for k, var in enumerate(inputs)}

        def read(atoms: Any) -> tuple[Any, ...]:
            return tuple(
                (atom.aval, self._contents(atom.val)) if type(atom) is Literal else numbers[atom]
                for atom in atoms
            )

        parts: list[Any] = [*(var.aval for var in inputs), *map(self._contents, constants)]
        for count, equation in enumerate(jaxpr.eqns):
            params = tuple(self._parameter(*item) for item in equation.params.items())
            parts.append((equation.primitive, equation.ctx, params, read(equation.invars)))
            numbers.update((var, (count, k)) for k, var in enumerate(equation.outvars))  # type: ignore[misc]
        self._parts = *parts, read(jaxpr.outvars)
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts

    def _contents(self, array: Any) -> bytes | None:
        self.has_tracers |= is_tracer(array)
        if array is None or is_tracer(array):
            return None
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.core.eval_context():
                array = jax.random.key_data(array)
        with jax.transfer_guard("allow"):
            data = np.asarray(array)
        self.nbytes += data.nbytes
        return hashlib.sha256(data.tobytes()).digest() if data.ndim else data.tobytes()

    def _parameter(self, name: str, value: Any) -> Any:
        self.has_rules |= name in _RULES
        if name in _RULES or name in _WITHOUT_EFFECT:
            return name
        if name == "callback":
            return _Callback(value)
        if isinstance(value, tuple | list):
            return tuple(self._parameter(name, item) for item in value)
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, self._contents(value)
        if hasattr(value, "eqns"):
            inner = _nested.get(value) or _nested.setdefault(value, Fingerprint(value))
            self.has_rules |= inner.has_rules
            self.has_tracers |= inner.has_tracers
            self.nbytes += inner.nbytes
            return inner
        try:
            hash(value)
        except TypeError:
            return _Callback(value)
        return value


# JAX gives the same jaxpr for each call of a jitted function, which need be read only once.
_nested: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class _Callback:
    """Python that runs with the program, and so sees the present values of what it refers to.

    A function often defines its callback anew at each trace. Two callbacks are the same if they
    have the same code and refer to the same objects, at the time of the comparison.
    """

    value: Any

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _are_same(self.value, other.value, set())


def _are_same(a: Any, b: Any, seen: set[tuple[int, int]]) -> bool:
    if a is b or (id(a), id(b)) in seen:  # a recursive function refers to itself
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, int | float | str | bytes | np.dtype | jax.tree_util.PyTreeDef):
        return bool(a == b)
    if (first := _references(a)) is None or len(first) != len(second := _references(b) or []):
        return False
    seen = seen | {(id(a), id(b))}
    return all(_are_same(*pair, seen) for pair in zip(first, second, strict=True))


def _references(value: Any) -> list[Any] | None:
    """None for an object that can change, which is the same only as itself."""
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return [value.__code__, value.__globals__, *defaults, *cells]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, tuple):
        return list(value)
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
