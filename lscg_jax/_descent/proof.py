"""Running the check on a solve's state, and deciding for how long what it found holds."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import stop
from lscg_jax._descent.check import Site, advance
from lscg_jax._descent.metric import Dense
from lscg_jax._descent.states import LEAP, PROBE, RESTART, State, Task, sizes
from lscg_jax._runtime.arrays import dot, eps, nonzero, peak, safe_norm, when

_CANCELLED = 1e-4  # what the gradients must reach, where the metric may overstate the curvature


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
    stretch = peak(jnp.where(probed, site.sizes.variables / metric.scales, 0))
    stretch = jnp.where(now.finished & (stretch > 0), jnp.clip(stretch, 1e-6, 1e6), 1)
    metric = when(now.finished, lambda metric: metric.stretched(stretch), metric)
    leaps = now.lower & (state.counts.n_iter < task.max_iter)
    phase = jnp.where(leaps, LEAP, jnp.where(now.finished, RESTART, PROBE)).astype(jnp.int32)
    # A sketch learns little from being renewed, and each restart costs the method its memory.
    dense_life = n + 3 + state.counts.n_iter // 10
    lifetime = jnp.where(now.whole, dense_life, jnp.maximum(3 * watch.age, state.counts.n_jac + 60))
    watch = watch._replace(
        measured=jnp.array(True),
        trusted=now.finished & now.finite & ~now.lower,
        borrowed=jnp.array(False),
        coarse=now.coarse,
        concave=now.concave,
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
        if isinstance(state.metric, Dense):
            free |= state.metric.coupled
        rows = jnp.where(free, rows, 0)
    free = jnp.broadcast_to(free, x.shape)
    accuracy = stop.Accuracy.of(task.eps)
    known, excuse = sizes(task, iterate), iterate.gauge.excuse
    return Site(x, rows, weights, free, known, iterate.noise, excuse, box, accuracy)


def gauge(task: Task, state: State, weights: Array) -> stop.Gauge:
    known = sizes(task, state.iterate)  # a unit that is only a guess must not excuse anything
    known = known._replace(spacing=jnp.where(state.watch.probed, known.spacing, 0))
    point, watch = state.iterate.point, state.watch
    found = stop.gauge(point, weights, state.metric, known, watch.doubt, task.eps)
    return found._replace(far=found.far | (watch.concave & (found.ratio > _CANCELLED)))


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
    alone = (weights > 0.5) & (lengths**2 / 2 <= gauge.grain + gauge.excuse)
    proof = jnp.where(jnp.any(alone), alone.astype(weights.dtype), weights)
    return jnp.where(state.watch.routine, jnp.maximum(weights, least), proof)


def holds(task: Task, state: State) -> Array:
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
    valid = found.gain <= found.level * jnp.maximum(stop.Accuracy.of(task.eps).probe, loose)

    value = jnp.sum(weights * task.objective.magnitudes(iterate.fun) / iterate.scale)
    start = jnp.sum(weights * task.objective.magnitudes(iterate.start_fun) / iterate.scale)
    valid &= ~watch.coarse | (value <= jnp.minimum(10 * found.level, 1e-8 * start))
    pull = -dot(weights, iterate.gradients)
    if point.room is not None:
        valid &= jnp.all(watch.free | (point.steepest == 0))
        pull = jnp.where(point.room.blocks(0, pull), 0, pull)
    valid &= ~watch.borrowed | jnp.all(watch.probed | (pull == 0))
    # A gain may also be zero because it has underflowed, and its level with it.
    return valid & (((found.level > 0) & (found.level < jnp.inf)) | jnp.all(pull == 0))
