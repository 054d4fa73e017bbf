"""The forms in which users write `bounds`, as one pair (lower, upper)."""

import math
from typing import Any

import jax
import numpy as np

from lscg_jax._problem.variables import as_arrays
from lscg_jax._problem.warn import warn
from lscg_jax._runtime.xla import is_tracer

_FAR = (-math.inf, math.inf)
_READINGS = (
    "as (lower, upper), with lower = {0} and upper = {1}, or in SciPy's way, with x[0] within {0} "
    "and x[1] within {1}. Say which with scipy.optimize.Bounds(lower, upper)"
)


def checked_bounds(bounds: Any) -> tuple[Any, Any] | None:
    """The user's `bounds` as a pair of pytrees. Values that are not traced are checked too."""
    if bounds is None:
        return None
    lower, upper = (
        as_arrays("bounds", _without_none(side, far))
        for side, far in zip(_sides(bounds), _FAR, strict=True)
    )
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if len(lows) == 1 or len(highs) == 1:
        lows, highs = lows * len(highs), highs * len(lows)
    for low, high in zip(lows, highs, strict=False):
        if is_tracer(low) or is_tracer(high) or len(lows) != len(highs):
            continue
        comparable = np.shape(low) == np.shape(high) or 1 in (np.size(low), np.size(high))
        if comparable and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError(
                f"`bounds` has lower = {low} and upper = {high}; each lower bound must be at "
                "most its upper bound, and neither may be NaN."
            )
    return lower, upper


def _sides(bounds: Any) -> Any:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's
        return bounds.lb, bounds.ub
    if isinstance(bounds, tuple | list):
        if len(bounds) == 2:
            _warn_if_ambiguous(bounds)
            return bounds
        if len(bounds) and all(map(_is_pair, bounds)):
            return [pair[0] for pair in bounds], [pair[1] for pair in bounds]
    elif hasattr(bounds, "__array__"):
        table = bounds if isinstance(bounds, jax.Array) else np.asarray(bounds)
        if table.shape == (2, 2):
            raise ValueError(f"`bounds` is a 2 × 2 array. It reads {_READINGS.format(*table)}.")
        if table.shape[:1] == (2,):
            return table[0], table[1]
        if table.shape[1:] == (2,):
            return table[:, 0], table[:, 1]
    raise ValueError(
        f"`bounds` got {bounds!r}; give a pair (lower, upper), a scipy.optimize.Bounds, or a pair "
        "for each variable."
    )


def _is_pair(item: Any) -> bool:
    if isinstance(item, tuple | list):
        return len(item) == 2 and all(end is None or _is_scalar(end) for end in item)
    return getattr(item, "shape", None) == (2,)


def _is_scalar(item: Any) -> bool:
    return np.isscalar(item) or getattr(item, "shape", None) == ()


def _without_none(side: Any, far: float) -> Any:
    if isinstance(side, np.ndarray) and side.dtype == object:
        return np.where(side == None, far, side).astype(float)  # noqa: E711
    if type(side) in (tuple, list) and all(end is None or _is_scalar(end) for end in side):
        ends = [far if end is None else end for end in side]
        return ends if any(end is None for end in side) else side
    return far if side is None else side


def _warn_if_ambiguous(bounds: Any) -> None:
    if not all(map(_is_pair, bounds)):
        return
    tuples = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    known = not any(map(is_tracer, jax.tree.leaves(bounds)))
    if tuples or (known and np.array_equal(*bounds)):
        warn(f"`bounds` reads {_READINGS.format(*bounds)}. The first reading is taken.")
