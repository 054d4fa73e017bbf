"""What constraints add to an iterate: the scale of their rows, their offsets, and feasibility."""

import math

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.point import below_largest
from lscg_jax._descent.state import Iterate, Task
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import absolute_dot, nonzero, safe_norm

CLEARLY = 2  # the leniency beyond which rounding cannot be to blame


def divisors(objective: Objective, own: Array, rows: Array, weights: Array, scale: Array) -> Array:
    """Hard rows get length one. Rows of which the largest is lowered share one scale."""
    hard = objective.hard
    assert hard is not None
    weights = jnp.where(hard, 0, weights)
    weights = jnp.where(jnp.any(weights > 0), weights, (~hard).astype(weights.dtype))
    common = jnp.sum(weights * own * scale) / jnp.sum(weights) / scale
    return jnp.where(hard, nonzero(safe_norm(rows)), jnp.where(_largest(objective), common, own))


def least_size(
    objective: Objective, terms: Array, rows: Array, weights: Array, sizes: Array
) -> Array:
    """A limit such as x ≥ 0 has no size of its own where it holds. But it is met no better than the
    rounding of a step, in which the gradients cancel, nor far below that of x's usual `sizes`."""
    lengths = safe_norm(rows)
    step = jnp.minimum(4 * jnp.sum(weights * lengths), safe_norm(sizes))
    return jnp.where(objective.limits, jnp.maximum(1e-2 * terms, step * lengths), 0)


def offsets(objective: Objective, values: Array, noise: Array) -> Array:
    """How far each row is above its level: zero for a hard one, and the largest for the others.
    Within rounding, that is nothing."""
    hard = objective.hard
    assert hard is not None
    below = jnp.where(_largest(objective), below_largest(values, noise, ~hard), 0)
    return jnp.where(hard, jnp.where(jnp.abs(values) <= noise, 0, values), below)


def excused(task: Task, x: Array, fun: Array, rows: Array, sizes: Array) -> Array:
    """The most of each row that rounding can explain, whatever its slopes suggest.

    A slope such as that of √x says nothing beyond the distance to zero, or to a bound.
    """
    objective, box, edge = task.objective, task.objective.box, jnp.abs(x)
    if box is not None:
        edge = jnp.minimum(edge, jnp.minimum(x - box.lower, box.upper - x))
    share = 4 * task.eps * math.prod(_tolerances(task))
    moves = jnp.minimum(share * sizes, jnp.maximum(2 * edge, 4 * task.eps * jnp.abs(x)))
    most = absolute_dot(rows, moves) + share * objective.magnitudes(fun)
    return jnp.where(objective.limits, most, jnp.inf)


def feasible(task: Task, iterate: Iterate, leniency: Array | int) -> Array:
    """Whether each limit holds to 1e-12 of the size of its terms, or 2e-6 in float32.

    A leniency of one, as when rounding has stopped all progress, allows 1e-9 or 2e-5.
    """
    assert iterate.excused is not None
    tight, factor = _tolerances(task)
    lenient = factor ** jnp.asarray(leniency, iterate.noise.dtype)
    most = jnp.maximum(lenient / factor, 1) * iterate.excused
    allowed = jnp.minimum(lenient * tight * iterate.noise * iterate.scale, most)
    return jnp.all(task.objective.excess(iterate.fun) <= allowed[task.objective.n_goals :])


def _tolerances(task: Task) -> tuple[float, float]:
    """By how many rounding errors a limit may be missed, and the factor for each leniency."""
    return (1e3, 1e3) if task.eps < 1e-10 else (4.0, 10.0)


def _largest(objective: Objective) -> Array | bool:
    restoring = False if objective.restoring is None else objective.restoring
    return restoring | (objective.reference is not None)
