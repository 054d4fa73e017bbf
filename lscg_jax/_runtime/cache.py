"""Keep what was compiled for a function, for as long as the function lives."""

import dataclasses
import functools
import numbers
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_ENTRIES = 64

_by_function: weakref.WeakKeyDictionary[Any, Callable[..., Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Call:
    """`fun`, `args` and more, without their arrays and numbers: what compiling depends on."""

    tree: Any
    statics: tuple[Any, ...]

    @classmethod
    def split(cls, fun: Callable[..., Any], args: Any, more: Any) -> tuple["Call", list[Any]]:
        if not callable(fun):
            raise TypeError(f"`fun` got {fun!r}; give a function of x that returns the values.")
        leaves, tree = jax.tree.flatten((fun, args if isinstance(args, tuple) else (args,), more))
        if isinstance(fun, types.FunctionType | functools.partial) and leaves[:1] == [fun]:
            # A strong reference would keep alive all that `fun` closes over, tracers too.
            leaves[0] = _Weak(fun)
        dynamic = [isinstance(leaf, _DYNAMIC) for leaf in leaves]
        statics = tuple(None if flag else leaf for leaf, flag in zip(leaves, dynamic, strict=True))
        return cls(tree, statics), [
            leaf for leaf, flag in zip(leaves, dynamic, strict=True) if flag
        ]

    def join(self, arrays: list[Any]) -> tuple[Callable[..., Any], tuple[Any, ...], Any]:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.statics]
        return self.tree.unflatten(leaf() if isinstance(leaf, _Weak) else leaf for leaf in leaves)

    def cached(self, build: Callable[..., T], *key: Any) -> T:
        """`build(self, *key)`, built once. What cannot be hashed cannot be recognized again."""
        first = self.statics[0] if self.statics else None
        table = _shared
        if isinstance(first, _Weak):
            table = _by_function.get(first()) or _by_function.setdefault(first(), _new_table())
        try:
            slot = table(build, self, key)
        except TypeError:
            slot = []
        if not slot:
            slot.append(build(self, *key))
        return slot[0]


class _Weak(weakref.ref[Any]):
    pass


def _new_table() -> Callable[..., list[Any]]:
    return functools.lru_cache(_ENTRIES)(lambda *key: [])


_shared = _new_table()
_DYNAMIC = (jax.Array, np.ndarray, np.number, np.bool_, numbers.Number)
