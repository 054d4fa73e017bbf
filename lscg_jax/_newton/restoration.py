"""The feasibility restoration, in place of section 3.3 of Wächter and Biegler.

The same iteration minimizes the largest violation: first in scaled rows and, if that stays above
zero, in the user's units. A local minimum of the latter is the proof behind INFEASIBLE.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import search, start, stop
from lscg_jax._newton.program import violations
from lscg_jax._newton.state import (
    CERTIFY,
    DONE,
    OPTIMIZE,
    RESTORE,
    SOLVE,
    SWITCH,
    State,
    with_progress,
)
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import first_case, select

_LITTLE = 1e-3  # of the infeasibility: a step that removes less has done nothing for it
_MOST_JAMMED = 5  # such steps in a row begin a restoration
_RESTORED = 0.1  # a restoration ends at this share of the violation at which it began


def jammed(state: State, judged: search.Judgement) -> Array:
    little = ~judged.by_armijo & (jnp.abs(judged.after - judged.before) < _LITTLE * judged.before)
    return jnp.where(little, state.progress.jammed + 1, 0)


def is_needed(task: Task, state: State) -> Array:
    feasible = stop.is_feasible(task, state, state.iterate.fun, stop.violation_leniency(task))
    return (state.mode == OPTIMIZE) & ~feasible


def switches(task: Task, state: State) -> Array:
    """Whether a restoration is to begin or to end."""
    restored = _violation(task, state, state.mode) < _RESTORED * state.progress.least
    restored |= stop.is_feasible(task, state, state.iterate.fun)
    begins = is_needed(task, state) & (state.progress.jammed >= _MOST_JAMMED)
    return begins | ((state.mode != OPTIMIZE) & restored)


def switched(state: State) -> State:
    return state._replace(phase=SWITCH, mode=jnp.where(state.mode == OPTIMIZE, RESTORE, OPTIMIZE))


def at_least_violation(state: State) -> State:
    """At a local minimum of the violation, return to a feasible point if one has been seen."""
    certifying = state._replace(phase=SWITCH, mode=CERTIFY)
    fallback = state.fallback._replace(returns=state.fallback.returns + 1)
    returned = start.anew(state._replace(mode=OPTIMIZE, fallback=fallback), fallback.x)
    return first_case(
        (fallback.exists, returned),
        (state.mode == RESTORE, certifying),
        otherwise=state._replace(phase=DONE),
    )


def after_evaluation(task: Task, state: State, x: Array, fun: Array, wanted: Array) -> State:
    """Keep x if it is feasible, so that the solve can never end as INFEASIBLE."""
    feasible = jnp.all(violations(task, fun) <= stop.round_off(task, fun))
    feasible &= wanted & jnp.all(jnp.isfinite(fun))
    # At an iterate whose derivatives are known, the size of the variables' terms counts too.
    settled = (state.phase == SOLVE) & stop.is_feasible(task, state, state.iterate.exact)
    fallback = first_case(
        (feasible, state.fallback._replace(x=x, exists=feasible)),
        (settled, state.fallback._replace(x=state.iterate.x, exists=settled)),
        otherwise=state.fallback,
    )
    return state._replace(fallback=fallback)


def in_new_mode(task: Task, state: State) -> State:
    mode = state.mode
    # The barrier must be small beside the violation, or it would undo what has been gained.
    scaled = jnp.where(mode == CERTIFY, 1, jnp.minimum(_violation(task, state, RESTORE), 1))
    count = jnp.where(mode == OPTIMIZE, 1, task.objective.n_rows)
    barrier = jnp.where(scaled > 0, _RESTORED * scaled / count, state.barrier)
    state = with_progress(state, least=_violation(task, state, mode))
    state = start.enter(task, state, state.iterate.x, jnp.minimum(barrier, start.FIRST_BARRIER))
    # After a restoration, measure the scales again. Those of an infeasible start may be far off.
    return select(mode == OPTIMIZE, start.anew(state, state.iterate.x), state)


def _violation(task: Task, state: State, mode: Array | int) -> Array:
    scales = jnp.where(mode == CERTIFY, 1, state.scales.rows)
    return jnp.max(violations(task, state.iterate.fun) / scales)
