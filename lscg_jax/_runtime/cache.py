"""Keep what was compiled for a call, for as long as its functions live.

As in `jax.jit`, a function is the same only if it is the same object, which `model.loss` never is.
A value that defines its own hash is the same if it is equal. Any other object may have changed, so
nothing is kept for a call that holds one.
"""

import dataclasses
import functools
import numbers
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from lscg_jax._runtime.xla import single_kernel_allowed

T = TypeVar("T")
_ENTRIES = 64  # for each set of functions
_ARRAYS = (jax.Array, np.ndarray)
_TRACED = (*_ARRAYS, np.number, np.bool_, numbers.Number)
_FUNCTIONS = (types.FunctionType, types.MethodType, functools.partial, type, types.ModuleType)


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
        statics = [None if isinstance(leaf, _TRACED) else leaf for leaf in leaves]
        parts, shape = [_held(leaf) for leaf in statics], None
        held = tuple(parts)
        if statics and statics[0] is fun and _is_mutable(held[0]) and hasattr(fun, "__dict__"):
            # A callable object is the same for as long as its attributes are.
            attributes, shape = jax.tree.flatten([*vars(fun).values()], lambda a: type(a) is dict)
            held = (_Weak(fun), *held[1:])
            parts = [*held, *map(_held, attributes)]
        owners = tuple(part for part in parts if isinstance(part, _Weak))
        values = tuple(_Weak if isinstance(part, _Weak) else (type(part), part) for part in parts)
        key = None if any(map(_is_mutable, parts)) else (tree, shape, values)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _TRACED)]
        return cls(tree, held, owners, key), arrays, statics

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


def _held(leaf: Any) -> Any:
    """A function or an array as a weak reference, and anything else as it is."""
    wraps = callable(leaf) and (hasattr(leaf, "__wrapped__") or type(leaf).__module__[:3] == "jax")
    if wraps or isinstance(leaf, (*_FUNCTIONS, *_ARRAYS)):
        try:
            return _Weak(leaf)
        except TypeError:
            pass
    return leaf


def _is_mutable(part: Any) -> bool:
    if part is None or isinstance(part, _Weak | np.ufunc | jax.numpy.ufunc):
        return False
    return type(part).__hash__ in (None, object.__hash__)


_tables: dict[tuple[int, ...], tuple[Callable[..., list[Any]], Any]] = {}


def _table(owners: tuple[_Weak, ...]) -> Callable[..., list[Any]]:
    """The entries of these owners, which go as soon as one of them does."""
    ids = tuple(id(owner()) for owner in owners)
    if ids not in _tables:
        drop = functools.partial(_tables.pop, ids)
        watchers = [weakref.ref(owner(), drop) for owner in owners]
        _tables.setdefault(ids, (functools.lru_cache(_ENTRIES)(lambda *key: []), watchers))
    return _tables[ids][0]
