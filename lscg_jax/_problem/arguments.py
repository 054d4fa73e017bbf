"""The one place where the user's arguments are checked and sorted."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem.cone import Cone, checked_cone, dual_rows
from lscg_jax._problem.constraints import checked_constraints
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.tracing import Form, trace_objective
from lscg_jax._problem.variables import Box, Layout, checked_bounds
from lscg_jax._runtime.arrays import dot
from lscg_jax._runtime.cache import Call
from lscg_jax._runtime.xla import is_tracer


class Data(NamedTuple):
    """The arguments of a solve that may change without compiling again, apart from the start."""

    arrays: list[Any]  # those of `fun`, `args` and the constraints
    bounds: tuple[Any, Any] | None
    cone: Cone | None
    tol: Any


def split_arguments(
    fun: Callable[..., Any],
    args: Any,
    bounds: Any,
    cone: Cone | None,
    tol: Any,
    constraints: Any = None,
) -> tuple[Call, Data]:
    call, arrays = Call.split(fun, args, checked_constraints(constraints))
    return call, Data(arrays, checked_bounds(bounds), checked_cone(cone), checked_tol(tol))


def flat_problem(call: Call, data: Data, layout: Layout, x0: Array, form: Form) -> Objective:
    """The problem that every entry point solves. Call it while tracing."""
    fun, args, rules = call.join(data.arrays)
    if not form.has_aux and any(rule.on_aux for rule in rules):
        raise ValueError("A constraint with `on_aux=True` needs `has_aux=True`.")
    objective = trace_objective(fun, args, rules, layout, form, like=(x0, data))
    program = objective.program
    order = dual_rows(data.cone, program.m, layout.dtype)
    if any(program.maximize):
        flip = jnp.asarray(np.diag(program.signs), layout.dtype)
        order = flip if order is None else dot(order, flip)
    box = None if data.bounds is None else Box.of(data.bounds, layout)
    return dataclasses.replace(objective, box=box, order=order)


def checked_tol(tol: Any) -> Any:
    if tol is None or (is_tracer(tol) and tol.shape == ()):
        return tol
    scalar = isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()
    if not scalar or not tol >= 0:
        raise ValueError(f"`tol` got {tol!r}; give one number that is at least zero, or None.")
    return tol
