"""From an evaluation to an iterate: scale it, solve its subproblem, and measure its criticality."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import proof, scaling, stop, subproblem, watch
from lscg_jax._descent.points import Move, Point, below_largest
from lscg_jax._descent.states import RESTART, SEARCH, START, Iterate, State, Task
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import absolute_dot, cond, nonzero, peak


class Evaluation(NamedTuple):
    x: Array
    fun: Array
    rows: Array  # the Jacobian, in the scaling of the current iterate
    finite: Array
    diverges: Array
    on_new_face: Array  # the step has uncoupled a variable, and so changed the metric


def examine(task: Task, state: State, found: Evaluation) -> tuple[State, Move]:
    """The state at the new iterate, still without its direction, and the step that led there."""
    objective, old, metric = task.objective, state.iterate, state.metric
    starting, searching = state.phase == START, state.phase == SEARCH
    fresh = ~searching | found.on_new_face
    rows = metric.whiten(found.rows)
    room = None if objective.box is None else metric.room(objective.box, found.x)
    displacement = metric.displacement(found.x - old.point.x, state.line.step_size * old.direction)

    floor, divisors = old.floor, jnp.ones_like(old.scale)
    if task.auto:
        floor = _floor(task, state, found)
        units = scaling.units(found.x, floor, objective.box) / metric.scales
        secant = rows - old.point.jacobian, jnp.where(fresh, 0, displacement)
        divisors = scaling.auto_divisors(rows, *secant, units, room)
        divisors = _adopted(task, state, fresh, divisors)
        if objective.reference is None and len(rows) > 1:
            excess = scaling.excess(rows / divisors[:, None], old.point.weights, room)
            divisors *= excess
            state = state._replace(watch=state.watch._replace(weights=state.watch.weights * excess))
    elif task.scaling == "paper":
        divisors = cond(starting, lambda: scaling.paper_divisors(rows), lambda: divisors)
    scale, rows = old.scale * divisors, rows / divisors[:, None]

    values = objective.ordered(found.fun) / scale
    rounding = objective.magnitudes(found.fun) / scale
    rounding += absolute_dot(found.rows, found.x) / divisors
    noise = 4 * task.eps * rounding + state.watch.roughness / scale
    offsets = _offsets(objective, values, noise)
    steepest, weights = subproblem.solve(rows, offsets, old.point.weights, room)  # (6)

    new = old._replace(
        point=Point(found.x, values, rows, steepest, weights, offsets, room),
        fun=found.fun,
        scale=scale,
        rows=found.rows / divisors[:, None] if task.auto else None,
        noise=noise,
        floor=floor,
        step_size=jnp.where(state.phase == RESTART, old.step_size, state.line.step_size),
        start_fun=jnp.where(starting, found.fun, old.start_fun),
    )
    previous = old.point._replace(jacobian=old.point.jacobian / divisors[:, None])
    move = Move(
        new.point, previous, old.direction, state.line.step_size, fresh, 1 / divisors, displacement
    )
    return _with_theta(task, state, new, found.finite), move


def _offsets(objective: Objective, values: Array, noise: Array) -> Array | None:
    if objective.reference is None:
        return None
    offsets = below_largest(values, noise)
    return (
        offsets if objective.repeated is None else offsets - objective.repeated.astype(values.dtype)
    )


def _floor(task: Task, state: State, found: Evaluation) -> Array:
    """The most that each variable has been, up to one. A start next to zero says nothing of that,
    but the other variables do, and so do the values over their slopes."""
    old, size = state.iterate, jnp.abs(found.x)
    steepness = peak(found.rows) * old.scale
    reach = jnp.where(steepness > 0, task.objective.magnitudes(found.fun) / nonzero(steepness), 0)
    common = scaling.unit_floor(jnp.maximum(jnp.max(reach), peak(size)))
    first = jnp.where(size > task.eps**2 * common, size, common)
    begins = (state.phase == START) & ~state.watch.measured
    return jnp.minimum(jnp.where(begins, first, jnp.maximum(old.floor, size)), 1)


def _adopted(task: Task, state: State, fresh: Array, divisors: Array) -> Array:
    """A check measures the metric for the scaling that it finds, so that stays while it holds."""
    old, starting = state.iterate, state.phase == START
    if task.objective.reference is not None:  # the largest of several needs one scale for all
        weights = jnp.where(starting, 1 / len(divisors), old.point.weights)
        divisors = jnp.full_like(divisors, jnp.sum(weights * divisors))
    holds = state.watch.trusted | state.watch.borrowed
    stays = jnp.where(starting, state.watch.measured, fresh | holds)
    divisors = jnp.where(stays, jnp.where(state.phase == SEARCH, 1, state.watch.rescale), divisors)
    return jnp.where(old.scale * divisors > 0, divisors, 1)


def _with_theta(task: Task, state: State, new: Iterate, finite: Array) -> State:
    starting = state.phase == START
    if task.auto:
        gauge = proof.gauge(task, state._replace(iterate=new), new.point.weights)
        new = new._replace(gauge=gauge)
        theta = gauge.theta(task.eps, watch.has_stalled(state.watch))
    else:
        theta = stop.paper_theta(new.point)
    theta = jnp.where(starting & ~finite, jnp.nan, theta)
    start_theta = jnp.where(starting, theta, new.start_theta)
    return state._replace(iterate=new._replace(theta=theta, start_theta=start_theta))
