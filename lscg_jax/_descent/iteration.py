"""The iteration that all methods share, cut into trials.

A trial evaluates the objectives at one point. It computes the Jacobian only if the values fell
enough, and solves the subproblem only if the slopes are acceptable too. The start, every step of a
line search and a restart are all trials, so the objective and the subproblem each appear once in
the compiled program, and a batch never waits for its longest line search.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._descent import scaling
from lscg_jax._descent.examine import Evaluation, examine
from lscg_jax._descent.line_search import Trial
from lscg_jax._descent.point import Move
from lscg_jax._descent.state import (
    MAX_STRIKES,
    RESTART,
    SEARCH,
    START,
    Iterate,
    State,
    Task,
    is_running,
)
from lscg_jax._runtime.arrays import cond, dot, nonzero, norm, row_sums, select, while_loop
from lscg_jax.result import History, Status


def step(task: Task, state: State) -> State:
    """One iteration: trials until one is accepted and any restart is done, or the solve stops."""
    return while_loop(
        lambda now: is_running(now) & ((now.n_iter == state.n_iter) | (now.phase != SEARCH)),
        lambda now: trial(task, now),
        state,
    )


def trial(task: Task, state: State) -> State:
    """Evaluate x + α·d, and either move there or choose the next α."""
    objective, search = task.objective, task.options.method.search
    iterate, line, searching = state.iterate, state.line, state.phase == SEARCH
    unbent = iterate.point.x + line.step_size * iterate.direction
    x = jnp.where(state.phase == START, iterate.point.x, objective.project(unbent))
    fun, aux = objective.evaluate(x)

    # Sufficient decrease.
    rises = objective.mapped(fun - iterate.fun) / iterate.scale
    allowed = search.allowed_rises(line)
    finite = jnp.all(jnp.isfinite(fun)) & jnp.all(jnp.isfinite(x))
    low_enough = finite & jnp.all((rises <= allowed + iterate.noise) | (rises == 0))
    detour = search.detour(line, rises, iterate.noise)
    postponed = jnp.array(False) if detour is None else low_enough & searching & detour[0]
    differentiate = (low_enough & ~postponed) | ~searching
    rows = cond(
        differentiate,
        lambda: _scaled_jacobian(task, state, x),
        lambda: iterate.point.jacobian,
    )
    bent = jnp.array(False) if objective.box is None else x != unbent
    slopes = dot(rows, jnp.where(bent, 0, iterate.direction))
    finite &= jnp.all(jnp.isfinite(slopes))  # an infinite entry times zero is NaN, too
    slopes = jnp.where(differentiate & finite, slopes, jnp.inf)
    # Where rounding hides the decrease, the slopes tell it (approximate Wolfe conditions).
    hidden = differentiate & (rises >= allowed - iterate.noise)
    rises = jnp.where(hidden, line.step_size * (line.slopes + slopes) / 2, rises)
    low_enough &= differentiate & finite & jnp.all(rises <= allowed)

    # The curvature condition.
    too_short, too_long = search.judge_slope(line, jnp.max(slopes), jnp.any(bent))
    diverges = searching & low_enough & _diverges(task, iterate, x, fun)
    fits = (low_enough & ~too_short & ~too_long) | diverges | ~searching

    state = state._replace(
        n_fun=state.n_fun + 1, n_jac=state.n_jac + differentiate.astype(jnp.int32)
    )
    history, state = state.history, state._replace(history=None)
    found = Evaluation(x, fun, aux, rows, finite, diverges)
    state, accepted = cond(
        fits, lambda: arrive(task, state, found), lambda: (state, jnp.array(False))
    )
    outcome = Trial(line.step_size, rises, slopes)
    if detour is not None:
        state = state._replace(line=select(postponed, detour[1], state.line))
    state = cond(
        accepted | postponed,
        lambda: state,
        lambda: _narrow(task, state, outcome, low_enough & too_short),
    )
    return _record(state, history)


def _scaled_jacobian(task: Task, state: State, x: Array) -> Array:
    jacobian = task.objective.jacobian(x)
    rows = jacobian / state.iterate.scale[:, None]
    if task.options.scaling != "auto":
        return rows
    # A gradient that underflows in the old scale would pass for zero. Such a step is too long.
    limits = jnp.finfo(x.dtype)
    least = float(limits.tiny / limits.eps)
    lost = (row_sums(jnp.abs(rows)) < least) & (row_sums(jnp.abs(jacobian)) >= least)
    return jnp.where(lost[:, None] & (state.phase == SEARCH), jnp.inf, rows)


def arrive(task: Task, state: State, found: Evaluation) -> tuple[State, Array]:
    """Solve the subproblem at a trial, turn to the next direction, and begin its search.

    The trial is turned down if that direction lacks sufficient descent and the search insists.
    """
    method, old = task.options.method, state.iterate
    starting, searching = state.phase == START, state.phase == SEARCH
    new, rescale, certain = examine(task, state, found)

    previous = old.point._replace(jacobian=old.point.jacobian * rescale[:, None])
    box = task.objective.box
    move = Move(new.point, previous, old.direction, state.line.step_size, ~searching, rescale, box)
    turn = method.rule(move, old.memory)  # (9)
    guess = jnp.ones_like(new.theta)
    if task.options.scaling != "auto":
        guess = jnp.maximum(guess, 1 / nonzero(norm(new.point.steepest)))
    line = method.search.begin(move, turn.direction, guess, state.line.memory)
    new = new._replace(direction=turn.direction, beta=turn.beta, memory=turn.memory)

    critical = jnp.abs(new.theta) <= task.tolerance
    good = turn.sufficient | critical | ~method.search.insists(state.line)
    accepted = (good & jnp.isfinite(new.theta)) | found.diverges | ~searching

    # A step at the level of rounding, or a direction that does not descend, is a strike.
    eps = task.objective.program.eps
    tiny = searching & jnp.all(jnp.abs(move.displacement) <= 2 * eps * _units(task, new))
    stalled = tiny | ~(line.slope < 0) | ~(line.step_size < jnp.inf)
    fell = jnp.any(task.objective.mapped(new.fun - old.fun) / old.scale < -10 * old.noise)
    strikes = jnp.where(fell, 0, state.strikes) + stalled.astype(jnp.int32)
    restart = stalled | (critical & ~certain)

    n_iter = state.n_iter + searching.astype(jnp.int32)
    max_iter = task.options.max_iter if task.max_iter is None else task.max_iter
    out_of_steps = (n_iter >= max_iter) & ~restart
    status = jnp.where(out_of_steps, int(Status.MAX_ITER), state.status)
    status = jnp.where(~searching & (strikes >= MAX_STRIKES), _failure(task, new), status)
    status = jnp.where(critical & certain, int(Status.CONVERGED), status)
    status = jnp.where(found.diverges, int(Status.UNBOUNDED), status)
    valid = found.finite & jnp.isfinite(new.theta)
    if box is not None:
        valid &= jnp.all(box.lower <= box.upper)
    status = jnp.where(starting & ~valid, int(Status.NON_FINITE), status)

    state = state._replace(n_subproblem=state.n_subproblem + 1 + method.rule.subproblems)
    moved = state._replace(iterate=new, line=line, status=status, strikes=strikes, n_iter=n_iter)
    moved = _next_phase(task, moved, restart)
    return select(accepted, moved, state), accepted


def _narrow(task: Task, state: State, outcome: Trial, too_short: Array) -> State:
    """Put a rejected trial in the bracket, and restart if no room is left in it."""
    iterate, before = state.iterate, state.line
    short = select(too_short, outcome, before.too_short)
    long = select(too_short, before.too_long, outcome)
    line = before._replace(too_short=short, too_long=long, trials=before.trials + 1)
    line = line._replace(step_size=task.options.method.search.next_step_size(line, before))

    eps = task.objective.program.eps
    width = long.step_size - (1 + 2 * eps) * short.step_size
    resolved = width * jnp.abs(iterate.direction) > eps * _units(task, iterate)
    failed = ~jnp.any(resolved) | ~(line.step_size < jnp.inf)
    # Values that jump across so narrow a bracket are noisier than their size suggests. The slack
    # that this buys never exceeds the decrease since the start.
    jump = 4 * jnp.abs(long.rises - short.rises) * iterate.scale
    usable = failed & (jump <= task.objective.mapped(iterate.start_fun - iterate.fun))
    state = state._replace(
        line=line,
        strikes=state.strikes + failed.astype(jnp.int32),
        roughness=jnp.where(usable, jnp.maximum(jump, state.roughness), state.roughness),
    )
    return _next_phase(task, state, failed)


def _next_phase(task: Task, state: State, restart: Array) -> State:
    """A restart evaluates the iterate again or, under "auto", a probe next to it."""
    iterate, probe = state.iterate, 0.0
    if task.options.scaling == "auto":
        probe = scaling.Accuracy.of(task.objective.program.eps).probe
        aside = scaling.probe_direction(iterate.direction, _units(task, iterate))
        direction = jnp.where(restart, aside, iterate.direction)
        state = state._replace(iterate=iterate._replace(direction=direction))
    line = state.line._replace(step_size=jnp.where(restart, probe, state.line.step_size))
    return state._replace(line=line, phase=jnp.where(restart, RESTART, SEARCH).astype(jnp.int32))


def _units(task: Task, iterate: Iterate) -> Array:
    return scaling.units(iterate.point.x, iterate.floor, task.objective.box)


def _diverges(task: Task, iterate: Iterate, x: Array, fun: Array) -> Array:
    """Whether x has left the start's scale far behind, or a value is about to overflow."""
    limits = jnp.finfo(x.dtype)
    far = jnp.any(jnp.abs(x) * float(limits.eps) ** 2 > jnp.maximum(iterate.start_size, 1))
    depths = task.objective.mapped(fun) - jnp.minimum(task.objective.mapped(iterate.start_fun), 0)
    return far | jnp.any(depths < -(float(limits.max) ** 0.9))


def _failure(task: Task, iterate: Iterate) -> Array:
    """Rounding is to blame only if the point is nearly critical."""
    near = scaling.paper_tolerance(task.objective.program.eps)
    rounding = jnp.abs(iterate.theta) <= near * jnp.maximum(1, jnp.abs(iterate.start_theta))
    status = jnp.where(rounding, int(Status.PRECISION_LIMIT), int(Status.LINE_SEARCH_FAILED))
    return status.astype(jnp.int32)


def _record(state: State, history: History | None) -> State:
    if history is None:
        return state
    it = state.iterate
    row = History(it.point.x, it.fun, it.theta, it.step_size, it.beta)
    history = jax.tree.map(
        lambda rows, value: lax.dynamic_update_index_in_dim(rows, value, state.n_iter, 0),
        history,
        row,
    )
    return state._replace(history=history)
