"""The safeguards around the method: when to restart, when to check, and when to give up.

Under "auto" a small θ is only a claim. It becomes a success at an iterate that a check vouches for.
A check also runs when the descent is stuck or slow, since the metric that it leaves is the cure.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import proof, stop
from lscg_jax._descent.metric import ALWAYS_DENSE
from lscg_jax._descent.states import (
    CHECK,
    LEAP,
    RESTART,
    SEARCH,
    START,
    State,
    Task,
    Watch,
    spacing,
)
from lscg_jax.result import Status

_MAX_STRIKES = 3
_TRUST = 20  # steps, after which even a crawl may have come to where the curvature is another
_PATIENCE = 4  # steps without progress, and a quarter of the metric's age, make a stall


def has_stalled(watch: Watch) -> Array:
    """Whether the descent has got no further in a metric that a check vouches for."""
    return watch.trusted & (watch.strikes >= _MAX_STRIKES - 1)


def tolerance(task: Task, watch: Watch) -> Array | float:
    if task.ambition == 1:
        return task.tolerance
    return task.tolerance * jnp.where(has_stalled(watch), 1, task.ambition).astype(task.x0.dtype)


def review(
    task: Task, before: State, state: State, critical: Array, finite: Array, diverges: Array
) -> State:
    """Set the status at a new iterate, and what its next trial is for."""
    new, starting, searching = state.iterate, before.phase == START, before.phase == SEARCH
    stepped = (searching | (before.phase == LEAP)).astype(jnp.int32)
    counts = state.counts._replace(n_iter=state.counts.n_iter + stepped)
    last = counts.n_iter >= task.max_iter

    falls = task.objective.mapped(state.watch.mark - new.fun) / new.scale
    fell = starting | jnp.any(falls > (2 if task.auto else 10) * new.noise)
    watch = state.watch._replace(
        mark=jnp.where(fell | (not task.auto), new.fun, state.watch.mark),
        strikes=jnp.where(fell, 0, state.watch.strikes),
        rescale=jnp.ones_like(state.watch.rescale),
    )
    strike = _stalls(task, before, state)
    phase = jnp.where(strike, RESTART, SEARCH)
    if task.auto:
        watch = _lapse(watch, counts.n_iter, critical)
        vouched = (watch.trusted & ~starting & (watch.age < _TRUST)) | watch.borrowed
        watch = watch._replace(trusted=vouched & proof.holds(task, state))
        watch, idle, due = _progress(task, state, watch, fell, ~searching)
        phase = jnp.where(idle, RESTART, phase)
        strike |= idle | critical
        phase = jnp.where((strike & ~watch.trusted) | (due & ~last), CHECK, phase)
        watch, critical = watch._replace(routine=~strike), critical & watch.trusted
    watch = watch._replace(strikes=watch.strikes + strike.astype(jnp.int32))

    status = jnp.where(last & (phase == SEARCH), int(Status.MAX_ITER), state.status)
    hopeless = ~searching & (watch.strikes >= _MAX_STRIKES + task.auto)  # a claim is a strike too
    status = jnp.where(hopeless, _failure(task, state), status)
    status = jnp.where(critical, int(Status.CONVERGED), status)
    status = jnp.where(diverges, int(Status.UNBOUNDED), status)
    valid, box = finite & jnp.isfinite(new.theta), task.objective.box
    if box is not None:
        valid &= jnp.all(box.lower <= box.upper)
    # This comes last, so that no success has a value that is not finite.
    invalid = (starting & ~valid) | ~jnp.all(jnp.isfinite(new.fun))
    status = jnp.where(invalid, int(Status.NON_FINITE), status)
    return state._replace(watch=watch, phase=phase.astype(jnp.int32), status=status, counts=counts)


def _lapse(watch: Watch, n_iter: Array, critical: Array) -> Watch:
    """A borrowed metric counts for nothing once the solve has been slow or stuck in it."""
    lapses = (
        watch.borrowed & ~critical & ((n_iter > watch.lifetime) | (watch.strikes >= _MAX_STRIKES))
    )
    return watch._replace(
        borrowed=watch.borrowed & ~lapses,
        trusted=watch.trusted & ~lapses,
        strikes=jnp.where(lapses, 0, watch.strikes),
    )


def _stalls(task: Task, before: State, state: State) -> Array:
    """Whether the step was at the level of rounding, or the next direction does not descend."""
    old, x, box = before.iterate, state.iterate.point.x, task.objective.box
    tiny = jnp.all(jnp.abs(x - old.point.x) <= 2 * spacing(task, state.iterate))
    if task.auto and box is not None:  # unless a bound has cut it short
        tiny &= ~jnp.any(box.blocks(x, old.step) & (old.step != 0))
    usable = (state.line.slope < 0) & (state.line.step_size < jnp.inf)
    return (tiny & (before.phase == SEARCH)) | ~usable


def after_search(task: Task, state: State, failed: Array) -> State:
    """Restart if the search has no room left in its bracket."""
    iterate, line, watch = state.iterate, state.line, state.watch
    # Values that jump across so narrow a bracket are noisier than their size suggests. The slack
    # that this buys never exceeds the decrease since the start.
    jump = 4 * jnp.abs(line.too_long.rises - line.too_short.rises) * iterate.scale
    usable = failed & (jump <= task.objective.mapped(iterate.start_fun - iterate.fun))
    watch = watch._replace(
        strikes=watch.strikes + failed.astype(jnp.int32),
        routine=jnp.array(False),
        roughness=jnp.where(usable, jnp.maximum(jump, watch.roughness), watch.roughness),
    )
    restart = jnp.where(watch.trusted | (not task.auto), RESTART, CHECK)
    return state._replace(watch=watch, phase=jnp.where(failed, restart, SEARCH).astype(jnp.int32))


def _progress(
    task: Task, state: State, watch: Watch, fell: Array, anew: Array
) -> tuple[Watch, Array, Array]:
    """Count a step. Says whether steps have stopped paying, and whether the metric is old."""
    gauge, n = state.iterate.gauge, task.x0.size
    assert gauge is not None
    theta = gauge.gain / gauge.level
    better = anew | (theta < watch.least_theta / 2)
    # Slopes lead on where the values no longer show it, for as long as they are above rounding.
    rounding = gauge.grain + (task.eps**2 / stop.Accuracy.of(task.eps).share) * 16 * gauge.share
    resolved = gauge.gain > 10 * watch.doubt * rounding
    first = n + 5 if n <= ALWAYS_DENSE else 30
    watch = watch._replace(
        least_theta=jnp.where(better, theta, watch.least_theta),
        idle=jnp.where(fell | better | resolved, 0, watch.idle + 1),
        age=jnp.where(anew, 0, watch.age + 1),
    )
    due = watch.age >= jnp.where(watch.measured, watch.lifetime, first)
    # The metric says little of an objective that had next to no weight when it was measured.
    weights = state.iterate.point.weights
    due |= watch.measured & (watch.age >= 3) & jnp.any(weights > 0.1 + 1e3 * watch.weights)
    return watch, watch.idle >= _PATIENCE + watch.age // 4, due


def _failure(task: Task, state: State) -> Array:
    """Rounding is to blame only if the point is nearly critical."""
    iterate = state.iterate
    if iterate.gauge is None:
        near = stop.paper_tolerance(task.eps) * jnp.maximum(1, jnp.abs(iterate.start_theta))
        rounding = jnp.abs(iterate.theta) <= near
    else:
        noise = jnp.sum(iterate.point.weights * iterate.noise)
        rounding = state.watch.coarse | (iterate.gauge.gain <= 10 * (iterate.gauge.level + noise))
    status = jnp.where(rounding, int(Status.PRECISION_LIMIT), int(Status.LINE_SEARCH_FAILED))
    return status.astype(jnp.int32)
