"""The loop that all methods share, cut into trials.

A trial asks for the values at one point. It asks for the Jacobian only if the values fell
enough, and goes on to an iteration only if the slopes are acceptable too. The start, every step of
a line search, a restart and each probe of a check are all trials. So the objective and the
subproblem appear once in the compiled program, and a batch never waits for its longest search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import proof, watch
from lscg_jax._descent.examine import Evaluation
from lscg_jax._descent.iteration import iterate
from lscg_jax._descent.line_search import Line, Trial, Wolfe
from lscg_jax._descent.metric import Dense, guess_scales
from lscg_jax._descent.states import (
    CHECK,
    PROBE,
    RESTART,
    SEARCH,
    START,
    State,
    Task,
    blank_state,
    is_running,
    spacing,
)
from lscg_jax._problem import task as tasks
from lscg_jax._runtime.arrays import (
    cond,
    dot,
    eps,
    nonzero,
    peak,
    row_sums,
    select,
    when,
)
from lscg_jax._runtime.seam import Answer

_STRIDE = 0.3


def begin_at(task: Task, fun: Array, rows: Array) -> State:
    """The state after the first trial, for a caller who has the values and the Jacobian."""
    finite, no = jnp.all(jnp.isfinite(fun)) & jnp.all(jnp.isfinite(rows)), jnp.array(False)
    state, _ = iterate(task, blank_state(task), Evaluation(task.x0, fun, rows, finite, no, no))
    return _check(task, state, task.x0, state.iterate.noise, rows) if task.auto else state


class Step(NamedTuple):
    """Where a trial is."""

    x: Array
    line: Line  # with the step size that leads there
    at_limit: Array  # a variable with an oblique axis has met its bound
    bent: Array  # the variables that a bound has held back


class Decrease(NamedTuple):
    """What the values alone tell of a trial."""

    rises: Array
    finite: Array
    low_enough: Array
    postponed: Array  # the values point to a better trial
    detour: Line | None  # the line with that trial next
    differentiate: Array


def next_step(task: Task, state: State) -> Step:
    """x + α·d, or a probe, or the iterate itself."""
    box, here, line, at_limit = task.objective.box, state.iterate, state.line, jnp.array(False)
    if task.cautious and isinstance(task.method.search, Wolfe):
        line = line._replace(step_size=jnp.minimum(line.step_size, _stride(task, state)))
    if box is not None and isinstance(state.metric, Dense):
        limit = state.metric.longest_step(box, here.point.x, here.step)
        at_limit = (state.phase == SEARCH) & (line.step_size >= limit)
        line = line._replace(step_size=jnp.where(at_limit, limit, line.step_size))
    x, bent = _place(task, state, line.step_size)
    return Step(x, line, at_limit, bent)


def judge_values(task: Task, state: State, step: Step, fun: Array) -> Decrease:
    """The condition of sufficient decrease, and whether the Jacobian is worth computing."""
    search, here, searching = task.method.search, state.iterate, state.phase == SEARCH
    rises = task.objective.mapped(fun - here.fun) / here.scale
    finite = jnp.all(jnp.isfinite(fun)) & jnp.all(jnp.isfinite(step.x))
    low_enough = finite & jnp.all(
        (rises <= search.allowed_rises(step.line) + here.noise)
        | (rises == 0) & ~(task.auto & jnp.any(step.bent))
    )
    postponed, detour = jnp.array(False), None
    if (better := search.detour(step.line, rises, here.noise)) is not None:
        postponed, detour = low_enough & searching & ~step.at_limit & better[0], better[1]
    differentiate = jnp.where(searching, low_enough & ~postponed, state.phase != RESTART)
    return Decrease(rises, finite, low_enough, postponed, detour, differentiate)


def conclude(task: Task, state: State, fun: Array, answer: Answer) -> State:
    """Either move to the point that was evaluated, or choose the next α."""
    objective, search, box = task.objective, task.method.search, task.objective.box
    here, searching, differentiate = (
        state.iterate,
        state.phase == SEARCH,
        answer.jacobian_query.exact,
    )
    x, line, at_limit, bent = step = next_step(task, state)._replace(x=answer.query.x)
    measured, finite, low_enough, postponed, detour, _ = judge_values(task, state, step, fun)
    allowed = search.allowed_rises(line)
    rows = cond(
        differentiate, lambda: _scaled(task, state, answer.jacobian), lambda: here.gradients
    )
    slopes = dot(rows, jnp.where(bent, 0, here.step))
    finite &= jnp.all(jnp.isfinite(slopes))  # an infinite entry times zero is NaN, too
    slopes = jnp.where(differentiate & finite, slopes, jnp.inf)
    # Where rounding hides the decrease, the slopes tell it (approximate Wolfe conditions).
    hidden = differentiate & (measured >= allowed - here.noise) & ~at_limit
    rises = jnp.where(hidden, line.step_size * (line.slopes + slopes) / 2, measured)
    low_enough &= jnp.all(rises <= allowed) | at_limit
    low_enough &= differentiate & finite

    # The curvature condition.
    too_short, too_long = search.judge_slope(line, jnp.max(slopes), jnp.any(bent))
    goals = objective.mapped(fun), objective.mapped(here.start_fun)
    diverges = searching & low_enough & tasks.diverges(x, here.start_size, *goals)
    settles = line.too_short.step_size == line.too_long.step_size
    fits = (low_enough & (at_limit | settles | (~too_short & ~too_long))) | diverges
    fits = jnp.where(searching, fits, state.phase != PROBE)

    metric, check = state.metric, state.check
    if task.cautious:
        guessed = guess_scales(x, objective.ordered(fun)[0], rows[0], metric.scales)
        first = (state.phase == START) & ~state.watch.measured
        metric = metric._replace(scales=jnp.where(first, guessed, metric.scales))
    if box is not None and isinstance(metric, Dense):
        metric = metric.uncouple(fits & at_limit & bent)
    found = Evaluation(x, fun, rows, finite, diverges, at_limit)
    counts = state.counts._replace(
        n_fun=state.counts.n_fun + 1, n_jac=state.counts.n_jac + differentiate.astype(jnp.int32)
    )
    state = state._replace(line=line, counts=counts, metric=None, check=None)

    def arrive() -> tuple[State, Array]:
        moved, accepted = iterate(task, state._replace(metric=metric), found)
        return moved._replace(metric=None), accepted

    state, accepted = cond(fits, arrive, lambda: (state, jnp.array(False)))
    if detour is not None:
        state = state._replace(line=select(postponed, detour, state.line))
    outcome = Trial(line.step_size, rises, slopes)
    state = cond(
        accepted | postponed | ~searching,
        lambda: state,
        lambda: _narrow(task, state, outcome, low_enough & too_short),
    )
    state = state._replace(metric=metric, check=check)
    return _check(task, state, x, measured, rows) if task.auto else state


def _stride(task: Task, state: State) -> Array:
    """The longest α to try next: a part of each variable's size at first, and then a few times
    the last. A long jump may land on a plateau, which the Wolfe conditions would accept."""
    here = state.iterate
    start = jnp.abs(jnp.asarray(here.start_x))
    size = jnp.where(start > task.eps**2, jnp.maximum(jnp.abs(here.point.x), start), jnp.inf)
    first = _STRIDE / nonzero(peak(here.step / size))
    fall = _STRIDE * jnp.abs(here.point.values[0] / state.line.slope)
    first = jnp.where(state.watch.measured | ~(fall > 0), first, jnp.minimum(first, fall))
    return jnp.maximum(first, 4 * state.line.too_short.step_size)


def _place(task: Task, state: State, step_size: Array) -> tuple[Array, Array]:
    """The trial's point, and which of its variables a bound has held back."""
    origin, box = state.iterate.point.x, task.objective.box
    move = step_size * state.iterate.step
    if state.check is not None:
        probe = state.check.probe
        move = jnp.where(state.phase == SEARCH, move, probe.length * probe.direction)
    stays = (state.phase == START) | (state.phase == RESTART)
    x = jnp.where(stays, origin, origin + move)
    if box is None:
        return x, jnp.array(False)
    reached = box.project(x)
    if task.auto:  # a step that was aimed at a bound must not end a rounding error short of it
        further = jnp.where(move == 0, origin, x + 4 * eps(x) * move)
        hits = box.blocks(further, state.iterate.step) & (state.iterate.step != 0)
        hits &= state.phase == SEARCH
        return jnp.where(hits, box.project(further), jnp.where(stays, x, reached)), hits
    return jnp.where(stays, x, reached), reached != x


def _scaled(task: Task, state: State, jacobian: Array) -> Array:
    jacobian, scale = task.objective.gradients(jacobian), state.iterate.scale
    if task.auto:
        # A gradient that underflows in the old scale would pass for zero. Such a step is too long.
        limits, total = jnp.finfo(scale.dtype), row_sums(jnp.abs(jacobian))
        least = float(limits.tiny / limits.eps)
        lost = (total / scale < least) & (total >= least) & (state.phase == SEARCH)
        scale = jnp.where(lost, 0, scale)
    return jacobian / scale[:, None]


def _narrow(task: Task, state: State, outcome: Trial, too_short: Array) -> State:
    """Put a rejected trial in the bracket, and choose the next."""
    before = state.line
    short = select(too_short, outcome, before.too_short)
    long = select(too_short, before.too_long, outcome)
    line = before._replace(too_short=short, too_long=long, trials=before.trials + 1)
    line = line._replace(step_size=task.method.search.next_step_size(line, before))

    width = long.step_size - (1 + 2 * task.eps) * short.step_size
    resolved = width * jnp.abs(state.iterate.step) > spacing(task, state.iterate)
    failed = ~jnp.any(resolved) | ~(line.step_size < jnp.inf)
    if task.auto:  # a step that is too short still beats none
        gains = jnp.any(short.rises < -10 * state.iterate.noise) & (long.step_size < jnp.inf)
        settle = failed & gains & (before.too_short.step_size < before.too_long.step_size)
        last = line._replace(step_size=short.step_size, too_long=short)
        line, failed = select(settle, last, line), failed & ~settle
    return watch.after_search(task, state._replace(line=line), failed)


def _check(task: Task, state: State, x: Array, rises: Array, rows: Array) -> State:
    """Advance the check if one is under way. Only the parts that it changes go through the loop."""

    def advance(parts: dict[str, object]) -> dict[str, object]:
        checked = proof.check(task, state._replace(**parts), x, rises, rows)  # type: ignore[arg-type]
        return {name: getattr(checked, name) for name in parts}

    parts = {name: getattr(state, name) for name in ("metric", "check", "watch", "phase")}
    under_way = is_running(state) & ((state.phase == CHECK) | (state.phase == PROBE))
    return state._replace(**when(under_way, advance, parts))
