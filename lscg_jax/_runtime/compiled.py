"""The compiled loop: an engine and the user's functions in one `lax.while_loop`.

It runs under `jit`, `vmap` and `grad`, on a mesh or an accelerator, and in long eager calls.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from lscg_jax._runtime import ask_tell, callbacks
from lscg_jax._runtime.arrays import select, zeros
from lscg_jax._runtime.ask_tell import Engine
from lscg_jax._runtime.job import Job, Log
from lscg_jax._runtime.xla import vary_like


class Problem(NamedTuple):
    functions: Any  # `ask_tell.Functions`
    task: Any


class Progress(NamedTuple):
    state: Any  # the engine's
    aux: Any  # the auxiliary output at the engine's position


def job(engine: Engine, history: int = 0, listener: Callable[[Any], None] | None = None) -> Job:
    """The loop for a `Problem`, with so many rows of history. It gives the engine's outputs and
    the auxiliary output. A listener is called with the engine's report after each step."""

    def begin(problem: Problem) -> Progress:
        start = Progress(engine.begin(problem.task), zeros(problem.functions.aux))
        return vary_like(start, problem)

    def advance(problem: Problem, now: Progress) -> Progress:
        functions, task = problem
        query = engine.ask_values(task, now.state)
        ask, tell = (partial(part, task, now.state) for part in (engine.ask_jacobian, engine.tell))
        state, aux = ask_tell.step(query, functions.values, ask, functions.derivatives, tell)
        if jax.tree.leaves(aux):
            aux = select(ask_tell.keeps_aux(engine, state, query), aux, now.aux)
        if listener is not None:
            callbacks.report(listener, engine.report(task, state))
        return Progress(state, aux)

    def finish(problem: Problem, now: Progress) -> tuple[Any, Any]:
        return vary_like((engine.finish(problem.task, now.state), now.aux), problem)

    log = Log(history, lambda problem, now: engine.entry(problem.task, now.state))
    return Job(
        begin, advance, lambda now: engine.running(now.state), finish, log if history else None
    )
