"""Keep what was compiled for a call, for as long as its functions live.

As in `jax.jit`, a function is the same only if it is the same object, which `model.loss` never is.
A callable object, a `partial` or a value with its own hash is the same while all that it holds is.
For any other object nothing is kept, and the call is traced again.
"""

import dataclasses
import enum
import functools
import hashlib
import pathlib
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from lscg_jax._runtime.xla import single_kernel_allowed

T = TypeVar("T")
_ENTRIES = 64  # for each set of functions
_INT32 = range(-(2**31), 2**31)
_VALUES = (
    str,
    bytes,
    int,
    float,
    complex,
    range,
    enum.Enum,
    np.generic,
    np.dtype,
    pathlib.PurePath,
)
_BY_IDENTITY = (jax.Array, types.FunctionType, type, types.ModuleType)
_LIBRARY_FUNCTIONS = (np.ufunc, jax.numpy.ufunc)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fixed:
    """A number among a call's arrays that is not to be traced."""

    kind: type
    value: Any


class _Weak(weakref.ref[Any]):
    """A strong reference would keep alive all that a function closes over, tracers too."""


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """`fun`, `args` and more, without their arrays and numbers: what compiling depends on."""

    tree: Any
    statics: tuple[Any, ...]
    owners: tuple[_Weak, ...]  # what is recognized by identity
    key: Any  # and all the rest; None if something cannot be recognized

    @classmethod
    def split(cls, fun: Any, args: Any, more: Any) -> tuple["Call", list[Any], Any]:
        """The call, its arrays, and what must be kept alive while it is in use."""
        if not callable(fun):
            raise TypeError(f"`fun` got {fun!r}; give a function of x that returns the values.")
        leaves, tree = jax.tree.flatten((fun, args if isinstance(args, tuple) else (args,), more))
        statics = [None if _is_traced(leaf) else leaf for leaf in leaves]
        owners: list[_Weak] = []
        try:
            key = _structure(tree, owners), tuple(_snapshot(s, owners, s is fun) for s in statics)
        except (_MayChange, RecursionError):
            key = None
        owned = {id(owner()): owner for owner in owners}
        held = tuple(owned.get(id(leaf), leaf) for leaf in statics)
        arrays = [leaf for leaf in leaves if _is_traced(leaf)]
        return cls(tree, held, tuple(owners), key), arrays, statics

    def join(self, arrays: list[Any]) -> tuple[Callable[..., Any], tuple[Any, ...], Any]:
        remaining = (leaf.value if isinstance(leaf, Fixed) else leaf for leaf in arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.statics]
        return self.tree.unflatten(leaf() if isinstance(leaf, _Weak) else leaf for leaf in leaves)

    def cached(self, build: Callable[..., T], *key: Any) -> T:
        """`build(self, *key)`, built once if the call can be recognized again."""
        slot = []
        if self.key is not None:
            try:
                slot = _table(self.owners)(build, self.key, key, single_kernel_allowed())
            except TypeError:  # a part cannot be hashed
                slot = []
        if not slot:
            slot.append(build(self, *key))
        return slot[0]


def _is_traced(leaf: Any) -> bool:
    """Not a bool or an enum, which `is` may test, nor an integer that JAX would wrap."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    if type(leaf) is int or isinstance(leaf, np.integer):
        return int(leaf) in _INT32
    return type(leaf) in (float, complex) or isinstance(leaf, jax.Array | np.inexact | np.bool_)


class _MayChange(Exception):
    pass


def _snapshot(value: Any, owners: list[_Weak], look_inside: bool) -> Any:
    """Something hashable that differs if `value` does. Parts that count by their identity go into
    `owners`. A plain object is trusted to be all in its attributes only with `look_inside`."""

    def each(parts: Iterable[Any]) -> tuple[Any, ...]:
        return type(value), *(_snapshot(part, owners, look_inside) for part in parts)

    if value is None or type(value) is object or isinstance(value, (*_VALUES, *_LIBRARY_FUNCTIONS)):
        return type(value), value
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, tuple | list | frozenset):
        return each(value)
    if isinstance(value, dict):
        return each(value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _structure(value, owners)

    parts: list[Any]
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType):
        parts = [value.__self__]
    elif isinstance(value, _BY_IDENTITY) or _is_transformed(value):
        parts = []
    elif type(value).__hash__ not in (None, object.__hash__):  # as a frozen dataclass
        return each(_attributes(value))
    elif look_inside:
        parts = _attributes(value)
    else:
        raise _MayChange
    try:
        owners.append(_Weak(value))
    except TypeError:
        raise _MayChange from None
    return each(parts)


def _attributes(value: Any) -> list[tuple[str, Any]]:
    """Those of an object and of its classes, without methods."""
    found = list(getattr(value, "__dict__", {}).items())
    for kind in type(value).__mro__[:-1]:
        stateless = kind.__basicsize__ == object.__basicsize__
        if not (stateless or kind.__dictoffset__ or "__slots__" in vars(kind)):
            raise _MayChange  # its state is not in attributes
        for name, item in vars(kind).items():
            if isinstance(item, types.MemberDescriptorType):
                found.append((name, getattr(value, name, None)))
            elif not name.startswith(("__", "_abc_")) and not hasattr(item, "__get__"):
                found.append((name, item))
    return found


def _is_transformed(value: Any) -> bool:
    """Whether it is a function under one of JAX's decorators."""
    return isinstance(value, jax.stages.Wrapped | jax.custom_jvp | jax.custom_vjp)


def _structure(tree: Any, owners: list[_Weak]) -> Any:
    """The static fields of a pytree's nodes may hold objects that change, too."""
    data: list[Any] = []
    tree.walk(lambda _, static: data.append(static), bool, [None] * tree.num_leaves)
    return tree, _snapshot([static for static in data if static is not None], owners, True)


_tables: dict[tuple[int, ...], tuple[Callable[..., list[Any]], Any]] = {}


def _table(owners: tuple[_Weak, ...]) -> Callable[..., list[Any]]:
    """The entries of these owners, which go as soon as one of them does."""
    ids = tuple(id(owner()) for owner in owners)
    if ids not in _tables:
        drop = functools.partial(_tables.pop, ids)
        watchers = [weakref.ref(owner(), drop) for owner in owners]
        _tables.setdefault(ids, (functools.lru_cache(_ENTRIES)(lambda *key: []), watchers))
    return _tables[ids][0]
