"""The outer loop of a solve with kinks or constraints. Any other solve compiles none of it.

**Kinks.** A solve first runs on the exact functions. If it ends or crawls next to a kink, it goes on
with the kinks rounded off, over a width that shrinks until the values are all but exact.

**Constraints.** Where the steps stop reducing the violation, the goals are set aside and the largest
violation is minimized. A minimum of that above zero is the proof behind INFEASIBLE.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import limits
from lscg_jax._descent.state import SEARCH, START, State, Task, blank_state, is_running
from lscg_jax._descent.trial import trial
from lscg_jax._runtime.arrays import select, when, while_loop
from lscg_jax.result import Status

_FIRST_GAP = 1e-2  # what rounding the kinks adds to the values at first, relatively
_SHRINK = 20
_MAX_WIDTHS = 40
_BISECTIONS = 11
_MAX_TROUBLE = 5  # steps that do little for the violation
_MAX_RESTORATIONS = 8
_RESTORED = 0.03  # of the least violation so far


def advance(task: Task, state: State) -> State:
    """A trial, and a change of regime if one is due."""
    if state.regime is None:
        return trial(task, state)
    inner, before = in_regime(task, state), state.counts.n_iter
    state = trial(inner, state)
    if task.objective.width is not None:
        regime = state.regime
        slow = state.counts.n_iter >= regime.since + 40 + 10 * task.x0.size
        due = ~is_running(state) | (slow & (state.phase == SEARCH))
        state = when(due, lambda state: _after_width(inner, state), state)
    if task.objective.constrained:
        state = _watch_violation(inner, state, state.counts.n_iter > before)
    return state


def step(task: Task, state: State, steps: int = 1) -> State:
    """Trials, until so many are accepted and a search is about to begin, or the solve stops."""
    goal = state.counts.n_iter + steps
    return while_loop(
        lambda now: is_running(now) & ((now.counts.n_iter < goal) | (now.phase != SEARCH)),
        lambda now: advance(task, now),
        state,
    )


def in_regime(task: Task, state: State) -> Task:
    objective, regime = task.objective, state.regime
    if objective.width is not None:
        objective = dataclasses.replace(objective, width=regime.width)
    if objective.constrained:
        objective = dataclasses.replace(objective, restoring=regime.restoring)
    return dataclasses.replace(task, objective=objective)


def _is(state: State, *statuses: Status) -> Array:
    return jnp.any(jnp.stack([state.status == int(status) for status in statuses]))


def _stuck(state: State) -> Array:
    return _is(state, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


class _Survey(NamedTuple):
    count: Array
    exact: tuple[Array, Any]
    low: Array  # exponents of two, between which the wanted width lies
    high: Array
    gap: Array  # at `low`
    narrow_gap: Array  # at an eighth of that width


def _after_width(task: Task, state: State) -> State:
    """Go on at the next width, or finish with the exact values."""
    objective, iterate, regime = task.objective, state.iterate, state.regime
    tolerance, x = 1e-7 if task.eps < 1e-10 else 1e-4, iterate.point.x
    weights = iterate.point.weights / iterate.scale
    weights = jnp.where(jnp.all(jnp.isfinite(weights)), weights, 1)
    converged, plain = _is(state, Status.CONVERGED), regime.width == 0

    def size_of(fun: Array) -> Array:
        return jnp.sum(weights * objective.magnitudes(fun))

    def gap_of(fun: Array, exact: Array) -> Array:
        return jnp.sum(weights * jnp.abs(objective.mapped(fun - exact)))

    # A value that is zero on the kink is measured against the value where rounding began.
    start_fun = jnp.where(plain, iterate.start_fun, regime.start_fun)
    floor = 1e-3 * size_of(start_fun) + float(jnp.finfo(x.dtype).tiny) ** 0.3 * jnp.sum(weights)
    wanted = jnp.where(converged, tolerance / 2, _FIRST_GAP) * (size_of(iterate.fun) + floor)

    def look(now: _Survey) -> _Survey:
        """First the exact values. Then the width that gives the wanted gap, and an eighth of it."""
        middle, last = (now.low + now.high) / 2, now.count > _BISECTIONS
        width = jnp.where(now.count == 0, 0, jnp.exp2(jnp.where(last, now.low - 3, middle)))
        found = dataclasses.replace(objective, width=width).evaluate(x)
        gap = gap_of(found[0], now.exact[0])
        inside = select(gap <= wanted, now._replace(low=middle, gap=gap), now._replace(high=middle))
        later = select(last, now._replace(narrow_gap=gap), inside)
        return select(now.count == 0, now._replace(exact=found), later)._replace(count=now.count + 1)

    zero, reach = jnp.zeros_like(wanted), 0.3 * float(jnp.finfo(x.dtype).maxexp)
    blank = _Survey(jnp.int32(0), (iterate.fun, iterate.aux), zero - reach, zero + reach, zero, zero)
    looks = jnp.where(plain, _BISECTIONS + 2, 1)
    survey = while_loop(lambda now: now.count < looks, look, blank)

    # On a kink the gap shrinks in proportion to the width. Beside one it vanishes much sooner.
    on_kink = (survey.narrow_gap > survey.gap / 40) & (survey.gap > wanted / 1e3)
    gap, size = gap_of(iterate.fun, survey.exact[0]), size_of(iterate.fun)
    allowed = tolerance * jnp.where(size < 10 * gap, size + floor, size)
    may_go_on = ~_is(state, Status.MAX_ITER, Status.UNBOUNDED) & jnp.all(jnp.isfinite(iterate.fun))
    goes_on = may_go_on & jnp.where(plain, on_kink, gap > allowed) & (regime.widths < _MAX_WIDTHS)
    shrink = jnp.clip(2 * gap / allowed, 2, _SHRINK)
    width = jnp.where(plain, jnp.exp2(survey.low), regime.width / shrink)

    # The solution moves in proportion to the width, too.
    solved = ~plain & converged
    way = (regime.width - width) / jnp.where(regime.last_width > 0, regime.last_width - regime.width, 1)
    ahead = objective.project(x + way * (x - regime.last_x))
    x = jnp.where(goes_on & solved & (regime.last_width > 0), ahead, x)
    following = regime._replace(
        width=width,
        widths=regime.widths + 1,
        last_width=jnp.where(solved, regime.width, 0),
        last_x=iterate.point.x,
        start_fun=start_fun,
    )
    regime = select(goes_on, following, regime)._replace(since=state.counts.n_iter)
    fun, aux = select(goes_on | is_running(state), (iterate.fun, iterate.aux), survey.exact)
    unproved = converged & ~plain & (gap > allowed)
    status = jnp.where(unproved, int(Status.PRECISION_LIMIT), state.status)
    return state._replace(
        iterate=iterate._replace(point=iterate.point._replace(x=x), fun=fun, aux=aux),
        regime=regime,
        phase=jnp.where(goes_on, START, state.phase),
        status=jnp.where(goes_on, int(Status.RUNNING), status),
        counts=state.counts._replace(n_fun=state.counts.n_fun + looks),
    )


def _watch_violation(task: Task, state: State, stepped: Array) -> State:
    """Begin or end a restoration, if it is time."""
    iterate, regime, point = state.iterate, state.regime, state.iterate.point
    violation, running = task.objective.violation(iterate.fun), is_running(state)
    converged, evaluated = _is(state, Status.CONVERGED), state.phase != START
    met = limits.feasible(task, iterate, ~running) | (converged & ~regime.restoring)

    now = point.violation(jnp.zeros_like(point.values))
    contradictory = point.violation(point.slopes(point.steepest)) > now / 2
    poor = (contradictory | (iterate.step_size < 0.02)) & ~limits.feasible(task, iterate, True)
    trouble = jnp.where(stepped, jnp.where(poor, regime.trouble + 1, 0), regime.trouble)
    failing = _stuck(state) | _is(state, Status.UNBOUNDED) | (running & (trouble >= _MAX_TROUBLE))
    begins = ~regime.restoring & ~met & failing & (regime.restorations < _MAX_RESTORATIONS)
    better = met | (violation < _RESTORED * regime.least)
    ends = regime.restoring & better & ~_is(state, Status.MAX_ITER, Status.NON_FINITE)

    hopeless = regime.restoring & _is(state, Status.CONVERGED, Status.PRECISION_LIMIT)
    state = state._replace(
        status=jnp.where(hopeless, int(Status.INFEASIBLE), state.status),
        regime=regime._replace(trouble=trouble),
    )

    def switch(state: State) -> State:
        """Nothing that was learnt in the one regime holds in the other."""
        following = regime._replace(
            restoring=begins,
            trouble=0 * trouble,
            restorations=regime.restorations + begins.astype(jnp.int32),
            least=jnp.where(begins, jnp.minimum(violation, regime.least), regime.least),
        )
        fresh = blank_state(dataclasses.replace(task, x0=point.x))
        kept = fresh.iterate._replace(
            fun=iterate.fun, aux=iterate.aux, start_size=iterate.start_size
        )
        return fresh._replace(
            iterate=kept, regime=following, counts=state.counts, history=state.history
        )

    return when((begins | ends) & evaluated, switch, state)
