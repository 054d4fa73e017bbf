"""From an evaluation to an iterate: scale it, solve its subproblem, and measure its criticality."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import scaling, subproblem
from lscg_jax._descent.point import Point
from lscg_jax._descent.state import MAX_STRIKES, RESTART, SEARCH, START, Iterate, State, Task
from lscg_jax._runtime.arrays import cond, dot, nonzero, peak, select

_STALLED = 32  # how much more is negligible, once rounding has stopped all progress
_MAX_DOUBT = 1e4


class Evaluation(NamedTuple):
    x: Array
    fun: Array
    aux: Any
    rows: Array  # the Jacobian, in the scaling of the current iterate
    finite: Array
    diverges: Array


def examine(task: Task, state: State, found: Evaluation) -> tuple[Iterate, Array, Array]:
    """The iterate without its direction, the change of scale, and whether a small θ is certain."""
    if task.options.scaling == "auto":
        return _examine_auto(task, state, found)
    divisors = ones = jnp.ones_like(state.iterate.scale)
    if task.options.scaling == "paper":
        divisors = cond(
            state.phase == START, lambda: scaling.paper_divisors(found.rows), lambda: ones
        )
    new = _solve(task, state, found, divisors)
    theta = scaling.fixed_theta(new.point, task.objective.box)
    return _with_theta(state, found, new, theta), 1 / divisors, jnp.array(True)


def _examine_auto(task: Task, state: State, found: Evaluation) -> tuple[Iterate, Array, Array]:
    objective, old, box = task.objective, state.iterate, task.objective.box
    probing = state.phase == RESTART
    change = found.rows - old.point.jacobian
    change = change if box is None else jnp.where(box.side(found.x) == 0, change, 0)
    secant = scaling.Secant.of(found.x - old.point.x, change)
    # A restart's trial only probes the curvature: the iterate stays where it is.
    here = found._replace(x=old.point.x, fun=old.fun, aux=old.aux, rows=old.point.jacobian)
    found = select(probing, here, found)

    floor = scaling.unit_floor(jnp.maximum(old.start_size, peak(found.x)))
    units = scaling.units(found.x, floor, box)
    divisors = scaling.auto_divisors(found.x, found.rows, secant, units, box)
    if objective.reference is not None:  # the largest of several needs one scale for all
        weights = jnp.where(state.phase == START, 1 / len(divisors), old.point.weights)
        divisors = jnp.full_like(divisors, jnp.sum(weights * divisors))
    divisors = jnp.where(old.scale * divisors > 0, divisors, 1)
    new = _solve(task, state, found, divisors)

    # A gradient is negligible if it changes by as much over a tiny distance, or is near underflow.
    accuracy, limits = scaling.Accuracy.of(objective.program.eps), jnp.finfo(units.dtype)
    distance = accuracy.distance * jnp.where(probing & (state.strikes >= MAX_STRIKES), _STALLED, 1)
    weights = new.point.weights / divisors
    changes = cond(
        probing,
        lambda: scaling.probed_changes(secant, weights),
        lambda: jnp.full_like(units, jnp.sum(weights * secant.lengths)),
    )
    negligible = changes * (distance / nonzero(peak(secant.step / units)))
    negligible += jnp.sum(new.point.weights * (float(limits.tiny / limits.eps) / new.scale))
    theta, plain = scaling.auto_theta(new.point, negligible / accuracy.ratio, units, box)

    # If the last step promised more than its probe confirmed, later promises count for less.
    doubt = jnp.clip(old.doubt * theta / nonzero(old.theta), 1, _MAX_DOUBT)
    new = new._replace(floor=floor, doubt=jnp.where(probing, doubt, old.doubt))
    theta = jnp.where(probing, theta, jnp.maximum(theta * old.doubt, plain))
    certain = probing | (jnp.abs(plain) <= task.tolerance)
    return _with_theta(state, found, new, theta), 1 / divisors, certain


def _solve(task: Task, state: State, found: Evaluation, divisors: Array) -> Iterate:
    objective, old = task.objective, state.iterate
    scale, rows = old.scale * divisors, found.rows / divisors[:, None]
    values = objective.ordered(found.fun) / scale
    rounding = objective.magnitudes(found.fun) / scale + dot(jnp.abs(rows), jnp.abs(found.x))
    noise = 4 * objective.program.eps * rounding + state.roughness / scale
    offsets = None
    if objective.reference is not None:  # values within rounding of the largest tie with it
        offsets = jnp.minimum(values - jnp.max(values - noise) + noise, 0)
    room = None if objective.box is None else objective.box.room(found.x)
    steepest, weights = subproblem.solve(rows, offsets, old.point.weights, room)  # (6)
    return old._replace(
        point=Point(found.x, values, rows, steepest, weights, offsets),
        fun=found.fun,
        aux=found.aux,
        scale=scale,
        noise=noise,
        step_size=jnp.where(state.phase == SEARCH, state.line.step_size, old.step_size),
        start_fun=jnp.where(state.phase == START, found.fun, old.start_fun),
    )


def _with_theta(state: State, found: Evaluation, new: Iterate, theta: Array) -> Iterate:
    starting = state.phase == START
    theta = jnp.where(starting & ~found.finite, jnp.nan, theta)
    return new._replace(theta=theta, start_theta=jnp.where(starting, theta, new.start_theta))
