"""Solving across kinks.

A solve first runs on the exact functions. If it ends or crawls next to a kink, it goes on with the
kinks rounded off, over a width that shrinks until the values are all but exact. The *gap* is what
rounding them adds to the weighted sum of the rows. The exact function is evaluated at every trial
all the same: it gives the reported values, and has the last word on a success.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import limits, scaling
from lscg_jax._descent.state import (
    SEARCH,
    START,
    SURVEY,
    State,
    Survey,
    Task,
    blank_state,
    has,
    is_running,
)
from lscg_jax._runtime.arrays import peak, select, when
from lscg_jax._runtime.seam import Query
from lscg_jax.result import Status

_FIRST_GAP = 1e-2  # of the values
_SHRINK = 20
_MAX_WIDTHS = 40
_BISECTIONS = 11
_JAMMED = 2  # such steps in a row
# A survey's looks: on the way back to the start, at width zero, the bisections, and a narrow one.
# Once the kinks are rounded, only the first is needed.
_BACK, _ZERO, _NARROW = 0, 1, _BISECTIONS + 2


def review(task: Task, state: State, stepped: Array) -> State:
    """Begin a survey if the solve has stopped, or has been at this width for long."""
    regime = state.regime
    slow = state.counts.n_iter >= regime.since + min(40 + 10 * task.x0.size, 400)
    if task.objective.constrained:  # a kink in a limit shows as steps that do little for it
        jammed = (regime.trouble == _JAMMED) & (regime.width == 0)
        slow |= jammed & ~regime.restoring & (state.counts.n_iter > regime.since)
    due = ~is_running(state) | (slow & (state.phase == SEARCH))
    zero, reach = jnp.zeros_like(regime.width), 0.3 * float(jnp.finfo(task.x0.dtype).maxexp)
    looks, no = jnp.zeros_like(state.phase), jnp.array(False)
    survey = Survey(
        state.phase, state.status, stepped, looks, zero, zero - reach, zero + reach, zero, zero, no
    )
    return state._replace(
        regime=regime._replace(survey=survey),
        phase=jnp.where(due, SURVEY, state.phase),
        status=jnp.where(due, int(Status.RUNNING), state.status),
    )


def next_look(task: Task, state: State) -> Query:
    iterate, survey, objective = state.iterate, state.regime.survey, task.objective
    x = iterate.point.x
    # No further back than the size of x: beside that of a far start, any value would pass for zero.
    back = objective.project(task.x0) - x
    back /= jnp.maximum(peak(back / scaling.units(x, iterate.floor, objective.box)), 1)
    exponent = jnp.where(survey.looks == _NARROW, survey.low - 3, (survey.low + survey.high) / 2)
    width = jnp.where(survey.looks <= _ZERO, 0, jnp.exp2(exponent))
    place = jnp.where(survey.looks == _BACK, objective.project(x + back), x)
    return Query(place, jnp.array(False), jnp.array(True), width)


def take_look(task: Task, state: State, fun: Array) -> State:
    """Bisect for the width whose gap is the wanted share of the values."""
    now, weights, exact = state.regime.survey, _weights(state), state.iterate.reported
    gap, middle = _gap(task, weights, fun, exact), (now.low + now.high) / 2
    size = _size(task, weights, exact) + now.floor
    least = float(jnp.finfo(fun.dtype).tiny) ** 0.3 * jnp.sum(weights)
    floor = least + 1e-3 * jnp.nan_to_num(_size(task, weights, fun), posinf=0)

    fits = gap <= _share(task, now) * size
    after = select(fits, now._replace(low=middle, gap=gap), now._replace(high=middle))
    after = select(now.looks == _NARROW, now._replace(narrow_gap=gap), after)
    after = select(now.looks == _ZERO, now._replace(agrees=gap <= _tolerance(task) * size), after)
    after = select(now.looks == _BACK, now._replace(floor=floor), after)
    state = state._replace(regime=state.regime._replace(survey=after._replace(looks=now.looks + 1)))
    over = (now.looks == _NARROW) | (state.regime.width > 0)
    return when(over, lambda state: _next_width(task, state), state)


def _tolerance(task: Task) -> float:
    """The gap that a success may have, as a share of the values."""
    return 1e-7 if task.eps < 1e-10 else 1e-4


def _share(task: Task, survey: Survey) -> Array:
    converged = survey.status == int(Status.CONVERGED)
    return jnp.where(converged, _tolerance(task) / 2, _FIRST_GAP).astype(survey.gap.dtype)


def _weights(state: State) -> Array:
    weights = state.iterate.point.weights / state.iterate.scale
    return jnp.where(jnp.all(jnp.isfinite(weights)), weights, 1)


def _gap(task: Task, weights: Array, fun: Array, other: Array) -> Array:
    return jnp.sum(weights * jnp.abs(task.objective.mapped(fun - other)))


def _size(task: Task, weights: Array, fun: Array) -> Array:
    return jnp.sum(weights * task.objective.magnitudes(fun))


def _next_width(task: Task, state: State) -> State:
    """Go on at a smaller width, or at the same one, or finish with the exact values."""
    iterate, regime, survey = state.iterate, state.regime, state.regime.survey
    state = state._replace(phase=survey.phase, status=survey.status)
    weights, exact = _weights(state), iterate._replace(fun=iterate.reported)
    converged, sharp = has(state, Status.CONVERGED), regime.width == 0
    size, floor = _size(task, weights, iterate.fun), survey.floor

    # On a kink the gap shrinks in proportion to the width. Beside one it vanishes much sooner.
    on_kink = survey.narrow_gap > survey.gap / 40
    on_kink &= survey.gap > _share(task, survey) * (size + floor) / 1e3
    on_kink = survey.agrees & (on_kink | has(state, Status.NON_FINITE))
    gap = _gap(task, weights, iterate.fun, exact.fun)
    allowed = _tolerance(task) * jnp.where(size < 10 * gap, size + floor, size)
    proved = gap <= allowed
    if task.objective.constrained:
        proved &= ~converged | regime.restoring | limits.feasible(task, exact, leniency=1)
    # A slow solve stays at its width for as long as it gains more there than the width costs.
    gaining = is_running(state) & (_gap(task, weights, iterate.fun, regime.mark) > gap)
    goes_on = jnp.where(sharp, on_kink, ~proved & ~gaining) & (regime.widths < _MAX_WIDTHS)
    goes_on &= ~has(state, Status.MAX_ITER, Status.UNBOUNDED) & jnp.all(jnp.isfinite(iterate.fun))
    narrower = regime.width / jnp.where(
        gap > allowed, jnp.minimum(2 * gap / allowed, _SHRINK), _SHRINK
    )

    state = state._replace(regime=regime._replace(since=state.counts.n_iter, mark=iterate.fun))
    as_it_is = state._replace(
        iterate=select(is_running(state), iterate, exact),
        status=jnp.where(converged & ~sharp & ~proved, int(Status.PRECISION_LIMIT), state.status),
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
    # What was measured across the sharp kinks is worthless, and may be NaN.
    blank = blank_state(task)
    watch, metric, line, step = select(
        regime.width == 0, *((s.watch, s.metric, s.line, s.iterate.step) for s in (blank, state))
    )
    last_width = jnp.where(solved, regime.width, 0)
    return state._replace(
        iterate=iterate._replace(point=iterate.point._replace(x=ahead), step=step),
        regime=regime._replace(
            width=width, widths=regime.widths + 1, last_width=last_width, last_x=x
        ),
        watch=watch,
        metric=metric,
        line=line,
        phase=jnp.full_like(state.phase, START),
        status=jnp.full_like(state.status, int(Status.RUNNING)),
    )
