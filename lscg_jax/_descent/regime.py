"""The outer loop of a solve with kinks or constraints. Any other solve compiles none of it."""

import dataclasses

from lscg_jax._descent import narrowing, restoration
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


def step(task: Task, state: State, steps: int = 1) -> State:
    """Trials, until so many are accepted and a search is about to begin, or the solve stops."""
    goal = state.counts.n_iter + steps
    return while_loop(
        lambda now: is_running(now) & ((now.counts.n_iter < goal) | (now.phase != SEARCH)),
        lambda now: advance(task, now),
        state,
    )
