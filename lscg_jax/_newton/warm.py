"""Beginning with the multipliers of a neighbour on a front.

From the neighbour's own x, the first Newton step is then the step along the front's tangent. The
point is not centred anew, as in Yıldırım and Wright (SIAM J. Optim. 12(3), 2002).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.program import Program, formulate, objective_scale, scale_factors, weights
from lscg_jax._newton.state import OPTIMIZE, Iterate, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import nonzero

# The bias of the first barrier, as a share of the front's ranges. A predicted start is about that
# far off.
_FIRST_COST = 1e-2
_LEAST_BARRIER = 1e-3  # times √eps, whatever those ranges are


class WarmStart(NamedTuple):
    weights: Array  # of the objectives
    bounds: Array  # the multipliers that go with those weights, like the next
    inequalities: Array
    exists: Array

    @classmethod
    def blank(cls, x: Array, n_objectives: int, n_inequalities: int) -> "WarmStart":
        objectives, bounds, inequalities = (
            jnp.zeros(k, x.dtype) for k in (n_objectives, 2 * x.size, n_inequalities)
        )
        return cls(objectives, bounds, inequalities, jnp.array(False))

    @classmethod
    def left_by(cls, task: Task, state: State, program: Program) -> "WarmStart":
        point, k = state.iterate, task.objective.n_objectives
        rows = weights(program, point)
        return cls(
            rows[:k], point.multipliers[: 2 * point.x.size], rows[k:], state.mode == OPTIMIZE
        )

    def changed(self, weights: Array, exists: Array, trusted: Array) -> "WarmStart":
        return self._replace(weights=weights, exists=exists & trusted)


def is_warm(task: Task, state: State) -> Array:
    """Whether the solve is at its first iterate, and has a neighbour. A later entry into the
    interior follows trouble, or a change of what is minimized."""
    if task.warm is None:
        return jnp.array(False)
    return task.warm.start.exists & (state.counts.n_iter == 0) & (state.mode == OPTIMIZE)


def first_barrier(task: Task, state: State) -> Array:
    if task.warm is None:
        return state.barrier
    paired = formulate(task, state).paired
    pairs = jnp.sum(paired.astype(state.barrier.dtype)) + len(state.kinks.sizes)
    barrier = _FIRST_COST / (objective_scale(task, state) * nonzero(pairs))
    barrier = jnp.clip(barrier, _LEAST_BARRIER * task.objective.shape.eps**0.5, state.barrier)
    return jnp.where(is_warm(task, state), barrier, state.barrier)


def with_multipliers(task: Task, state: State, program: Program, point: Iterate) -> Iterate:
    """The point with the neighbour's multipliers. Where a slack and its multiplier are both next to
    zero, the multiplier is raised until the two are alike."""
    if task.warm is None:
        return point
    warm, n, repeated = task.warm.start, point.x.size, task.objective.repeated
    assert repeated is not None
    factor = 1 / (objective_scale(task, state) * jnp.sum(jnp.where(repeated, 0, warm.weights)))
    given = factor * jnp.concatenate([warm.bounds, warm.weights, warm.inequalities])
    sizes = jnp.concatenate([jnp.tile(scale_factors(task, state), 2), state.scales.rows])
    least = state.barrier / nonzero(jnp.maximum(point.slacks, jnp.sqrt(state.barrier) * sizes))
    equal = jnp.pad(program.equal, (2 * n, 0))
    found = jnp.where(program.paired, jnp.maximum(given, least), jnp.where(equal, given, 0))
    usable = is_warm(task, state) & jnp.all(jnp.isfinite(found))
    return point._replace(multipliers=jnp.where(usable, found, point.multipliers))
