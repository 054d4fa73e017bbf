"""Choosing μ, and with it the widths of the kinks.

It falls once its barrier problem is solved well enough, as in section 2.1. Where it has fallen too
soon, steps get stuck between bounds and kinks, and it rises again. Each rise halves the most that
it may reach, so there are only so many.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import kinks, search, stop
from lscg_jax._newton.program import Program, violations
from lscg_jax._newton.state import DERIVE, NARROW, OPTIMIZE, State, with_progress
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import first_case
from lscg_jax._runtime.seam import Values

RISE = 10
_CENTRED = 10  # κ_ε: a decrement of so many times the barrier's cost ends its problem
_LOGARITHM = 10  # a rounded kink is about so many widths below the exact one
_NEGLIGIBLE = 0.01  # of the tolerance
_MOST_FACTOR, _LEAST_FACTOR = 0.2, 0.01  # κ_μ of (7), and a floor under its superlinear term
_LEAST_WITH_KINKS = 0.1  # a slope's multiplier cannot follow a faster fall
_LONG, _FAIR, _SHORT, _CRAWL = 0.9, 0.5, 0.1, 1e-3  # step sizes


def after_step(
    task: Task, state: State, program: Program, infeasibility: Array, earlier_step: Array
) -> State:
    barrier, progress, decrement = state.barrier, state.progress, state.line.direction.decrement
    pairs = jnp.maximum(jnp.sum(program.paired.astype(barrier.dtype)), 1)
    cost = barrier * pairs + stop.rounding_gap(task, state, program) / _LOGARITHM
    allowed = stop.allowed(task, state)

    slack = jnp.where(progress.step_size > _FAIR, _CENTRED * cost, cost)
    # A shift damps the decrement. Corners that are narrowed too soon hold on to the wrong side.
    undamped = decrement * jnp.where(state.kinks.on, jnp.maximum(state.solve.shift, 1), 1)
    solved = undamped <= slack + allowed + state.tolerances.noise
    solved &= infeasibility <= _CENTRED * len(program.cost) * jnp.sqrt(barrier)
    matters = cost > _NEGLIGIBLE * allowed
    most = state.tolerances.violation  # which an eased limit or a rounded kink may exceed
    loose = state.kinks.on | (2 * program.offsets > most)
    matters |= jnp.any(loose & (violations(task, state.iterate.exact) > most))
    in_range = barrier > float(jnp.finfo(barrier.dtype).tiny) ** 0.7

    longer = jnp.maximum(progress.step_size, earlier_step)
    stuck = (longer < _SHORT) & (decrement > _CENTRED * cost)
    # Where the minimizers form a curved ridge, the barrier alone pulls along it, in tiny steps.
    crawls = program.has_level & (state.mode == OPTIMIZE) & (longer < _CRAWL)
    crawls &= decrement <= cost / _CRAWL
    raised = jnp.minimum(RISE * barrier, progress.ceiling)
    return first_case(
        (solved & matters & in_range, lowered(state)),
        (stuck & (raised > 2 * barrier), at(with_progress(state, ceiling=raised / 2), raised)),
        (crawls & in_range, lowered(state)),
        otherwise=state,
    )


def lowered(state: State) -> State:
    factor = jnp.where(state.progress.step_size > _LONG, jnp.sqrt(state.barrier), _MOST_FACTOR)
    least = jnp.where(state.kinks.on, _LEAST_WITH_KINKS, _LEAST_FACTOR)
    return at(state, state.barrier * jnp.clip(factor, least, _MOST_FACTOR))


def at(state: State, barrier: Array) -> State:
    """With this μ. New widths change the values, so those are evaluated again."""
    return search.with_empty_filter(state)._replace(
        phase=jnp.where(state.kinks.on, NARROW, state.phase),
        barrier=barrier,
        target=state.iterate.x,
        kinks=kinks.narrowed(state.kinks, barrier),
    )


def narrowed(state: State, values: Values) -> State:
    iterate = state.iterate._replace(fun=kinks.followed(state.kinks, values))
    return state._replace(phase=DERIVE, iterate=iterate, kinks=kinks.seen(state.kinks, values))
