"""From the user's arguments to a task for the descent, and from its result back."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.options import Options
from lscg_jax._descent.state import Task, blank_state, flat_result, is_running
from lscg_jax._descent.trial import trial
from lscg_jax._problem.arguments import Data, flat_problem
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import batch
from lscg_jax._runtime.cache import Call
from lscg_jax.result import Result


def make_task(call: Call, options: Options, layout: Layout, x0: Array, data: Data) -> Task:
    objective = flat_problem(call, data, layout, x0, options.jac, options.has_aux, options.maximize)
    return Task(
        options, objective, x0, None if data.tol is None else jnp.asarray(data.tol, x0.dtype)
    )


def descent_job() -> batch.Job:
    return batch.Job(blank_state, trial, is_running, flat_result)


def unflatten(result: Result, layout: Layout) -> Result:
    history = result.history
    if history is not None:
        history = history._replace(x=layout.unflatten(history.x))
    return dataclasses.replace(result, x=layout.unflatten(result.x), history=history)
