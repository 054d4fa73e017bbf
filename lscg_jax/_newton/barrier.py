"""The update of the barrier parameter μ, to which the kinks' smoothing parameters are tied.

μ falls once its barrier problem is solved well enough, as in section 2.1 of Wächter and Biegler.
Where it has fallen too soon, steps get stuck between bounds and kinks, and it rises again. Each
rise halves the most that it may reach, so it rises only finitely often.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import kinks, search, stop
from lscg_jax._newton.program import Program, violations
from lscg_jax._newton.state import DERIVE, OPTIMIZE, RESMOOTH, State, with_progress
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import first_case
from lscg_jax._runtime.ask_tell import Values

RISE = 10
# κ_ε: a barrier problem is solved once the Newton decrement is within so many times the bias that
# the barrier causes.
_CENTRED = 10
_LOGARITHM = 10  # a smoothed abs term lies about so many times ε below the exact one
_NEGLIGIBLE = 0.01  # of the tolerance: a bias of the barrier for which μ need not fall
_MOST_FACTOR, _LEAST_FACTOR = 0.2, 0.01  # κ_μ of (7), and a floor under its superlinear term
# The least factor with smoothing, as the kinks' multipliers cannot follow a faster fall.
_LEAST_WITH_KINKS = 0.1
_LONG, _FAIR, _SHORT, _CRAWL = 0.9, 0.5, 0.1, 1e-3  # step sizes


def after_step(
    task: Task, state: State, program: Program, infeasibility: Array, earlier_step: Array
) -> State:
    barrier, progress, decrement = state.barrier, state.progress, state.line.direction.decrement
    pairs = jnp.maximum(jnp.sum(program.paired.astype(barrier.dtype)), 1)
    cost = barrier * pairs + stop.smoothing_gap(task, state, program) / _LOGARITHM
    allowed = stop.allowed(task, state)

    slack = jnp.where(progress.step_size > _FAIR, _CENTRED * cost, cost)
    # An inertia correction damps the decrement, so undo that. If the smoothing is reduced too soon,
    # abs terms stay stuck on the wrong side of their kinks.
    undamped = decrement * jnp.where(state.kinks.on, jnp.maximum(state.solve.delta_w, 1), 1)
    solved = undamped <= slack + allowed + state.tolerances.noise
    solved &= infeasibility <= _CENTRED * len(program.cost) * jnp.sqrt(barrier)
    matters = cost > _NEGLIGIBLE * allowed
    # Which a relaxed inequality or a smoothed kink may exceed until μ falls.
    most = state.tolerances.violation
    loose = state.kinks.on | (2 * program.offsets > most)
    matters |= jnp.any(loose & (violations(task, state.iterate.exact) > most))
    in_range = barrier > float(jnp.finfo(barrier.dtype).tiny) ** 0.7

    longer = jnp.maximum(progress.step_size, earlier_step)
    stuck = (longer < _SHORT) & (decrement > _CENTRED * cost)
    # Where the minimizers of the largest objective form a curved ridge, only the barrier pulls
    # along it, in tiny steps. A lower μ ends that.
    crawls = program.has_epigraph & (state.mode == OPTIMIZE) & (longer < _CRAWL)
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
    """The state with this μ and an empty filter. New smoothing parameters change the values, so
    those are evaluated again."""
    return search.with_empty_filter(state)._replace(
        phase=jnp.where(state.kinks.on, RESMOOTH, state.phase),
        barrier=barrier,
        trial_x=state.iterate.x,
        kinks=kinks.narrowed(state.kinks, barrier),
    )


def narrowed(state: State, values: Values) -> State:
    iterate = state.iterate._replace(fun=kinks.followed(state.kinks, values))
    return state._replace(phase=DERIVE, iterate=iterate, kinks=kinks.seen(state.kinks, values))
