"""The one place where the user's arguments are checked and sorted."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem.bounds import checked_bounds
from lscg_jax._problem.cone import Cone, checked_cone, dual_rows
from lscg_jax._problem.constraints import checked_constraints
from lscg_jax._problem.functions import Functions
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.tracing import Form, Jac, trace_problem
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._runtime.arrays import dot
from lscg_jax._runtime.cache import Call, Fixed
from lscg_jax._runtime.xla import is_tracer

T = TypeVar("T")
_TRACING_ERRORS = (TypeError, IndexError, ValueError)


class Data(NamedTuple):
    """The arguments of a solve that may change without compiling again, apart from the start."""

    arrays: list[Any]  # those of `fun`, `args`, `jac` and the constraints
    bounds: tuple[Any, Any] | None
    cone: Cone | None
    tol: Any


class Given(NamedTuple):
    """All that the user gave, apart from the start and the options."""

    call: Call
    data: Data
    fixed: set[int]  # the numbers among the arrays that the functions need as they are
    alive: Any  # the call refers to its functions weakly

    def run(self, action: Callable[[Data], T], form: Form, layout: Callable[[], Layout]) -> T:
        """`action(data)`. Numbers are traced, unless that fails, as for a size or a switch."""
        try:
            return action(self._with(self.fixed))
        except _TRACING_ERRORS as error:
            needed = self._needed(form, layout)
            if needed <= self.fixed:
                raise _explained(error) from error.__cause__
        self.fixed.update(needed)
        return action(self._with(self.fixed))

    def _with(self, fixed: set[int]) -> Data:
        if not fixed:
            return self.data
        arrays = enumerate(self.data.arrays)
        return self.data._replace(
            arrays=[Fixed(type(a), a) if k in fixed and np.isscalar(a) else a for k, a in arrays]
        )

    def _needed(self, form: Form, layout: Callable[[], Layout]) -> set[int]:
        """A least set of numbers to fix, by bisection. A failure with all fixed is raised."""

        def trace(fixed: set[int]) -> None:
            def build(x: Array, data: Data) -> None:
                flat_problem(self.call, data, own, x, form)

            jax.eval_shape(build, jax.ShapeDtypeStruct((own.size,), own.dtype), self._with(fixed))

        def release(some: list[int]) -> None:
            try:
                trace(needed - set(some))
                needed.difference_update(some)
            except _TRACING_ERRORS:
                for half in (some[::2], some[1::2]) if len(some) > 1 else ():
                    release(half)

        needed = {k for k, leaf in enumerate(self.data.arrays) if np.isscalar(leaf)}
        if needed:
            own = layout()
            try:
                trace(needed)
            except _TRACING_ERRORS as error:
                raise _explained(error) from error.__cause__
            release(sorted(needed))
        return needed


def _explained(error: Exception) -> Exception:
    needs_values = jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError
    if "data.arrays[" in str(error) or isinstance(error, needs_values):
        error.add_note(
            "The arrays in `args` and in the fields of `fun` are traced, as `data.arrays`. "
            "Close over an array whose values decide a shape or a branch."
        )
    return error


def split_arguments(
    fun: Callable[..., Any],
    args: Any,
    bounds: Any,
    cone: Cone | None,
    tol: Any,
    constraints: Any = None,
    jac: Jac = "auto",
) -> Given:
    more = checked_constraints(constraints), jac if callable(jac) else None
    call, arrays, alive = Call.split(fun, args, more)
    data = Data(arrays, checked_bounds(bounds), checked_cone(cone), checked_tol(tol))
    return Given(call, data, call.cached(_none_fixed) if arrays else set(), alive)


def _none_fixed(_: Call) -> set[int]:
    return set()


def flat_problem(
    call: Call, data: Data, layout: Layout, x0: Array, form: Form
) -> tuple[Functions, Objective]:
    """The problem that every entry point solves. Call it while tracing."""
    fun, args, (rules, jac) = call.join(data.arrays)
    if not form.has_aux and any(rule.on_aux for rule in rules):
        raise ValueError("A constraint with `on_aux=True` needs `has_aux=True`.")
    form = form if jac is None else form._replace(jac=jac)
    if data.cone is not None:
        form = form._replace(by_position=(*form.by_position, "cone"))
    box = None if data.bounds is None else Box.of(data.bounds, layout)
    functions, objective = trace_problem(fun, args, rules, layout, form, box, like=(x0, data))
    shape = objective.shape
    order = dual_rows(data.cone, shape.m, layout.dtype)
    if any(shape.maximize):
        flip = jnp.asarray(np.diag(shape.signs), layout.dtype)
        order = flip if order is None else dot(order, flip)
    return functions, dataclasses.replace(objective, order=order)


def checked_tol(tol: Any) -> Any:
    if tol is None or (is_tracer(tol) and tol.shape == ()):
        return tol
    scalar = isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()
    if not scalar or not np.asarray(tol) >= 0:
        raise ValueError(f"`tol` got {tol!r}; give one number that is at least zero, or None.")
    return tol
