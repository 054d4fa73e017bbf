"""The forms in which users write `bounds`, as one pair (lower, upper)."""

import math
import operator
from typing import Any

import jax
import numpy as np

from lscg_jax._problem.variables import as_arrays
from lscg_jax._runtime.xla import is_tracer

_FAR = (-math.inf, math.inf)


def checked_bounds(bounds: Any, n: int | None) -> tuple[Any, Any] | None:
    """The user's `bounds` as a pair of pytrees. Values that are not traced are checked too.

    `n` is the number of variables, or None if the bounds are to give it.
    """
    if bounds is None:
        return None
    lower, upper = (
        as_arrays("bounds", _without_none(side, far))
        for side, far in zip(_sides(bounds, n), _FAR, strict=True)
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


def _sides(bounds: Any, n: int | None) -> Any:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's
        return bounds.lb, bounds.ub
    if isinstance(bounds, tuple | list):
        if len(bounds) == 2:
            numbers = all(type(item) in (tuple, list) and _is_pair(item) for item in bounds)
            return _of_two_variables(bounds) if numbers and n in (None, 2) else bounds
        if len(bounds) and all(map(_is_pair, bounds)):
            return [pair[0] for pair in bounds], [pair[1] for pair in bounds]
    elif hasattr(bounds, "__array__"):
        table = bounds if isinstance(bounds, jax.Array) else np.asarray(bounds)
        if table.shape == (2, 2):
            raise _ambiguous("a 2 × 2 array", *[list(row) for row in table])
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


def _of_two_variables(pairs: Any) -> Any:
    """Two pairs of numbers may be (lower, upper) or, as in SciPy, one pair for each variable.
    The reading is taken that leaves both variables room, or else the one that is not crossed."""
    readings = [
        [_without_none(list(side), far) for side, far in zip(sides, _FAR, strict=True)]
        for sides in (pairs, zip(*pairs, strict=True))
    ]
    if not any(map(is_tracer, jax.tree.leaves(pairs))) and readings[0] == readings[1]:
        return readings[0]
    for relation in (operator.lt, operator.le):
        fitting = [sides for sides in readings if _may_hold(relation, sides[0], sides[1])]
        if len(fitting) == 2:
            raise _ambiguous("two pairs", *pairs)
        if fitting:
            return fitting[0]
    return pairs


def _may_hold(relation: Any, first: list[Any], second: list[Any]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(is_tracer(a) or is_tracer(b) or relation(float(a), float(b)) for a, b in pairs)


def _ambiguous(kind: str, first: Any, second: Any) -> ValueError:
    (a, b), (c, d) = (
        ["..." if is_tracer(end) else end if end is None else float(end) for end in pair]
        for pair in (first, second)
    )

    def spelled(lower: list[Any], upper: list[Any]) -> str:
        sides = (
            ", ".join(f"{far if end is None else end}".replace("inf", "np.inf") for end in side)
            for side, far in zip((lower, upper), _FAR, strict=True)
        )
        return "`bounds=(np.array([{}]), np.array([{}]))`".format(*sides)

    return ValueError(
        f"`bounds` is {kind}, which two variables can read in two ways. For (lower, upper), write "
        f"{spelled([a, b], [c, d])}. For a pair for each variable, as in SciPy, write "
        f"{spelled([a, c], [b, d])}. The same sides in scipy.optimize.Bounds will do too."
    )
