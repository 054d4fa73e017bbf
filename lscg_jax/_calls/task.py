"""From the user's arguments to a problem for a driver, and from its outputs back."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from lscg_jax._calls.options import Options
from lscg_jax._descent import states
from lscg_jax._problem import sizes
from lscg_jax._problem.arguments import Data, Given, flat_problem
from lscg_jax._problem.call import Call
from lscg_jax._problem.functions import Program
from lscg_jax._problem.outputs import Positional
from lscg_jax._problem.task import Task
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import compiled
from lscg_jax._runtime.compiled import Problem, Progress
from lscg_jax.methods._conjugate import beta_fingerprints
from lscg_jax.result import History, Result

T = TypeVar("T")


def with_call(
    action: Callable[[Call, Data], T],
    given: Given,
    options: Options,
    layout: Layout,
    like: Any = (),
    mesh: Any = None,
    by_position: tuple[Positional, ...] = (),
) -> T:
    """`given.run`, with a call whose key also covers the user's β, as that is now."""
    betas = beta_fingerprints(options.method.rule, layout.size, layout.dtype)

    def with_betas(call: Call, data: Data) -> T:
        return action(dataclasses.replace(call, fingerprints=call.fingerprints + betas), data)

    form = options.form
    form = form._replace(by_position=form.by_position + by_position)
    return given.run(with_betas, form, layout, like, mesh)


def make_problem(call: Call, options: Options, x0: Array, data: Data) -> Problem:
    sizes.check_history(options.history_rows, 1, call.layout)
    functions, objective = flat_problem(call, data, x0, options.form)
    if objective.constrained and options.scaling != "auto":
        raise ValueError(f"`scaling` got {options.scaling!r}; with constraints, leave it 'auto'.")
    tol = None if data.tol is None else jnp.asarray(data.tol, x0.dtype)
    given = objective, x0, tol, jnp.int32(options.max_iter)
    if objective.constrained:  # every method then takes the same steps
        return Problem(functions, Task(*given))
    return Problem(functions, states.Task(*given, method=options.method, scaling=options.scaling))


def start_problem(call: Call, options: Options, data: Data, x0: Any) -> Problem:
    return make_problem(call, options, call.layout.flatten(x0), data)


def advance(
    engine: Any,
    problem: Problem,
    now: Progress,
    n_iter: Any,
    wanted: Any = True,
    history: Any = None,
) -> tuple[Progress, Any]:
    """Steps, until the solve has made `n_iter` iterations and has its next direction, or stops."""

    def goes_on(now: Progress, _: Array) -> Array:
        view = engine.view(now.state)
        return wanted & engine.running(now.state) & ((view.n_iter < n_iter) | ~view.searching)

    job = compiled.job(engine, 0 if history is None else len(history.theta))
    return job.loop(problem, now, history, goes_on)[::2]


def present(program: Program, result: Result, aux: Any, history: History | None) -> Result:
    """The result as the user gets it."""
    return dataclasses.replace(
        result,
        x=program.layout.unflatten(result.x),
        aux=aux,
        history=history and history._replace(x=program.layout.unflatten(history.x)),
        names=program.names,
        constraint_names=program.constraint_names,
    )
