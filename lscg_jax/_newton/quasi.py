"""Steps that take one gradient each, for problems whose Hessian costs more than it saves.

As in Ipopt's limited-memory mode, an L-BFGS matrix stands in for the Hessian of the Lagrangian. It
is built anew at each iterate by the unrolled formula (Nocedal and Wright, Numerical Optimization,
procedure 7.6), from the pairs that have positive curvature. It cannot confirm a minimum, so exact
Hessians take over at the end, unless the accuracy of a front is all that is wanted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._newton.program import Program, scale_factors, weights
from lscg_jax._newton.state import DERIVE, Matrices, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import dot, eps, nonzero, peak, select
from lscg_jax._runtime.xla import vary_like

_PAIRS = 10
_FLATTER = 0.2  # the factor on σ after a step without curvature
_FIRST_STEP = 0.1  # in scale factors
_MOST_STEPS = 1000  # and two for each variable, after which exact Hessians would have cost less


class Memory(NamedTuple):
    """The latest pairs (s, y) in the user's variables, oldest first, and the matrix that they give
    in the scaled ones: B = σI + gainsᵀ·gains − lossesᵀ·losses."""

    steps: Array
    changes: Array
    x: Array  # where the last Jacobian was taken
    scale_factors: Array  # those of that Jacobian, or zero if the next is to begin a new memory
    sigma: Array
    gains: Array
    losses: Array

    @classmethod
    def blank(cls, x: Array) -> "Memory":
        pairs = jnp.zeros((_PAIRS, x.size), x.dtype)
        return cls(pairs, pairs, x, jnp.zeros_like(x), jnp.ones((), x.dtype), pairs, pairs)

    def times(self, v: Array) -> Array:
        low_rank = dot(dot(self.gains, v), self.gains) - dot(dot(self.losses, v), self.losses)
        return self.sigma * v + low_rank

    def matrix(self, like: Array) -> Array:
        """B or, in place of a vector, its diagonal part."""
        if like.ndim == 1:
            return jnp.full_like(like, self.sigma)
        low_rank = dot(self.gains.T, self.gains) - dot(self.losses.T, self.losses)
        return low_rank + jnp.where(jnp.eye(len(like), dtype=bool), self.sigma, 0)


def is_on(state: State) -> Array:
    return jnp.array(False) if state.quasi is None else state.quasi.on


def updated(
    task: Task, state: State, program: Program, memory: Memory, old: Matrices, new: Matrices
) -> Memory:
    """With the pair of the step between two Jacobians. Only rows that both have count."""
    assert isinstance(old.rows, Array) and isinstance(new.rows, Array)
    x, scale, own = state.iterate.x, scale_factors(task, state), weights(program, state.iterate)
    shared = jnp.where(old.sloped & new.sloped, own, 0)
    step = x - memory.x
    change = dot(shared * new.lengths, new.rows) / nonzero(scale)
    change -= dot(shared * old.lengths, old.rows) / nonzero(memory.scale_factors)

    pairs = memory.steps, memory.changes
    added = tuple(jnp.vstack([a[1:], b]) for a, b in zip(pairs, (step, change), strict=True))
    goes_on = jnp.any(memory.scale_factors > 0)
    moved = peak(step / nonzero(scale)) > eps(x)
    steps, changes = select(goes_on, select(moved, added, pairs), (0 * pairs[0], 0 * pairs[1]))

    s, y = steps / nonzero(scale)[None], changes * scale[None]
    bend = jnp.sum(s[-1] * y[-1]) / nonzero(jnp.sum(s[-1] * s[-1]))
    first = nonzero(peak(dot(jnp.abs(own) * new.lengths, jnp.abs(new.rows)))) / _FIRST_STEP
    sigma = jnp.where(bend > 0, bend, jnp.maximum(-bend, _FLATTER * memory.sigma))
    sigma = jnp.where(goes_on, jnp.where(moved, sigma, memory.sigma), first)

    def add_pair(memory: Memory, row: Any) -> tuple[Memory, None]:
        k, s, y = row
        image = memory.times(s)
        before, after = jnp.sum(s * image), jnp.sum(s * y)
        usable = (before > 0) & (after > eps(x) ** 0.5 * before) & (after < jnp.inf)
        gains, losses = (
            lax.dynamic_update_index_in_dim(rows, jnp.where(usable, v / jnp.sqrt(size), 0), k, 0)
            for rows, v, size in ((memory.gains, y, after), (memory.losses, image, before))
        )
        return memory._replace(gains=gains, losses=losses), None

    first_memory = Memory(steps, changes, x, scale, sigma, jnp.zeros_like(s), jnp.zeros_like(s))
    rows = jnp.arange(_PAIRS, dtype=jnp.int32), s, y
    return lax.scan(add_pair, vary_like(first_memory, first_memory), rows)[0]


def forgotten(memory: Memory, forgets: Array) -> Memory:
    return memory._replace(scale_factors=jnp.where(forgets, 0, memory.scale_factors))


def after_step(state: State, rise: Array) -> State:
    """Keep the trend of the barrier function's changes."""
    if state.quasi is None:
        return state
    trend, steps = state.quasi.trend, state.counts.n_iter
    trend = trend.after_step(jnp.where(steps > 1, trend.lowest, 0) - jnp.abs(rise), steps)
    on = state.quasi.on & (steps < min(2 * state.iterate.x.size, _MOST_STEPS))
    return state._replace(quasi=state.quasi._replace(trend=trend, on=on))


def handed_over(state: State) -> State:
    """Go on from the same iterate with exact Hessians."""
    if state.quasi is None:
        return state
    progress = state.progress._replace(acceptable=0)
    return state._replace(phase=DERIVE, quasi=state.quasi._replace(on=False), progress=progress)
