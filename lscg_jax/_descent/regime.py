"""The outer loop of a solve with kinks or constraints. Any other solve compiles none of it."""

import dataclasses
from typing import Any

from jax import Array

from lscg_jax._descent import narrowing, restoration
from lscg_jax._descent.history import history_log
from lscg_jax._descent.state import SEARCH, State, Task, is_running
from lscg_jax._descent.trial import trial
from lscg_jax._runtime.arrays import while_loop


def advance(task: Task, state: State) -> State:
    """A trial, and a change of regime if one is due."""
    objective, regime, before = task.objective, state.regime, state.counts.n_iter
    if objective.width is not None:
        objective = dataclasses.replace(objective, width=regime.width)
    if objective.constrained:
        objective = dataclasses.replace(objective, restoring=regime.restoring)
    task = dataclasses.replace(task, objective=objective)

    state = trial(task, state)
    if objective.width is not None:
        state = narrowing.review(task, state)
    if objective.constrained:
        state = restoration.review(task, state, state.counts.n_iter > before)
    return state


def step(task: Task, state: State, history: Any = None, steps: int = 1) -> tuple[State, Any]:
    """Trials, until so many are accepted and a search is about to begin, or the solve stops."""
    goal, log = state.counts.n_iter + steps, history_log(task)

    def unfinished(now: tuple[State, Any]) -> Array:
        return is_running(now[0]) & ((now[0].counts.n_iter < goal) | (now[0].phase != SEARCH))

    def one_trial(now: tuple[State, Any]) -> tuple[State, Any]:
        state = advance(task, now[0])
        return state, log and log.write(now[1], state)

    return while_loop(unfinished, one_trial, (state, history))
