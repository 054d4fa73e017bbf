"""Beginning with the multipliers of a neighbour on a front.

From the neighbour's own x, the first Newton step is then the step along the front's tangent. The
point is not centred anew, as in Yıldırım and Wright (SIAM J. Optim. 12(3), 2002).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.program import Program, formulate, goal_scale, units, weights
from lscg_jax._newton.state import OPTIMIZE, Iterate, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import nonzero

_FIRST_COST = 1e-2  # of the goals' unit: the first barrier costs what a prediction may be off by
_LEAST_BARRIER = 1e-3  # times √eps, whatever that unit is


class WarmStart(NamedTuple):
    weights: Array  # of the goals
    bounds: Array  # the multipliers that go with those weights, like the next
    limits: Array
    exists: Array

    @classmethod
    def blank(cls, x: Array, n_goals: int, n_limits: int) -> "WarmStart":
        goals, bounds, limits = (jnp.zeros(k, x.dtype) for k in (n_goals, 2 * x.size, n_limits))
        return cls(goals, bounds, limits, jnp.array(False))

    @classmethod
    def left_by(cls, task: Task, state: State, program: Program) -> "WarmStart":
        point, k = state.iterate, task.objective.n_goals
        rows = weights(program, point)
        return cls(
            rows[:k], point.multipliers[: 2 * point.x.size], rows[k:], state.mode == OPTIMIZE
        )

    def changed(self, weights: Array, exists: Array, trusted: Array) -> "WarmStart":
        return self._replace(weights=weights, exists=exists & trusted)


def is_warm(task: Task, state: State) -> Array:
    """Only for the first entry. A later one follows trouble, or a change of the problem."""
    if task.warm is None:
        return jnp.array(False)
    return task.warm.start.exists & (state.counts.n_iter == 0) & (state.mode == OPTIMIZE)


def first_barrier(task: Task, state: State) -> Array:
    if task.warm is None:
        return state.barrier
    paired = formulate(task, state).paired
    pairs = jnp.sum(paired.astype(state.barrier.dtype)) + len(state.kinks.sizes)
    barrier = _FIRST_COST / (goal_scale(task, state) * nonzero(pairs))
    barrier = jnp.clip(barrier, _LEAST_BARRIER * task.objective.shape.eps**0.5, state.barrier)
    return jnp.where(is_warm(task, state), barrier, state.barrier)


def with_multipliers(task: Task, state: State, program: Program, point: Iterate) -> Iterate:
    """A slack that is next to zero without a multiplier gets one that would make the two alike."""
    if task.warm is None:
        return point
    warm, n, repeated = task.warm.start, point.x.size, task.objective.repeated
    assert repeated is not None
    factor = 1 / (goal_scale(task, state) * jnp.sum(jnp.where(repeated, 0, warm.weights)))
    given = factor * jnp.concatenate([warm.bounds, warm.weights, warm.limits])
    sizes = jnp.concatenate([jnp.tile(units(task, state), 2), state.scales.rows])
    least = state.barrier / nonzero(jnp.maximum(point.slacks, jnp.sqrt(state.barrier) * sizes))
    equal = jnp.pad(program.equal, (2 * n, 0))
    found = jnp.where(program.paired, jnp.maximum(given, least), jnp.where(equal, given, 0))
    usable = is_warm(task, state) & jnp.all(jnp.isfinite(found))
    return point._replace(multipliers=jnp.where(usable, found, point.multipliers))
