"""Of many costly inequalities, only those near their sides take part in a step, and get gradients.

This is constraint screening (Vanderplaats, Numerical Optimization Techniques for Engineering
Design, 1984). The others are still evaluated, and a step may not take them up to their sides.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import quasi
from lscg_jax._newton.program import distances, excesses, formulate, of_rows
from lscg_jax._newton.state import OPTIMIZE, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import nonzero

# A row joins in within this distance of its side, in its own size, and leaves at twice that. A high
# barrier pushes the iterate toward the rows that are left out, so the distance grows with √μ.
_NEAR, _PER_ROOT = 0.02, 3


def screened(task: Task, state: State, may_leave: Array | bool) -> State:
    """The state at a new iterate. A row that joins in begins on the central path.

    All rows take part in a restoration, and beside exact Hessians, which cost as much as all their
    gradients. Rows may leave only when μ changes, so that none can come and go for ever.
    """
    if not task.objective.shape.screened:
        return state
    assert state.quasi is not None
    point, before, joined = state.iterate, formulate(task, state), state.quasi.joined
    away = of_rows(distances(task, state), before) / jnp.maximum(
        _PER_ROOT * jnp.sqrt(state.barrier), _NEAR
    )
    joined = (away < 1) | state.quasi.blocking | (joined & ~(may_leave & (away > 2)))
    joined |= (state.mode != OPTIMIZE) | ~quasi.is_on(state)
    state = state._replace(quasi=state.quasi._replace(joined=joined, blocking=joined & False))
    program = formulate(task, state)
    room = jnp.abs(excesses(task, program, point.fun, point.epigraph))
    room = jnp.pad(jnp.maximum(room, state.barrier * state.scales.rows), (2 * point.x.size, 0))
    joins, leaves = program.paired & ~before.paired, before.paired & ~program.paired
    slacks = jnp.where(joins, room, jnp.where(leaves, 0, point.slacks))
    multipliers = jnp.where(joins, state.barrier / nonzero(room), point.multipliers)
    multipliers = jnp.where(leaves, 0, multipliers)
    return state._replace(iterate=point._replace(slacks=slacks, multipliers=multipliers))


def after_trial(task: Task, state: State, fun: Array) -> tuple[State, Array]:
    """Whether a trial point violates rows that have no part in the step. Those of the shortest such
    trial block the way, and join in at the next iterate."""
    if not task.objective.shape.screened:
        return state, jnp.array(False)
    assert state.quasi is not None
    objective = task.objective
    overrun = objective.inequalities & ~_taking_part(task, state) & (objective.ordered(fun) > 0)
    blocking = jnp.where(overrun.any(), overrun, state.quasi.blocking)
    return state._replace(quasi=state.quasi._replace(blocking=blocking)), overrun.any()


def needed(task: Task, state: State) -> Array:
    """The values whose gradients the next step needs."""
    objective, rows = task.objective, _taking_part(task, state)
    sides = objective.transposed(jnp.where(rows, 2 + objective.signs, 0).astype(task.x0.dtype))
    return (sides != 0) | (jnp.arange(len(sides)) < objective.shape.m)


def _taking_part(task: Task, state: State) -> Array:
    assert state.quasi is not None
    objective = task.objective
    return objective.inequalities & objective.live & (state.quasi.joined | objective.equalities)
