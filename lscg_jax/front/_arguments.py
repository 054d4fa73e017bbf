"""The arguments that `sweep_front` and `pareto_front` share."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._calls import in_order
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import with_call
from lscg_jax._problem.arguments import Data, Given
from lscg_jax._problem.call import Call
from lscg_jax._problem.cone import Cone, checked_cone
from lscg_jax._problem.outputs import by_name, positional
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.memory import check_memory
from lscg_jax._runtime.xla import is_tracer
from lscg_jax.front._scale import SPACINGS
from lscg_jax.methods._factories import TOWARD, resolve

T = TypeVar("T")
_MAX_POINTS = 1_000_000
_MAX_OBJECTIVES = 255  # the most that moocore can compare
_REDUNDANT = 1e-9  # the distance at which a row of a cone lies in the hull of the others


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` got {value!r}; give a positive integer.")


def check_shared(n_points: Any, spacing: Any, worst: Any, cone: Any) -> None:
    check_count("n_points", n_points)
    if n_points > _MAX_POINTS:
        raise ValueError(f"`n_points` got {n_points:,}; the limit is {_MAX_POINTS:,}.")
    if not isinstance(spacing, str) or spacing not in SPACINGS:
        raise ValueError(f"`spacing` got {spacing!r}; give one of {list(SPACINGS)}.")
    if worst is not None and cone is not None:
        raise ValueError("`worst` does not go with `cone`; limit the objectives by `constraints`.")


def check_memory_of(n_points: int, layout: Layout) -> None:
    size = int(n_points) * layout.size * layout.dtype.itemsize
    check_memory(size, f"A front of {n_points:,} such points", "Lower `n_points`.")


def options(
    method: Any, worst: Any, max_iter: int, jac: Any, has_aux: bool, maximize: Any, kinks: bool
) -> Options:
    """`worst` overrides `method`, since only a scalarized solve can end on such a bound."""
    chosen = TOWARD if method is None else resolve(method)
    flags = {"maximize": maximize, "kinks": kinks, "max_objectives": _MAX_OBJECTIVES}
    return Options(chosen if worst is None else TOWARD, "auto", max_iter, jac, has_aux, **flags)


def essential(cone: Any) -> Cone | None:
    """The cone, without the rows of its dual that the others combine to."""
    if checked_cone(cone) is None or is_tracer(cone.dual):
        return cone
    from scipy.optimize import nnls

    rows = np.asarray(cone.dual, float)
    for k in reversed(range(len(rows))):
        others = np.delete(rows, k, axis=0)
        if len(others) >= rows.shape[1] and nnls(others.T, rows[k])[1] < _REDUNDANT:
            rows = others
    return Cone(rows)


def key_words(key: Any) -> Any:
    """Two words of 32 bits, which for an integer are those of `jax.random.key`."""
    if key is None or isinstance(key, numbers.Integral):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if getattr(key, "shape", None) == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key)
    try:
        words = jax.random.key_data(key)
    except TypeError as error:
        raise TypeError(f"`key` got {key!r}; give an integer or a JAX random key.") from error
    if words.ndim != 1:
        raise TypeError(f"`key` got {len(words)} keys; give one.")
    return words[-2:]


def with_front_call(
    action: Callable[[Call, Data], T],
    given: Given,
    options: Options,
    layout: Layout,
    starts: Any,
    x0: Any,
    worst: Any,
    mesh: Any,
) -> T:
    try:
        ordered = positional("worst", by_name(worst))
        return with_call(action, given, options, layout, starts, mesh, ordered)
    except (TypeError, ValueError, IndexError) as error:
        if x0 is not None or starts is None or any(layout.shapes) or "`" in str(error):
            raise
        raise ValueError(
            f"`starts` has a leading axis, so it reads as {len(jax.tree.leaves(starts)[0])} starts "
            "whose variables are scalars. Give a single start as `x0=`. As it is, tracing failed: "
            f"{error}"
        ) from error


def ordered_worst(worst: Any, call: Call, options: Options, data: Data) -> Any:
    """A limit on each ordered value."""
    if data.cone is None:
        return in_order.ordered_worst(worst, call, options)
    return np.full(len(data.cone.dual), np.inf)
