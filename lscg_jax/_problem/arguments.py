"""The one place where the user's arguments are checked and sorted."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem import outputs
from lscg_jax._problem.bounds import checked_bounds
from lscg_jax._problem.call import Call, Form, Jac, Parts, Written, record_call
from lscg_jax._problem.cone import Cone, checked_cone, dual_rows, is_symmetric
from lscg_jax._problem.constraints import checked_constraints
from lscg_jax._problem.functions import Functions
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.tracing import trace_problem
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._runtime.arrays import dot
from lscg_jax._runtime.sharded import as_on_mesh
from lscg_jax._runtime.transfers import near
from lscg_jax._runtime.xla import is_tracer, vary_like

T = TypeVar("T")
_TRACING_ERRORS = (TypeError, IndexError, ValueError)
_INT32 = range(-(2**31), 2**31)


class Data(NamedTuple):
    """The arguments of a solve that may change without compiling again, apart from the start."""

    parameters: Parts  # the arrays that the functions read
    sides: list[tuple[Any, Any]]  # of each constraint
    bounds: tuple[Any, Any] | None
    cone: Cone | None
    tol: Any


class Given(NamedTuple):
    """All that the user gave, apart from the start and the options."""

    written: Written
    data: Data  # without parameters and bounds, which are known once the variables are
    bounds: Any

    def run(
        self,
        action: Callable[[Call, Data], T],
        form: Form,
        layout: Layout,
        like: Any = (),
        mesh: Any = None,
    ) -> T:
        """`action(call, data)`, for the functions as they are now. They will be evaluated on each
        device of `mesh`, at points that differ between devices wherever `like` does.

        The numbers in `args` are traced, unless that fails, as it does for a size or a switch.
        """
        if self.data.cone is not None and not is_symmetric(self.data.cone):
            form = form._replace(by_position=(*form.by_position, outputs.Positional("cone", None)))
        if not form.has_aux and any(rule.on_aux for rule in self.written.rules):
            raise ValueError("A constraint with `on_aux=True` needs `has_aux=True`.")
        leaves = jax.tree.leaves(self.written)
        traced = {k for k, leaf in enumerate(leaves) if _is_traced(leaf)}
        arrays = {k for k in traced if not np.isscalar(leaves[k])}
        data = self.data._replace(bounds=checked_bounds(self.bounds, layout.size))
        record = functools.partial(self._replace(data=data)._record, form, layout, like, mesh)

        def act(call: Call, data: Data) -> T:
            with near(data, like) if mesh is None else contextlib.nullcontext():
                return action(call, data)

        try:
            call, data, traced = _tracing_most(record, arrays, sorted(traced - arrays))
        except jax.errors.UnexpectedTracerError:
            # A custom derivative rule closes over an argument, and runs after the trace has ended.
            return act(*record(set(), as_jax=True))
        try:
            return act(call, data)
        except _TRACING_ERRORS:
            if traced == arrays:
                raise
        # A number may be traced in the function and yet not in its derivative: with a traced
        # length, a `fori_loop` has no reverse mode.
        return act(*record(arrays))

    def _record(
        self,
        form: Form,
        layout: Layout,
        like: Any,
        mesh: Any,
        traced: set[int],
        as_jax: bool = False,
    ) -> tuple[Call, Data]:
        """With these leaves of the functions and of `args` as parameters."""
        leaves, tree = jax.tree.flatten(self.written)
        if as_jax:
            with jax.ensure_compile_time_eval():
                leaves = [jnp.asarray(a) if _is_traced(a) and np.ndim(a) else a for a in leaves]
        arrays = [leaves[k] for k in sorted(traced)]

        def written(arrays: list[Any]) -> Written:
            given = dict(zip(sorted(traced), arrays, strict=True))
            return jax.tree.unflatten(tree, [given.get(k, leaf) for k, leaf in enumerate(leaves)])

        def trace(x: Any, own: list[Any]) -> tuple[Call, Parts]:
            call, parameters = record_call(written, own, layout, x, form)
            originals = {id(tracer): array for tracer, array in zip(own, arrays, strict=True)}
            return call, jax.tree.map(lambda leaf: originals.get(id(leaf), leaf), parameters)

        x = vary_like(np.zeros(layout.size, layout.dtype), (like, arrays, self.data))
        call, parameters = trace(x, arrays) if mesh is None else as_on_mesh(trace, mesh, x, arrays)
        return call, self.data._replace(parameters=parameters)


def _tracing_most(
    record: Callable[[set[int]], tuple[Call, Data]], arrays: set[int], numbers: list[int]
) -> tuple[Call, Data, set[int]]:
    """The recording in which most of the numbers are traced, by bisection, and what is traced."""
    if numbers:
        try:
            return *record(arrays | set(numbers)), arrays | set(numbers)
        except _TRACING_ERRORS:
            pass
    try:
        found, traced = record(arrays), arrays
    except _TRACING_ERRORS as error:
        raise _explained(error) from error.__cause__
    failed = [numbers]
    while failed:
        some = failed.pop()
        for half in (some[::2], some[1::2]) if len(some) > 1 else ():
            try:
                found, traced = record(traced | set(half)), traced | set(half)
            except _TRACING_ERRORS:
                failed.append(half)
    return *found, traced


def _is_traced(leaf: Any) -> bool:
    """Not a bool or an enum, which `is` may test, nor an integer that JAX would wrap."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    if type(leaf) is int or isinstance(leaf, np.integer):
        return int(leaf) in _INT32
    return type(leaf) in (float, complex) or isinstance(leaf, jax.Array | np.inexact | np.bool_)


def _explained(error: Exception) -> Exception:
    needs_values = jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError
    if "arrays[" in str(error) or isinstance(error, needs_values):
        error.add_note(
            "The arrays in `args` and in the fields of `fun` are traced, as `arrays`. "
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
    if not callable(fun):
        raise TypeError(f"`fun` got {fun!r}; give a function of x that returns the values.")
    rules, sides = checked_constraints(constraints)
    args = args if isinstance(args, tuple) else (args,)
    data = Data(Parts(None), sides, None, checked_cone(cone), checked_tol(tol))
    return Given(Written(fun, args, rules, jac if callable(jac) else None), data, bounds)


def flat_problem(call: Call, data: Data, x0: Array, form: Form) -> tuple[Functions, Objective]:
    """The problem that every entry point solves. Call it while tracing."""
    layout = call.layout
    box = None if data.bounds is None else Box.of(data.bounds, layout)
    x = vary_like(jnp.zeros(layout.size, layout.dtype), (x0, data))
    functions, objective = trace_problem(call, data.parameters, data.sides, form, box, x)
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
