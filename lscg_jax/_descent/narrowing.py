"""Solving across kinks.

A solve first runs on the exact functions. If it ends or crawls next to a kink, it goes on with the
kinks rounded off, over a width that shrinks until the values are all but exact. The *gap* is what
rounding them adds to the weighted sum of the rows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import scaling
from lscg_jax._descent.state import SEARCH, START, State, Task, blank_state, has, is_running
from lscg_jax._runtime.arrays import peak, select, when, while_loop
from lscg_jax.result import Status

_FIRST_GAP = 1e-2  # of the values
_SHRINK = 20
_MAX_WIDTHS = 40
_BISECTIONS = 11
_JAMMED = 2  # such steps in a row


def review(task: Task, state: State) -> State:
    """Change the width if the solve has stopped, or has been at this one for long."""
    slow = state.counts.n_iter >= state.regime.since + min(40 + 10 * task.x0.size, 400)
    if task.objective.constrained:  # a kink in a limit shows as steps that do little for it
        jammed = (state.regime.trouble == _JAMMED) & (state.regime.width == 0)
        slow |= jammed & ~state.regime.restoring & (state.counts.n_iter > state.regime.since)
    due = ~is_running(state) | (slow & (state.phase == SEARCH))
    return when(due, lambda state: _next_width(task, state), state)


class _Survey(NamedTuple):
    looks: Array
    exact: tuple[Array, Any]  # the values and the auxiliary output
    floor: Array  # what a value that is zero on the kink is measured against
    low: Array  # exponents of two, between which the wanted width lies
    high: Array
    gap: Array  # at `low`
    narrow_gap: Array  # at an eighth of that width


def _gap(task: Task, weights: Array, fun: Array, other: Array) -> Array:
    return jnp.sum(weights * jnp.abs(task.objective.mapped(fun - other)))


def _size(task: Task, weights: Array, fun: Array) -> Array:
    return jnp.sum(weights * task.objective.magnitudes(fun))


def _survey(task: Task, state: State, weights: Array, share: Array, looks: Array) -> _Survey:
    """The exact values, here and on the way back to the start. With more looks, the width whose
    gap is this share of the values, by bisection."""
    iterate, x, objective = state.iterate, state.iterate.point.x, task.objective
    size = _size(task, weights, iterate.fun)
    least = float(jnp.finfo(x.dtype).tiny) ** 0.3 * jnp.sum(weights)
    # No further back than the size of x: beside that of a far start, any value would pass for zero.
    back = objective.project(task.x0) - x
    back /= jnp.maximum(peak(back / scaling.units(x, iterate.floor, objective.box)), 1)

    def look(now: _Survey) -> _Survey:
        middle, last = (now.low + now.high) / 2, now.looks > _BISECTIONS + 1
        width = jnp.where(now.looks < 2, 0, jnp.exp2(jnp.where(last, now.low - 3, middle)))
        place = jnp.where(now.looks == 1, objective.project(x + back), x)
        found = dataclasses.replace(objective, width=width).evaluate(place)
        gap = _gap(task, weights, found[0], now.exact[0])
        floor = least + 1e-3 * jnp.nan_to_num(_size(task, weights, found[0]), posinf=0)
        fits = gap <= share * (size + now.floor)
        after = select(fits, now._replace(low=middle, gap=gap), now._replace(high=middle))
        after = select(last, now._replace(narrow_gap=gap), after)
        after = select(now.looks == 1, now._replace(floor=floor), after)
        return select(now.looks == 0, now._replace(exact=found), after)._replace(
            looks=now.looks + 1
        )

    zero, reach = jnp.zeros_like(size), 0.3 * float(jnp.finfo(x.dtype).maxexp)
    exact = iterate.fun, iterate.aux
    start = _Survey(0 * looks, exact, zero, zero - reach, zero + reach, zero, zero)
    return while_loop(lambda now: now.looks < looks, look, start)


def _next_width(task: Task, state: State) -> State:
    """Go on at a smaller width, or at the same one, or finish with the exact values."""
    iterate, regime = state.iterate, state.regime
    tolerance = 1e-7 if task.eps < 1e-10 else 1e-4
    weights = iterate.point.weights / iterate.scale
    weights = jnp.where(jnp.all(jnp.isfinite(weights)), weights, 1)
    converged, sharp = has(state, Status.CONVERGED), regime.width == 0

    share = jnp.where(converged, tolerance / 2, _FIRST_GAP).astype(weights.dtype)
    looks = jnp.where(sharp, _BISECTIONS + 3, 2).astype(jnp.int32)
    survey = _survey(task, state, weights, share, looks)
    size, floor = _size(task, weights, iterate.fun), survey.floor

    # On a kink the gap shrinks in proportion to the width. Beside one it vanishes much sooner.
    on_kink = (survey.narrow_gap > survey.gap / 40) & (survey.gap > share * (size + floor) / 1e3)
    gap = _gap(task, weights, iterate.fun, survey.exact[0])
    allowed = tolerance * jnp.where(size < 10 * gap, size + floor, size)
    # A slow solve stays at its width for as long as it gains more there than the width costs.
    gaining = is_running(state) & (_gap(task, weights, iterate.fun, regime.mark) > gap)
    goes_on = jnp.where(sharp, on_kink, (gap > allowed) & ~gaining) & (regime.widths < _MAX_WIDTHS)
    goes_on &= ~has(state, Status.MAX_ITER, Status.UNBOUNDED) & jnp.all(jnp.isfinite(iterate.fun))
    narrower = regime.width / jnp.clip(2 * gap / allowed, 2, _SHRINK)

    state = state._replace(
        regime=regime._replace(since=state.counts.n_iter, mark=iterate.fun),
        counts=state.counts._replace(n_fun=state.counts.n_fun + looks),
    )
    fun, aux = select(is_running(state), (iterate.fun, iterate.aux), survey.exact)
    unproved = converged & ~sharp & (gap > allowed)
    as_it_is = state._replace(
        iterate=iterate._replace(fun=fun, aux=aux),
        status=jnp.where(unproved, int(Status.PRECISION_LIMIT), state.status),
    )
    following = _at_width(task, state, jnp.where(sharp, jnp.exp2(survey.low), narrower))
    return select(goes_on, following, as_it_is)


def _at_width(task: Task, state: State, width: Array) -> State:
    iterate, regime, x = state.iterate, state.regime, state.iterate.point.x
    # The solution moves in proportion to the width, so the last two predict the next.
    solved = has(state, Status.CONVERGED) & (regime.width > 0)
    known = solved & (regime.last_width > 0)
    way = (regime.width - width) / jnp.where(known, regime.last_width - regime.width, 1)
    ahead = jnp.where(known, task.objective.project(x + way * (x - regime.last_x)), x)
    # What was measured across the sharp kinks is worthless.
    blank = blank_state(task)
    watch, metric = select(
        regime.width == 0, (blank.watch, blank.metric), (state.watch, state.metric)
    )
    last_width = jnp.where(solved, regime.width, 0)
    return state._replace(
        iterate=iterate._replace(point=iterate.point._replace(x=ahead)),
        regime=regime._replace(
            width=width, widths=regime.widths + 1, last_width=last_width, last_x=x
        ),
        watch=watch,
        metric=metric,
        phase=jnp.full_like(state.phase, START),
        status=jnp.full_like(state.status, int(Status.RUNNING)),
    )
