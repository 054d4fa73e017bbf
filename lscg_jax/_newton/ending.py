"""From a critical point to a result: the second-order conditions, and a last step to the boundary.

If the reduced Hessian needed a shift, inverse iteration looks for a direction of negative curvature
along the constraints, and the solve leaves by it. Otherwise one step with next to no barrier shows
which bounds and kinks hold, and those variables are put on them exactly.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import barrier, kinks, restoration, search, start, stop
from lscg_jax._newton.linear import Step, System
from lscg_jax._newton.program import Program, box_of, height, units, weights
from lscg_jax._newton.state import (
    ESCAPE,
    LAST_STEP,
    MINIMUM,
    NEGATIVE_CURVATURE,
    OPTIMIZE,
    POLISH,
    SOLVE,
    STEP,
    State,
    stopped,
    with_progress,
)
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import as_precise, first_case, nonzero, peak, scattered, select
from lscg_jax._runtime.seam import Values
from lscg_jax.result import Status

_ROUNDS = 30  # of inverse iteration
_FIRST_ESCAPE, _ESCAPE_FACTOR, _ESCAPE_TRIALS = 0.3, 0.25, 7  # lengths, in units
_MOST_ESCAPES = 20
_BARRIER_AFTER_ESCAPE = 1e-5  # low enough to leave the point on its side of the saddle
_LAST_FACTOR = 1e-4  # on μ
_VANISHES = 0.02  # a slack that shrinks to this share in that step is zero at the solution
_MOST_POLISHES = 3


def at_critical_point(task: Task, state: State) -> State:
    """Conjugate gradients have seen only a part of the Hessian, so they always look further."""
    doubtful = _is_shifted(task, state) | (task.objective.shape.storage == "products")
    vector = jnp.append(jnp.where(units(task, state) > 0, scattered(state.iterate.x, 1), 0), 0)
    solve = state.solve._replace(purpose=NEGATIVE_CURVATURE, rounds=0, iterate=vector)
    return select(doubtful, state._replace(phase=SOLVE, solve=solve), state._replace(phase=MINIMUM))


def _is_shifted(task: Task, state: State) -> Array:
    """By more than the rounding of the condensed system explains."""
    return state.solve.shift > as_precise(task.objective.shape.eps, 1e-6, 1e-5)


def after_inverse_iteration(task: Task, state: State, system: System, step: Step) -> State:
    solve, vector = state.solve, step.variables
    negative = jnp.sum(system.pull * vector) < solve.shift * jnp.sum(system.shifts * vector**2)
    vector /= nonzero(peak(vector[:-1]))
    state = state._replace(solve=solve._replace(iterate=vector, rounds=solve.rounds + 1))
    escaping = state._replace(phase=ESCAPE, line=state.line._replace(trials=0))
    return first_case(
        (~_is_shifted(task, state) | (solve.rounds >= _ROUNDS), state._replace(phase=MINIMUM)),
        (negative, _aim_escape(task, escaping)),
        otherwise=state,
    )


def _aim_escape(task: Task, state: State) -> State:
    """Each length is tried both ways."""
    trials, dtype = state.line.trials, state.barrier.dtype
    length = _FIRST_ESCAPE * _ESCAPE_FACTOR ** jnp.asarray(trials // 2, dtype)
    move = (
        jnp.where(trials % 2 == 0, length, -length) * state.solve.iterate[:-1] * units(task, state)
    )
    return state._replace(target=box_of(task).project(state.iterate.x + move))


def escaped(task: Task, state: State, program: Program, values: Values) -> State:
    """Begin anew from the trial if the Lagrangian is lower there."""
    point, trials, escapes = state.iterate, state.line.trials + 1, state.progress.escapes
    changes = task.objective.mapped(kinks.followed(state.kinks, values) - point.fun)
    rise = jnp.sum(weights(program, point) * changes)
    lower = (rise < -stop.acceptable(task, state) - state.tolerances.noise) & (rise > -jnp.inf)
    anew = with_progress(state, escapes=escapes + 1)
    return first_case(
        (lower & (escapes >= _MOST_ESCAPES), stopped(state, Status.PRECISION_LIMIT)),
        (lower, start.enter(task, anew, state.target, _BARRIER_AFTER_ESCAPE)),
        (trials >= 2 * _ESCAPE_TRIALS, state._replace(phase=MINIMUM)),
        otherwise=_aim_escape(task, state._replace(line=state.line._replace(trials=trials))),
    )


def at_minimum(task: Task, state: State) -> State:
    last = state._replace(phase=SOLVE, solve=state.solve._replace(purpose=LAST_STEP, rounds=0))
    last = barrier.at(last, _LAST_FACTOR * state.barrier)
    return first_case(
        (state.mode != OPTIMIZE, restoration.at_least_violation(task, state)),
        (state.counts.n_iter >= task.max_iter, _ended(task, state)),
        otherwise=last,
    )


def _ended(task: Task, state: State) -> State:
    status: Any = first_case(
        (stop.has_lost_a_limit(task, state), int(Status.PRECISION_LIMIT)),
        (stop.falls_short(task, state), int(Status.MAX_ITER)),
        otherwise=int(Status.CONVERGED),
    )
    return stopped(state, status)


def aim_last_step(task: Task, state: State, program: Program) -> State:
    """What vanishes along with μ is zero: Tapia's indicator (El-Bakry, Tapia and Zhang, SIAM Rev.
    36(1), 1994). That finds the bounds that hold, and the zeros of an L1 term."""
    point, box, n = state.iterate, box_of(task), state.iterate.x.size
    direction = state.line.direction
    vanishes = program.paired & (point.slacks + direction.slacks <= _VANISHES * point.slacks)
    x = box.project(point.x + direction.x)
    tiny = jnp.abs(x) <= jnp.maximum(
        _VANISHES * jnp.abs(point.x), state.barrier / _VANISHES * units(task, state)
    )
    x = jnp.where(state.kinks.on & tiny, box.project(0 * x), x)
    x = jnp.where(vanishes[:n], box.lower, jnp.where(vanishes[n : 2 * n], box.upper, x))
    return state._replace(phase=POLISH, target=x)


def polished(task: Task, state: State, program: Program, values: Values) -> State:
    """End at that point if it is no worse. If it is, go on along its step as along any other. The
    slopes of kinks cannot follow such a fall of μ, so with those it falls as usual."""
    point, direction, polishes = state.iterate, state.line.direction, state.progress.polishes + 1

    before, after = (height(task, program, fun, point.level) for fun in (point.exact, values.exact))
    rise = jnp.sum(program.cost * task.objective.mapped(values.exact - point.exact))
    rise = jnp.where(program.has_level, after - before, rise)
    margin = stop.allowed(task, state) + state.tolerances.noise
    strict = stop.is_feasible(task, state, point.exact) | state.kinks.on
    strict &= polishes < _MOST_POLISHES
    factor = jnp.where(strict, 1, stop.violation_leniency(task)).astype(point.x.dtype)
    good = stop.is_feasible(task, state, values.exact, factor) & jnp.all(jnp.isfinite(values.exact))
    good &= rise <= margin

    there = point._replace(x=state.target, exact=values.exact)
    ended = state._replace(
        iterate=there,
        counts=state.counts._replace(n_iter=state.counts.n_iter + 1),
        kinks=kinks.stepped(state.kinks, values, jnp.ones_like(state.barrier)),
    )
    again = with_progress(state, polishes=polishes)._replace(
        solve=state.solve._replace(purpose=STEP)
    )
    return first_case(
        (good, _ended(task, with_progress(ended, step_size=1))),
        ((polishes >= _MOST_POLISHES) | stop.falls_short(task, state), _ended(task, state)),
        (state.kinks.on, barrier.lowered(again._replace(barrier=state.barrier / _LAST_FACTOR))),
        otherwise=search.begin(
            task, search.with_empty_filter(again), direction, state.line.step_size
        ),
    )


def active_multipliers(state: State, program: Program) -> Array:
    """At a solution, those after the last step. Of each slack and its multiplier, the one that
    shrinks more in that step is zero."""
    point, direction = state.iterate, state.line.direction
    multipliers = point.multipliers + direction.multipliers
    holds = direction.slacks / nonzero(point.slacks) < direction.multipliers / nonzero(
        point.multipliers
    )
    multipliers = jnp.where(
        program.paired, jnp.where(holds, jnp.maximum(multipliers, 0), 0), multipliers
    )
    return jnp.where(state.phase == POLISH, multipliers, point.multipliers)
