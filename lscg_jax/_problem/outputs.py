"""What the user's function returns: its values, their names, and which of them to maximize."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from lscg_jax._runtime import jaxprs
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


def check_order(subject: str, argument: str, output: Any, fun: Any, *args: Any) -> None:
    """Refuse an `argument` that goes by position, if JAX may have sorted the dict that it meets."""
    if type(output) is not dict or len(output) < 2 or list(output) != sorted(output):
        return
    closed = jax.make_jaxpr(lambda: [_without_jit(fun)(*args)][:0])()
    for equation in jaxprs.equations(closed):
        for inner in jaxprs_in_params(equation.params):
            paths = str(inner.debug_info.result_paths)
            if all(f"[{name!r}]" in paths for name in output):
                raise ValueError(
                    f"{subject} returns a dict that has passed through `jax.jit` or the like, "
                    f"which sorts its keys to {list(output)}. So `{argument}` cannot go by "
                    "position. Give it by names, or write the dict as an OrderedDict."
                )


def goes_by_position(given: Any) -> bool:
    """Whether an argument with an entry for each value would change with their order."""
    if isinstance(given, Mapping):
        return False
    leaves = jax.tree.leaves(given)
    if any(map(is_tracer, leaves)):
        return sum(map(jnp.size, leaves)) > 1
    return len({item for leaf in leaves for item in np.ravel(leaf).tolist()}) > 1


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
    values = jnp.asarray(output)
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
