"""Solving from one start, in the compiled loop or in the Python loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from lscg_jax._calls import derivatives, engines
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import present, start_problem, with_call
from lscg_jax._calls.verbose import Printer
from lscg_jax._problem.arguments import Data, Given, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.variables import Layout, as_arrays
from lscg_jax._runtime import python_loop
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.transfers import allows_transfers
from lscg_jax.methods import Method
from lscg_jax.methods._factories import resolve
from lscg_jax.result import Result

Pose = Callable[..., Problem]
"""`pose(call, options, data, x0, *more)`, which is called while tracing."""


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | Method = "ls+",
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = None,
    maximize: Any = False,
    cone: Cone | None = None,
    scaling: str = "auto",
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
    kinks: bool = True,
    history: bool = False,
    hold_weights: bool = False,
    verbose: bool = False,
) -> Result:
    """Descend from `x0` to a Pareto-critical point, lowering every objective at each step.

    It works eagerly and under `jit`, `vmap`, `scan` and `shard_map`, in the dtype of `x0`.

    Args:
        fun: `fun(x, *args)` returns m values, as a vector, a tuple or a list, or one scalar.
            A dict names them, in the order written.
        x0: the start, any pytree of real arrays. A list of numbers is a vector.
        method: a name from `methods.NAMES`, or the result of a factory in `methods`.
        args: further arguments of `fun`. Arrays and numbers in them are traced.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`, or SciPy's `Bounds`. Entries
            may be infinite.
        constraints: a `Constraint`, SciPy's `LinearConstraint` or `NonlinearConstraint`, or a
            list of them. With any, the steps are those of an interior-point method, whatever
            `method` is.
        maximize: True, a flag for each objective, or the names of those to maximize. Values keep
            their signs.
        cone: the order on the values, once those to maximize are negated. By default, lower in
            every objective is better.
        scaling: "auto" learns the units of the objectives and the variables, and confirms each
            success by curvature.
            "paper" is equation (18) with the paper's stop, and "none" is that stop on F as given.
        tol: stop when |θ| ≤ tol. The default depends on `scaling` and the dtype.
        max_iter: the most iterations; a Python integer.
        jac: "forward", "reverse", "auto" for the cheaper one, or a function `jac(x, *args)` that
            returns a pytree like `x0` whose leaves have a leading axis of length m.
        has_aux: `fun` returns `(values, aux)`.
        kinks: look inside the functions for `abs`, `max` and the like, so that a solve can go on
            where it meets one. False takes the functions as smooth.
        history: record every iterate.
        hold_weights: with several objectives, allow derivatives of the result, as those of the
            minimizer of Σ weightsᵢ·Fᵢ with the final weights held fixed.
        verbose: print a line for each iteration and event, and the test that ended the solve.

    Example:
        >>> result = minimize(lambda x: (x**2, (x - 1) ** 2), 5.0)
        >>> bool(result.success), bool(-1e-4 <= result.x <= 1.0001)
        (True, True)
    """
    flags = has_aux, history, hold_weights, maximize, kinks
    options = Options(resolve(method), scaling, max_iter, jac, *flags, verbose=verbose)
    given = split_arguments(fun, args, bounds, cone, tol, constraints, jac)
    return solve(start_problem, given, options, as_arrays("x0", x0))


def solve(
    pose: Pose, given: Given, options: Options, *start: Any, by_position: tuple[Any, ...] = ()
) -> Result:
    def run(call: Call, data: Data) -> Result:
        build = _in_python_loop if python_loop.is_possible(data, start) else in_compiled_loop
        return call.cached(build, pose, options)(data, *start)

    return with_call(run, given, options, Layout.of(start[0]), start, by_position=by_position)


def in_compiled_loop(
    call: Call, pose: Pose, options: Options, lanes: int | None = None
) -> Callable[..., Result]:
    """The whole solve as one program, which has batching and differentiation rules."""

    @jax.jit
    def minimize(data: Data, *start: Any, wanted: Array | None = None) -> Result:
        problem = pose(call, options, data, *start)
        records = options.history_rows, Printer() if options.verbose else None
        found = engines.solve_compiled(derivatives.constant(problem), lanes, wanted, *records)
        found = derivatives.attach(
            problem, found, "held weights" if options.hold_weights else "unique"
        )
        return present(problem.functions.program, found.solution.result, *found[1:])

    return minimize


def _in_python_loop(call: Call, pose: Pose, options: Options) -> Callable[..., Result]:
    posed = functools.partial(pose, call, options)
    prepare = python_loop.prepared(posed, 1, options.history_rows, bool(options.verbose))

    @allows_transfers
    def minimize(data: Data, *start: Any) -> Result:
        loop = prepare(data, *start)
        loop.listener = Printer() if options.verbose else None
        task = dataclasses.replace(loop.task, x0=np.asarray(loop.task.x0)[None])
        ((_, found),) = engines.solve_eagerly(loop, task)
        rows = found.solution.result, *found[1:]
        return present_eagerly(loop, *jax.tree.map(lambda leaf: leaf[0, ...], rows))

    return minimize


def present_eagerly(loop: python_loop.Loop, result: Result, aux: Any, history: Any) -> Result:
    """From the NumPy outputs of the Python loop, to the result as the user gets it."""
    traced = loop.traced
    return jax.device_put(present(traced.blank.program, result, traced.with_keys(aux), history))
