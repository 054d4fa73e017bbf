"""The driver under `jit`, `vmap`, `grad` and a mesh: an engine and the functions in one loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lscg_jax._runtime import callbacks
from lscg_jax._runtime.arrays import select
from lscg_jax._runtime.job import Job, Log
from lscg_jax._runtime.seam import Answer, Engine, Functions, keeps_aux
from lscg_jax._runtime.xla import vary_like


class Problem(NamedTuple):
    functions: Any  # `Functions`
    task: Any


Choice = Callable[[Any], Engine]
"""The engine for a task."""


class Progress(NamedTuple):
    state: Any  # the engine's
    aux: Any  # at its position


def blank_aux(functions: Functions) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), functions.aux)


def trial(engine: Engine, problem: Problem, now: Progress) -> Progress:
    functions, task = problem
    query = engine.ask_values(task, now.state)
    values, aux = functions.values(query)
    second = engine.ask_jacobian(task, now.state, query, values)
    state = engine.tell(
        task, now.state, Answer(query, values, second, *functions.derivatives(second))
    )
    if jax.tree.leaves(aux):
        aux = select(keeps_aux(engine, state, query), aux, now.aux)
    return Progress(state, aux)


def job(engine: Engine, history: int = 0, listener: Callable[[Any], None] | None = None) -> Job:
    """The loop for a `Problem`, with so many rows of history. It gives the engine's outputs and
    the auxiliary output. A listener hears the engine's report after each trial."""

    def advance(problem: Problem, now: Progress) -> Progress:
        now = trial(engine, problem, now)
        if listener is not None:
            callbacks.report(listener, engine.report(problem.task, now.state))
        return now

    def begin(problem: Problem) -> Progress:
        start = Progress(engine.begin(problem.task), blank_aux(problem.functions))
        return vary_like(start, problem)

    log = Log(history, lambda problem, now: engine.entry(problem.task, now.state))
    return Job(
        begin,
        advance,
        lambda now: engine.running(now.state),
        lambda problem, now: vary_like((engine.finish(problem.task, now.state), now.aux), problem),
        log if history else None,
    )
