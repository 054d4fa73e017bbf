"""What constraints add to an iterate: the scale of their rows, their offsets, and feasibility."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.point import below_largest
from lscg_jax._descent.state import Iterate, Task
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import nonzero, safe_norm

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


def feasible(task: Task, iterate: Iterate, leniency: Array | int) -> Array:
    """Whether each limit holds to 1e-12 of the size of its terms, or 2e-6 in float32.

    A leniency of one, as when rounding has stopped all progress, allows 1e-9 or 2e-5.
    """
    tight, factor = (1e3, 1e3) if task.eps < 1e-10 else (4.0, 10.0)
    allowed = tight * (iterate.noise * iterate.scale)[task.objective.n_goals :]
    allowed *= factor ** jnp.asarray(leniency, allowed.dtype)
    return jnp.all(task.objective.excess(iterate.fun) <= allowed)


def _largest(objective: Objective) -> Array | bool:
    restoring = False if objective.restoring is None else objective.restoring
    return restoring | (objective.reference is not None)
