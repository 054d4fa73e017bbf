"""An iteration of the paper's Algorithms 1 to 3, from the point that a line search has reached.

The methods differ in their rule, which gives β and the direction, and in their search.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import status
from lscg_jax._descent.examine import examine
from lscg_jax._descent.policy import Policy
from lscg_jax._descent.states import ESCAPE, SEARCH, START, Evaluation, State
from lscg_jax._runtime.arrays import select


def iterate(
    policy: Policy, before: State, found: Evaluation, fresh: Array, diverges: Array
) -> tuple[State, Array]:
    """The state at the point `found`, ready for its search, and whether the point is accepted."""
    task, rule = policy.task, policy.task.method.rule

    # The steepest direction, (6), and θ, (7).
    state, move = examine(policy, before, found, fresh)
    state = policy.with_theta(state)

    # β, (10) or (11), and the direction d = d_SD + β·d₋, (9).
    turn = rule(move, state.memory)
    step = state.preconditioner.expand(turn.direction)
    state = state._replace(
        iterate=state.iterate._replace(direction=turn.direction, step=step, beta=turn.beta)
    )

    # The search along d, for a Wolfe or an Armijo step.
    state = state._replace(line=policy.begin_search(state, move))

    # The stop.
    state, verdict = policy.review(before, *_with_progress(policy, state))
    state = state._replace(status=status.decide(task, state, verdict, diverges))

    # Without sufficient descent, (5), the last search goes on to a better point: Remark 1(iv).
    good = turn.sufficient | verdict.critical | ~policy.search.insists(before.line)
    accepted = (good & jnp.isfinite(state.iterate.theta)) | diverges | (before.phase != SEARCH)
    state = select(accepted, state, before)
    counts = state.counts._replace(n_subproblem=state.counts.n_subproblem + 1 + rule.subproblems)
    return state._replace(counts=counts, memory=turn.memory), accepted


def _with_progress(policy: Policy, state: State) -> tuple[State, Array]:
    """Count the step, and tell whether some value has fallen."""
    new, stepped = state.iterate, (state.phase == SEARCH) | (state.phase == ESCAPE)
    values = policy.task.objective.ordered(new.fun)
    fell = (state.phase == START) | state.progress.has_fallen(values, new.noise * new.scale)
    counts = state.counts._replace(n_iter=state.counts.n_iter + stepped.astype(jnp.int32))
    return state._replace(counts=counts, progress=state.progress.after_step(values, fell)), fell
