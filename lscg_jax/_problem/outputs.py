"""What the user's function returns: its values, their names, and which of them to maximize."""

import collections
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._runtime.sharded import replicated
from lscg_jax._runtime.xla import is_tracer

Names = tuple[str, ...] | None
Maximize = bool | tuple[bool, ...] | tuple[str, ...]

_ADVICE = "return m real floats, as a vector, one scalar, or a tuple, list or dict of scalars"


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With `has_aux=True`, `fun` must return a pair (values, aux); it returned {output}."
        )
    return output[0], output[1]


def call(fun: Callable[..., Any], has_aux: bool, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
    """The values and the auxiliary output. A dict that `jit` has sorted gets its order back."""
    output, aux = split_aux(fun(*args, **kwargs), has_aux)
    if type(output) is dict and (inner := _without_jit(fun)) is not fun:
        written: list[str] = []
        jax.eval_shape(lambda: written.extend(split_aux(inner(*args, **kwargs), has_aux)[0]))
        output = {name: output[name] for name in written}
    return output, aux


def _without_jit(fun: Any) -> Any:
    if isinstance(fun, jax.stages.Wrapped):
        return _without_jit(fun.__wrapped__)  # type: ignore[attr-defined]
    if isinstance(fun, functools.partial) and (inner := _without_jit(fun.func)) is not fun.func:
        return functools.partial(inner, *fun.args, **fun.keywords)
    return fun


class Positional(NamedTuple):
    """An argument whose meaning depends on the order of a function's values."""

    name: str
    entries: Any  # one for each value, or None if it has no form that goes by name


def positional(name: str, given: Any) -> tuple[Positional, ...]:
    """The argument, unless it goes by name or is the same for all values."""
    if given is None or isinstance(given, Mapping):
        return ()
    leaves = jax.tree.leaves(given, is_leaf=lambda node: node is None)
    if any(map(is_tracer, leaves)):
        count = sum(1 if leaf is None else jnp.size(leaf) for leaf in leaves)
        return (Positional(name, [...] * count),) if count > 1 else ()
    with jax.transfer_guard("allow"):
        entries = [item for leaf in leaves for item in np.ravel(np.asarray(leaf)).tolist()]
    return (Positional(name, entries),) if len(set(entries)) > 1 else ()


def check_order(subject: str, output: Any, argument: Positional) -> None:
    """Refuse the argument if the output is a plain dict whose keys are sorted.

    JAX sorts the keys of every dict that it rebuilds, and `vmap` and `jax.tree.map` leave no trace
    of that. So only keys that are not sorted, or an `OrderedDict`, show the order as written.
    """
    if not is_sorted_by_jax(output):
        return
    name, entries, remedy = *argument, "Return a collections.OrderedDict"
    if entries is not None:
        fits = len(entries) == len(output)
        named: Any = dict(zip(output, entries if fits else [...] * len(output), strict=True))
        if name == "maximize":
            named = [key for key, flag in named.items() if flag]
        call = f"{name}={named!r}".replace(": Ellipsis", ": ...")
        remedy = f"Give it by names, as in `{call}`, or return a collections.OrderedDict"
    raise ValueError(
        f"{subject} returns a dict whose keys {list(output)} are in sorted order. JAX sorts a dict "
        "in `jit`, `vmap`, `jax.tree.map` and the like, so the order as written may be lost, and "
        f"`{name}` cannot go by position. {remedy}."
    )


def is_sorted_by_jax(node: Any) -> bool:
    """Whether it is a dict that JAX may have sorted."""
    sortable = isinstance(node, Mapping) and not isinstance(node, collections.OrderedDict)
    return sortable and len(node) > 1 and list(node) == sorted(node, key=_sort_key)


def _sort_key(key: Any) -> tuple[str, Any]:
    return type(key).__name__, key


def by_name(given: Any) -> Any:
    """A pandas Series with names for an index goes by those names, as a dict does."""
    named = hasattr(given, "to_dict") and all(isinstance(key, str) for key in given.index)
    return given.to_dict() if named else given


def names_of(output: Any) -> Names:
    if not isinstance(output, Mapping):
        return None
    if not all(isinstance(name, str) for name in output):
        raise TypeError(f"`fun` returned a dict with the keys {list(output)}; use strings.")
    return tuple(map(str, output))


def as_values(output: Any) -> Array:
    """The output of a user's function as a vector of m floats."""
    output = list(output.values()) if isinstance(output, Mapping) else output
    items = output if isinstance(output, tuple | list) else [output]
    if not items or not all(hasattr(item, "dtype") or jnp.isscalar(item) for item in items):
        raise TypeError(f"`fun` returned {output!r}; {_ADVICE}.")
    if isinstance(output, tuple | list):
        if any(jnp.size(item) != 1 for item in items):
            shapes = [jnp.shape(item) for item in items]
            raise ValueError(f"`fun` returned items of shapes {shapes}; {_ADVICE}.")
        output = [jnp.reshape(item, ()) for item in items]
    with jax.numpy_dtype_promotion("standard"):  # the objectives may differ in precision
        values = jnp.asarray(replicated(output))
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"`fun` returned an array of shape {values.shape}; {_ADVICE}.")
    if not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(f"`fun` returned values of dtype {values.dtype}; {_ADVICE}.")
    return values.reshape(-1)


def in_order(argument: str, given: Any, names: Names) -> Any:
    """A dict with an entry for each objective as a list. Anything else stays as it is."""
    if not isinstance(given, Mapping):
        return given
    if names is None or set(given) != set(names):
        raise ValueError(f"`{argument}` has the keys {list(given)}, but {_known(names)}.")
    return [given[name] for name in names]


def checked_maximize(maximize: Any) -> Maximize:
    """The argument in a form that can be hashed."""
    if maximize is None or isinstance(maximize, bool | np.bool_):
        return bool(maximize)
    items = [maximize] if isinstance(maximize, str) else maximize
    if isinstance(items, tuple | list | set | frozenset) and all(isinstance(i, str) for i in items):
        return tuple(sorted(items)) or False
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(items)):
        flags = np.asarray(items)
        if flags.dtype == bool and flags.ndim == 1:
            return tuple(flags.tolist())
    raise TypeError(
        f"`maximize` got {maximize!r}; give True, a Python bool for each objective, or the names "
        "of those to maximize."
    )


def maximized(maximize: Maximize, names: Names, m: int) -> tuple[bool, ...]:
    """A flag for each objective."""
    if isinstance(maximize, bool):
        return (maximize,) * m
    if isinstance(maximize[0], str):
        if names is None or not set(maximize) <= set(names):
            raise ValueError(f"`maximize` got {list(maximize)}, but {_known(names)}.")
        return tuple(name in maximize for name in names)
    if len(maximize) != m:
        raise ValueError(f"`maximize` has {len(maximize)} flags; give one for each of {m} values.")
    return tuple(map(bool, maximize))


def _known(names: Names) -> str:
    if names is None:
        return "the objectives have no names; return a dict from `fun` to name them"
    return f"the objectives are named {list(names)}"
