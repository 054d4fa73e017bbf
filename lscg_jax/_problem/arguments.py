"""The one place where the user's arguments are checked and sorted."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from lscg_jax._problem.cone import Cone, checked_cone
from lscg_jax._problem.variables import checked_bounds
from lscg_jax._runtime.cache import Call
from lscg_jax._runtime.xla import is_tracer


class Data(NamedTuple):
    """The arguments of a solve that may change without compiling again, apart from the start."""

    arrays: list[Any]  # those of `fun` and `args`
    bounds: tuple[Any, Any] | None
    cone: Cone | None
    tol: Any


def split_arguments(
    fun: Callable[..., Any], args: Any, bounds: Any, cone: Cone | None, tol: Any
) -> tuple[Call, Data]:
    call, arrays = Call.split(fun, args)
    return call, Data(arrays, checked_bounds(bounds), checked_cone(cone), checked_tol(tol))


def checked_tol(tol: Any) -> Any:
    if tol is None or (is_tracer(tol) and tol.shape == ()):
        return tol
    scalar = isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()
    if not scalar or not tol >= 0:
        raise ValueError(f"`tol` got {tol!r}; give one number that is at least zero, or None.")
    return tol
