"""From a KKT point to a result: the second-order test, and a last step to the boundary.

If the reduced Hessian needed an inertia correction, inverse iteration looks for a direction of
negative curvature along the constraints, and the solve escapes along it. Otherwise one step with
next to no barrier shows which bounds and kinks are active, and those variables are put on them
exactly.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import barrier, kinks, quasi, restoration, search, start, stop
from lscg_jax._newton.linear import Step, System
from lscg_jax._newton.program import Program, box_of, height, scale_factors, weights
from lscg_jax._newton.state import (
    DONE,
    ESCAPE,
    LAST_STEP,
    MINIMUM,
    NEGATIVE_CURVATURE,
    OPTIMIZE,
    POLISH,
    SENSITIVITY,
    SOLVE,
    STEP,
    State,
    with_progress,
)
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import as_precise, first_case, nonzero, peak, scattered, select
from lscg_jax._runtime.ask_tell import Values

_ROUNDS = 30  # of inverse iteration
# lengths, in the variables' scale factors.
_FIRST_ESCAPE, _ESCAPE_FACTOR, _ESCAPE_TRIALS = 0.3, 0.25, 7
_BARRIER_AFTER_ESCAPE = 1e-5  # low enough to leave the point on its side of the saddle
_LAST_FACTOR = 1e-4  # on μ
_VANISHES = 0.02  # a slack that shrinks to this share in that step is zero at the solution
_MOST_POLISHES = 3


def at_critical_point(task: Task, state: State) -> State:
    """Begin the second-order test, if there is a doubt. With conjugate gradients there always is,
    since they have seen only a part of the Hessian."""
    doubtful = _needed_inertia_correction(task, state) | (
        task.objective.shape.storage == "products"
    )
    doubtful &= ~quasi.is_on(state)
    testing = _probing(task, state, NEGATIVE_CURVATURE)
    return select(doubtful, testing, state._replace(phase=MINIMUM))


def _probing(task: Task, state: State, purpose: int) -> State:
    """Solve the Newton system next for a generic vector."""
    vector = jnp.where(scale_factors(task, state) > 0, scattered(state.iterate.x, 1), 0)
    solve = state.solve._replace(purpose=purpose, rounds=0, iterate=jnp.append(vector, 0))
    return state._replace(phase=SOLVE, solve=solve)


def _needed_inertia_correction(task: Task, state: State) -> Array:
    """Whether δ_w is larger than the round-off of the condensed system explains."""
    return state.solve.delta_w > as_precise(task.objective.shape.eps, 1e-6, 1e-5)


def after_inverse_iteration(task: Task, state: State, system: System, step: Step) -> State:
    solve, vector = state.solve, step.variables
    negative = jnp.sum(system.pull * vector) < solve.delta_w * jnp.sum(
        system.delta_scales * vector**2
    )
    vector /= nonzero(peak(vector[:-1]))
    state = state._replace(solve=solve._replace(iterate=vector, rounds=solve.rounds + 1))
    escaping = state._replace(phase=ESCAPE, line=state.line._replace(trials=0))
    return first_case(
        (
            ~_needed_inertia_correction(task, state) | (solve.rounds >= _ROUNDS),
            state._replace(phase=MINIMUM),
        ),
        (negative, _with_escape_point(task, escaping)),
        otherwise=state,
    )


def _with_escape_point(task: Task, state: State) -> State:
    """Set the next trial point along the negative curvature. Each length is tried both ways."""
    trials, dtype = state.line.trials, state.barrier.dtype
    length = _FIRST_ESCAPE * _ESCAPE_FACTOR ** jnp.asarray(trials // 2, dtype)
    move = (
        jnp.where(trials % 2 == 0, length, -length)
        * state.solve.iterate[:-1]
        * scale_factors(task, state)
    )
    return state._replace(trial_x=box_of(task).project(state.iterate.x + move))


def escaped(task: Task, state: State, program: Program, values: Values) -> State:
    """Begin anew from the trial if the Lagrangian is lower there."""
    point, trials, escapes = state.iterate, state.line.trials + 1, state.progress.escapes
    changes = task.objective.mapped(kinks.followed(state.kinks, values) - point.fun)
    rise = jnp.sum(weights(program, point) * changes)
    lower = (rise < -stop.acceptable(task, state) - state.tolerances.noise) & (rise > -jnp.inf)
    anew = with_progress(state, escapes=escapes + 1)
    return first_case(
        (lower, start.enter(task, anew, state.trial_x, _BARRIER_AFTER_ESCAPE)),
        (trials >= 2 * _ESCAPE_TRIALS, state._replace(phase=MINIMUM)),
        otherwise=_with_escape_point(task, state._replace(line=state.line._replace(trials=trials))),
    )


def at_minimum(task: Task, state: State) -> State:
    restored = restoration.at_least_violation(state)
    return select(state.mode != OPTIMIZE, restored, _probing(task, state, SENSITIVITY))


def before_last_step(task: Task, state: State) -> State:
    last = state._replace(solve=state.solve._replace(purpose=LAST_STEP))
    last = barrier.at(last, _LAST_FACTOR * state.barrier)
    return select(state.counts.n_iter >= task.max_iter, state._replace(phase=DONE), last)


def with_last_point(task: Task, state: State, program: Program) -> State:
    """Set the point of the last step. What shrinks along with μ is zero at the solution: Tapia's
    indicator (El-Bakry, Tapia and Zhang, SIAM Rev. 36(1), 1994). That finds the active bounds, and
    the zeros of an L1 term."""
    point, box, n = state.iterate, box_of(task), state.iterate.x.size
    direction = state.line.direction
    vanishes = program.paired & (point.slacks + direction.slacks <= _VANISHES * point.slacks)
    x = box.project(point.x + direction.x)
    tiny = jnp.abs(x) <= jnp.maximum(
        _VANISHES * jnp.abs(point.x), state.barrier / _VANISHES * scale_factors(task, state)
    )
    x = jnp.where(state.kinks.on & tiny, box.project(0 * x), x)
    x = jnp.where(vanishes[:n], box.lower, jnp.where(vanishes[n : 2 * n], box.upper, x))
    return state._replace(phase=POLISH, trial_x=x)


def polished(task: Task, state: State, program: Program, values: Values) -> State:
    """End at the point of the last step if it is no worse. If it is worse, search along that step
    as along any other. The kinks' multipliers cannot follow such a fall of μ, so with smoothing μ
    is put back and lowered as usual."""
    point, direction, polishes = state.iterate, state.line.direction, state.progress.polishes + 1

    before, after = (
        height(task, program, fun, point.epigraph) for fun in (point.exact, values.exact)
    )
    rise = jnp.sum(program.cost * task.objective.mapped(values.exact - point.exact))
    rise = jnp.where(program.has_epigraph, after - before, rise)
    margin = stop.allowed(task, state) + state.tolerances.noise
    strict = stop.is_feasible(task, state, point.exact) | state.kinks.on
    strict &= polishes < _MOST_POLISHES
    factor = jnp.where(strict, 1, stop.violation_leniency(task)).astype(point.x.dtype)
    good = stop.is_feasible(task, state, values.exact, factor) & jnp.all(jnp.isfinite(values.exact))
    good &= rise <= margin

    there = point._replace(x=state.trial_x, exact=values.exact)
    ended = state._replace(
        phase=DONE,
        iterate=there,
        counts=state.counts._replace(n_iter=state.counts.n_iter + 1),
        kinks=kinks.stepped(state.kinks, values, jnp.ones_like(state.barrier)),
    )
    again = with_progress(state, polishes=polishes)._replace(
        solve=state.solve._replace(purpose=STEP)
    )
    gives_up = (polishes >= _MOST_POLISHES) | stop.falls_short(task, state)
    return first_case(
        (good, with_progress(ended, step_size=1, polished=True)),
        (gives_up, with_progress(state._replace(phase=DONE), polished=True)),
        (state.kinks.on, barrier.lowered(again._replace(barrier=state.barrier / _LAST_FACTOR))),
        otherwise=search.begin(
            task, search.with_empty_filter(again), direction, state.line.step_size
        ),
    )


def active_multipliers(state: State, program: Program) -> Array:
    """The multipliers; at a solution, those after the last step. Of each slack and its multiplier,
    the one that shrinks more in that step is taken to be zero."""
    point, direction = state.iterate, state.line.direction
    multipliers = point.multipliers + direction.multipliers
    holds = direction.slacks / nonzero(point.slacks) < direction.multipliers / nonzero(
        point.multipliers
    )
    multipliers = jnp.where(
        program.paired, jnp.where(holds, jnp.maximum(multipliers, 0), 0), multipliers
    )
    return jnp.where(
        (state.phase == POLISH) | state.progress.polished, multipliers, point.multipliers
    )
