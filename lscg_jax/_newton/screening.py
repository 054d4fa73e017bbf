"""Of many costly inequalities, only those near their sides take part in a step, and get gradients.

This is constraint screening (Vanderplaats, Numerical Optimization Techniques for Engineering
Design, 1984). The others are still evaluated, and a step may not take them up to their sides.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import quasi
from lscg_jax._newton.program import Program, distances, excesses, formulate, of_rows
from lscg_jax._newton.state import OPTIMIZE, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import nonzero

# The distance from its side, in its own size, at which a row joins in, and at which it leaves.
_NEAR, _FAR = 0.1, 0.2


def screened(task: Task, state: State) -> State:
    """The state at a new iterate. A row that joins in begins on the central path. In a
    restoration all take part. So they do beside exact Hessians, which cost as much as all their
    gradients: that ends a solve which rows that come and go have kept from converging."""
    if not task.objective.shape.screened:
        return state
    point, before = state.iterate, formulate(task, state).paired
    is_row = jnp.arange(len(before)) >= 2 * point.x.size
    near = distances(task, state) < jnp.where(before, _FAR, _NEAR)
    all_join = (state.mode != OPTIMIZE) | ~quasi.is_on(state)
    near |= all_join & jnp.pad(task.objective.live, (2 * point.x.size, 0))
    in_reach = jnp.where(is_row, near, state.scales.in_reach)
    state = state._replace(scales=state.scales._replace(in_reach=in_reach))
    program = formulate(task, state)
    room = jnp.pad(-excesses(task, program, point.fun, point.epigraph), (2 * point.x.size, 0))
    joins, leaves = program.paired & ~before, before & ~program.paired
    room = jnp.maximum(
        jnp.abs(room), state.barrier * jnp.pad(state.scales.rows, (2 * point.x.size, 0))
    )
    slacks = jnp.where(joins, room, jnp.where(leaves, 0, point.slacks))
    multipliers = jnp.where(joins, state.barrier / nonzero(room), point.multipliers)
    multipliers = jnp.where(leaves, 0, multipliers)
    return state._replace(iterate=point._replace(slacks=slacks, multipliers=multipliers))


def is_overrun(task: Task, state: State, program: Program, fun: Array) -> Array:
    """Whether a trial point violates a row that has no part in the step."""
    left_out = task.objective.inequalities & ~of_rows(state.scales.in_reach, program)
    return jnp.any(left_out & ~task.objective.equalities & (task.objective.ordered(fun) > 0))


def needed(task: Task, state: State) -> Array:
    """The values whose gradients the next step needs."""
    objective = task.objective
    rows = objective.inequalities & (
        state.scales.in_reach[-objective.n_rows :] | objective.equalities
    )
    sides = objective.transposed(jnp.where(rows, 2 + objective.signs, 0).astype(task.x0.dtype))
    return (sides != 0) | (jnp.arange(len(sides)) < objective.shape.m)
