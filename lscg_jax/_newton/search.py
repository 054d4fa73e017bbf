"""The filter line search of section 2.3 of Wächter and Biegler. A step must lower the infeasibility
θ or the barrier function, and must not return to a pair of values that the filter holds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import kinks
from lscg_jax._newton.program import (
    Program,
    box_of,
    excesses,
    height,
    of_rows,
    residuals,
    scale_factors,
)
from lscg_jax._newton.state import SEARCH, Direction, Iterate, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import eps, nonzero, peak, select
from lscg_jax._runtime.ask_tell import Values

FILTER_SIZE = 16  # the latest entries that are kept
_TO_BOUNDARY = 0.99  # τ_min, (8)
_ARMIJO, _GAMMA_THETA, _GAMMA_PHI = 1e-4, 1e-5, 1e-8  # of (20) and (18)
_S_THETA, _S_PHI, _THETA_MIN = 1.1, 2.3, 1e-4  # of the switching condition, (19)
_THETA_MAX = 1e2  # times the first infeasibility, (21)
_KAPPA_SIGMA = 1e10  # the most that a multiplier may differ from μ/s, (16)
_ROOM = 0.1  # of its slack: a row with more room than this gets that room as its slack
# The barrier function may rise by so many times what the multipliers predict for removing the
# residuals.
_WORTH = 3
_PENALTY = 2  # times a multiplier. The merit function is exact with any factor above one
_MOST_RIDGE = 0.01  # of the scale of what is minimized: the most that a curved ridge adds to a row
# The longest step, in scale factors. Where all is linear, nothing else keeps it finite.
_LONGEST = 20
_RESOLVED = 100  # rounding errors of x, above which its distance from a bound is the slack


def longest(state: State, program: Program, values: Array, changes: Array) -> Array:
    """The fraction to the boundary, (15)."""
    share = jnp.clip(1 - state.barrier, _TO_BOUNDARY, 1 - eps(values) ** 0.5)
    shrinks = jnp.where(program.paired, -changes / nonzero(values), 0)
    return share / jnp.maximum(jnp.max(shrinks), share)


def first_step_size(task: Task, state: State, program: Program, direction: Direction) -> Array:
    extent = peak(direction.x / nonzero(scale_factors(task, state)))
    inside = longest(state, program, state.iterate.slacks, direction.slacks)
    return jnp.minimum(inside, _LONGEST / jnp.maximum(extent, _LONGEST))


def begin(task: Task, state: State, direction: Direction, step_size: Array) -> State:
    line = state.line._replace(direction=direction, step_size=step_size, trials=0)
    state = state._replace(phase=SEARCH, line=line, solve=state.solve._replace(rounds=0))
    return with_trial_point(task, state, direction, step_size)


def with_trial_point(task: Task, state: State, direction: Direction, step_size: Array) -> State:
    return state._replace(trial_x=box_of(task).project(state.iterate.x + step_size * direction.x))


def in_hand(state: State) -> tuple[Direction, Array]:
    """The direction and the step size of the trial."""
    line = state.line
    corrected = line.corrected, line.corrected_size
    return select(state.solve.rounds > 0, corrected, (line.direction, line.step_size))


def trial_point(task: Task, state: State, program: Program, values: Values) -> Iterate:
    """The iterate that the trial would give, (14)."""
    (direction, step_size), point, box = in_hand(state), state.iterate, box_of(task)
    x, fun = state.trial_x, kinks.followed(state.kinks, values)
    epigraph = point.epigraph + step_size * direction.epigraph
    slacks = point.slacks + step_size * direction.slacks
    distances = jnp.concatenate([x - box.lower, box.upper - x])
    clear = distances > _RESOLVED * eps(x) * jnp.tile(jnp.abs(x), 2)
    # A row that has room takes that as its slack, so that it does not count as infeasible.
    rows, room = of_rows(slacks, program), -excesses(task, program, fun, epigraph)
    rows = jnp.where(room > _ROOM * rows, room, rows)
    slacks = jnp.concatenate([jnp.where(clear, distances, slacks[: 2 * x.size]), rows])
    slacks = jnp.where(program.paired, slacks, 0)

    dual_size = longest(state, program, point.multipliers, direction.multipliers)
    multipliers = (
        point.multipliers + jnp.where(program.paired, dual_size, step_size) * direction.multipliers
    )
    central = state.barrier / nonzero(slacks)
    kept = jnp.clip(multipliers, central / _KAPPA_SIGMA, central * _KAPPA_SIGMA)
    return Iterate(
        x, values.exact, fun, epigraph, slacks, jnp.where(program.paired, kept, multipliers)
    )


def infeasibility(task: Task, state: State, program: Program, point: Iterate) -> Array:
    """θ: the sum of the scaled residuals."""
    scales = jnp.maximum(
        state.scales.rows, program.epigraph * jnp.maximum(jnp.abs(state.iterate.epigraph), 1)
    )
    return jnp.sum(jnp.abs(residuals(task, state, program, point)) / scales)


class Judgement(NamedTuple):
    accepted: Array
    by_armijo: Array  # so the filter stays as it is
    before: Array  # θ
    after: Array
    rise: Array  # of the barrier function


def judge(task: Task, state: State, program: Program, trial: Iterate, hidden: Array) -> Judgement:
    """Whether to accept the trial point. `hidden` is a change of the barrier function that is too
    small for the values to show."""
    point, line, noise = state.iterate, state.line, state.tolerances.noise
    before, after = (infeasibility(task, state, program, p) for p in (point, trial))
    ratios = jnp.where(program.paired, trial.slacks / nonzero(point.slacks), 1)
    rise = jnp.sum(program.cost * task.objective.mapped(trial.fun - point.fun))
    rise += trial.epigraph - point.epigraph - state.barrier * jnp.sum(jnp.log(ratios))

    fall = jnp.maximum(-line.direction.slope, 0)
    promises = line.step_size * fall**_S_PHI >= before**_S_THETA  # (19)
    by_armijo = promises & (before <= _THETA_MIN * line.most / _THETA_MAX)
    armijo = rise <= noise - _ARMIJO * line.step_size * fall  # (20)
    either = (after <= (1 - _GAMMA_THETA) * before) | (rise <= -_GAMMA_PHI * before)  # (18)
    # The filter alone would accept a steep rise in exchange for a negligible fall of θ.
    either &= rise <= noise + _WORTH * (line.direction.price + jnp.maximum(line.direction.slope, 0))
    barred = jnp.any((after >= line.infeasibilities) & (rise - noise >= line.barriers))
    barred |= _leaves_rows_behind(task, state, program, trial, rise - noise)
    if task.objective.shape.abs_terms and task.objective.constrained:
        barred |= state.kinks.on & (_merit_rise(task, state, program, trial, rise) > noise)
    accepted = jnp.where(by_armijo, armijo, either) & ~barred
    accepted |= (
        (line.direction.decrement <= hidden) & (rise <= hidden) & (state.progress.failures > 0)
    )
    accepted &= jnp.all(jnp.isfinite(trial.fun)) & (after < line.most)
    return Judgement(accepted, by_armijo, before, after, rise)


def _merit_rise(task: Task, state: State, program: Program, trial: Iterate, rise: Array) -> Array:
    """The rise of the ℓ1 merit function (Nocedal and Wright, Numerical Optimization, section 19.4).

    A step across a kink can violate a constraint far more than its linear model shows. The filter
    accepts that for any fall of the objective, and the solve then cycles.
    """
    point = state.iterate
    both = point.multipliers, point.multipliers + state.line.direction.multipliers
    penalties = _PENALTY * of_rows(jnp.maximum(*map(jnp.abs, both)), program)
    before, after = (jnp.abs(residuals(task, state, program, p)) for p in (point, trial))
    return rise + jnp.sum(penalties * (after - before))


def _leaves_rows_behind(
    task: Task, state: State, program: Program, trial: Iterate, rise: Array
) -> Array:
    """Whether the largest objective rises too far. The epigraph variable t is free, so the filter
    would trade its fall for any rise of the rows that it bounds. They may rise only as far as the
    constraints need, or as a step along a curved ridge makes them."""
    point, (direction, step_size) = state.iterate, state.line[:2]
    before, after = (height(task, program, p.fun, p.epigraph) for p in (point, trial))
    prices = of_rows(point.multipliers + direction.multipliers, program)
    prices = jnp.where(program.epigraph > 0, 0, prices)
    needed = jnp.sum(jnp.abs(prices * residuals(task, state, program, point)))
    ridge = jnp.minimum(step_size * direction.decrement, _MOST_RIDGE)
    return program.has_epigraph & (rise + after - before > _WORTH * (needed + ridge))


def with_entry(state: State, judged: Judgement) -> State:
    """The filter after a step, (22)."""
    line = state.line
    entry = (1 - _GAMMA_THETA) * judged.before, -_GAMMA_PHI * judged.before
    old = line.infeasibilities, line.barriers
    grown = tuple(jnp.append(new, column[:-1]) for new, column in zip(entry, old, strict=True))
    infeasibilities, barriers = select(judged.by_armijo, old, grown)
    line = line._replace(infeasibilities=infeasibilities, barriers=barriers - judged.rise)
    return state._replace(line=line)


def with_empty_filter(state: State) -> State:
    return state._replace(line=state.line._replace(infeasibilities=state.line.barriers + jnp.inf))


def with_new_filter(task: Task, state: State, program: Program) -> State:
    most = _THETA_MAX * jnp.maximum(infeasibility(task, state, program, state.iterate), 1)
    line = state.line._replace(most=most, barriers=jnp.zeros_like(state.line.barriers))
    return with_empty_filter(state._replace(line=line))
