"""From the user's arguments to a task for the descent, and from its result back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.history import history_log
from lscg_jax._descent.options import Options
from lscg_jax._descent.regime import advance
from lscg_jax._descent.state import State, Task, blank_state, flat_result, is_running
from lscg_jax._problem.arguments import Data, flat_problem
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import batch
from lscg_jax._runtime.cache import Call
from lscg_jax.methods._factories import CONSTRAINED
from lscg_jax.result import Result


def make_task(call: Call, options: Options, layout: Layout, x0: Array, data: Data) -> Task:
    objective = flat_problem(call, data, layout, x0, options.form)
    if objective.constrained:
        if options.scaling != "auto":
            raise ValueError(
                f"`scaling` got {options.scaling!r}; with constraints, leave it 'auto'."
            )
        options = dataclasses.replace(options, method=CONSTRAINED)
    return Task(
        options, objective, x0, None if data.tol is None else jnp.asarray(data.tol, x0.dtype)
    )


def descent_job(task: Task, finish: Callable[[Task, State], Any] = flat_result) -> batch.Job:
    return batch.Job(blank_state, advance, is_running, finish, history_log(task))


def unflatten(result: Result, layout: Layout) -> Result:
    """The result as the user gets it."""
    history, zeros = result.history, jnp.zeros_like(result.theta)
    if history is not None:
        history = history._replace(x=layout.unflatten(history.x))
    return dataclasses.replace(
        result,
        x=layout.unflatten(result.x),
        history=history,
        violation=zeros if result.violation is None else result.violation,
        multipliers=result.weights[..., :0] if result.multipliers is None else result.multipliers,
    )
