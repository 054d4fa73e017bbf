"""The safeguards around the method: when to restart, when to check, and when to give up.

Under "auto" a small θ is only a claim. It becomes a success at an iterate that a check vouches for.
A check also runs when the descent is stuck or slow, since the metric that it leaves is the cure.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import stop
from lscg_jax._descent.check import Site, advance
from lscg_jax._descent.metric import ALWAYS_DENSE
from lscg_jax._descent.state import (
    CHECK,
    LEAP,
    PROBE,
    RESTART,
    SEARCH,
    START,
    State,
    Task,
    Watch,
    sizes,
    spacing,
)
from lscg_jax._runtime.arrays import dot, eps, nonzero, peak, safe_norm, when
from lscg_jax.result import Status


_MAX_STRIKES = 3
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
    old, new, line, watch = before.iterate, state.iterate, state.line, state.watch
    starting, searching = before.phase == START, before.phase == SEARCH
    stepped = (searching | (before.phase == LEAP)).astype(jnp.int32)
    counts = state.counts._replace(n_iter=state.counts.n_iter + stepped)
    last = counts.n_iter >= task.iterations

    # A step at the level of rounding, or a direction that does not descend, is a stall.
    tiny = searching & jnp.all(jnp.abs(new.point.x - old.point.x) <= 2 * spacing(task, new))
    if task.auto and task.objective.box is not None:  # unless a bound has cut it short
        tiny &= ~jnp.any(task.objective.box.blocks(new.point.x, old.step) & (old.step != 0))
    stalled = tiny | ~(line.slope < 0) | ~(line.step_size < jnp.inf)
    falls = (
        task.objective.mapped(new.fun - watch.mark) / new.scale
        < -(2 if task.auto else 10) * new.noise
    )
    fell = starting | jnp.any(falls)
    watch = watch._replace(
        mark=jnp.where(fell | (not task.auto), new.fun, watch.mark),
        strikes=jnp.where(fell, 0, watch.strikes),
        rescale=jnp.ones_like(watch.rescale),
    )
    phase = jnp.where(stalled, RESTART, SEARCH)
    if task.auto:
        watch = watch._replace(trusted=watch.trusted & ~starting & _vouches(task, state))
        watch, idle, due = _progress(task, state, watch, fell, ~searching)
        stalled |= idle
        unproved = (critical | stalled) & ~watch.trusted
        phase = jnp.where(unproved | (due & ~last), CHECK, jnp.where(stalled, RESTART, SEARCH))
        stalled |= critical
        watch = watch._replace(routine=~stalled)
        critical &= watch.trusted
    watch = watch._replace(strikes=watch.strikes + stalled.astype(jnp.int32))

    status = jnp.where(last & (phase == SEARCH), int(Status.MAX_ITER), state.status)
    hopeless = ~searching & (watch.strikes >= _MAX_STRIKES + task.auto)
    status = jnp.where(hopeless, _failure(task, state), status)
    status = jnp.where(critical, int(Status.CONVERGED), status)
    status = jnp.where(diverges, int(Status.UNBOUNDED), status)
    valid, box = finite & jnp.isfinite(new.theta), task.objective.box
    if box is not None:
        valid &= jnp.all(box.lower <= box.upper)
    status = jnp.where(starting & ~valid, int(Status.NON_FINITE), status)
    return state._replace(watch=watch, phase=phase.astype(jnp.int32), status=status, counts=counts)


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


def check(task: Task, state: State, x: Array, rises: Array, rows: Array) -> State:
    """Begin the check, or take in its probe at x. When it is over, restart in the new metric."""
    assert state.check is not None
    site, watch, n = _site(task, state), state.watch, x.size
    # A sweep costs n Jacobians, so it waits until the solve has spent as many.
    hard = state.check.whole | (state.counts.n_jac >= n)
    metric, now = advance(
        site, state.metric, state.check, (x, rises, rows), state.phase == PROBE, hard
    )
    probed = now.probed(site)
    # Only the product of the metric and the objectives' scale matters. Keep each within range.
    stretch = jnp.where(
        now.finished, peak(jnp.where(probed, site.sizes.variables / metric.scales, 0)), 1
    )
    stretch = jnp.where(jnp.isfinite(stretch) & (stretch > 0), jnp.clip(stretch, 1e-6, 1e6), 1)
    metric = when(now.finished, lambda metric: metric.stretched(stretch), metric)
    leaps = now.lower & (state.counts.n_iter < task.iterations)
    phase = jnp.where(leaps, LEAP, jnp.where(now.finished, RESTART, PROBE)).astype(jnp.int32)
    # A sketch learns little from being renewed, and each restart costs the method its memory.
    lifetime = jnp.where(
        now.whole,
        n + 3 + state.counts.n_iter // (10 if len(rises) == 1 else 3),
        3 * jnp.maximum(watch.age, 30),
    )
    watch = watch._replace(
        measured=jnp.array(True),
        trusted=now.finished & now.finite & ~now.lower,
        coarse=now.coarse,
        doubt=now.doubt,
        rescale=stretch**2,
        weights=site.weights,
        free=watch.free if site.box is None else site.free,
        probed=probed,
        lifetime=lifetime,
    )
    return state._replace(metric=metric, check=now, watch=watch, phase=phase)


def _site(task: Task, state: State) -> Site:
    iterate, box = state.iterate, task.objective.box
    x, rows, weights, free = iterate.point.x, iterate.rows, _weights(state), jnp.array(True)
    assert rows is not None and iterate.gauge is not None
    if box is not None:  # a variable that is hardly pressed against its bound may soon leave it
        pull, margin = -dot(weights, rows), eps(x) ** 0.5 * dot(weights, jnp.abs(rows))
        free = ~(box.blocks(x, pull) & (jnp.abs(pull) >= margin))
        if hasattr(state.metric, "coupled"):
            free |= state.metric.coupled
        rows = jnp.where(free, rows, 0)
    free = jnp.broadcast_to(free, x.shape)
    accuracy = stop.Accuracy.of(task.eps)
    return Site(
        x,
        rows,
        weights,
        free,
        sizes(task, iterate),
        iterate.noise,
        iterate.gauge.excuse,
        box,
        accuracy,
    )


def gauge(task: Task, state: State, weights: Array) -> stop.Gauge:
    known = sizes(task, state.iterate)  # a unit that is only a guess must not excuse anything
    known = known._replace(spacing=jnp.where(state.watch.probed, known.spacing, 0))
    return stop.gauge(
        state.iterate.point, weights, state.metric, known, state.watch.doubt, task.eps
    )


def _weights(state: State) -> Array:
    """The weights of the sum whose curvature is measured. Any will do for a proof."""
    point, gauge = state.iterate.point, state.iterate.gauge
    weights = point.weights
    if len(weights) == 1 or gauge is None or point.offsets is not None:
        return weights
    pull, blocked = stop.pull_of(point, weights)
    lengths = safe_norm(jnp.where(blocked, 0, point.jacobian))
    # For the descent, every objective's curvature counts as far as it may cut a step short.
    least = jnp.minimum(safe_norm(pull) / nonzero(lengths), 1) / (4 * len(weights))
    # At one objective's minimum, the others' weights are rounding.
    alone = (weights > 0.5) & (lengths**2 / 2 <= gauge.level)
    proof = jnp.where(jnp.any(alone), alone.astype(weights.dtype), weights)
    return jnp.where(state.watch.routine, jnp.maximum(weights, least), proof)


def _vouches(task: Task, state: State) -> Array:
    """Whether the last check holds here: its probes span what its weighted sum has left to gain,
    and it had all the variables that are free now."""
    iterate, watch = state.iterate, state.watch
    point, found = iterate.point, iterate.gauge
    assert found is not None
    weights = point.weights
    if len(weights) > 1:  # it also holds for weights that are much like its own
        alike = jnp.all((watch.weights <= 4 * weights) & (weights <= 4 * watch.weights))
        weights = jnp.where(alike, weights, watch.weights)
        found = gauge(task, state, weights)
    loose = task.tolerance / stop.default_tolerance("auto", task.eps)
    holds = found.gain <= found.level * jnp.maximum(stop.Accuracy.of(task.eps).probe, loose)

    value = jnp.sum(weights * task.objective.magnitudes(iterate.fun) / iterate.scale)
    start = jnp.sum(weights * task.objective.magnitudes(iterate.start_fun) / iterate.scale)
    holds &= ~watch.coarse | (value <= jnp.minimum(10 * found.level, 1e-8 * start))
    if point.room is not None:
        holds &= jnp.all(watch.free | (point.steepest == 0))
    return holds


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
