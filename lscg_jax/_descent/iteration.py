"""An iteration of the paper's Algorithms 1 to 3, from the point that a line search has reached.

The methods differ in `rule`, which gives β and the direction, and in `search`. The search's trials
are in `trial`, and the safeguards in `watch`.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import watch
from lscg_jax._descent.examine import Evaluation, examine
from lscg_jax._descent.states import SEARCH, State, Task
from lscg_jax._runtime.arrays import nonzero, norm, select


def iterate(task: Task, before: State, found: Evaluation) -> tuple[State, Array]:
    """The state at the point `found`, ready for its search, and whether the point is accepted."""
    rule, search = task.method.rule, task.method.search

    # The steepest direction, (6), and θ, (7).
    state, move = examine(task, before, found)
    now = state.iterate

    # The stop.
    critical = jnp.abs(now.theta) <= watch.tolerance(task, state.watch)

    # β, (10) or (11), and the direction d = d_SD + β·d₋, (9).
    turn = rule(move, now.memory)
    step = state.metric.expand(turn.direction)
    now = now._replace(direction=turn.direction, step=step, beta=turn.beta, memory=turn.memory)

    # The search along d, for a Wolfe or an Armijo step.
    guess = jnp.ones_like(now.theta)
    if not task.auto:
        guess = jnp.maximum(guess, 1 / nonzero(norm(move.point.steepest)))
    line = search.begin(move, turn.direction, guess, before.line.memory)

    # Without sufficient descent, (5), the last search goes on to a better point: Remark 1(iv).
    good = turn.sufficient | critical | ~search.insists(before.line)
    accepted = (good & jnp.isfinite(now.theta)) | found.diverges | (before.phase != SEARCH)

    state = state._replace(iterate=now, line=line)
    state = watch.review(task, before, state, critical, found.finite, found.diverges)
    state = select(accepted, state, before)
    solved = state.counts.n_subproblem + 1 + rule.subproblems
    return state._replace(counts=state.counts._replace(n_subproblem=solved)), accepted
