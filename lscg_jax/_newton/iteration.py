"""Algorithm A: from an iterate's derivatives to its direction, and from a trial to the next."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import barrier, ending, kinks, linear, restoration, search, start, step, stop
from lscg_jax._newton.program import Program, excesses, nears_a_far_side, of_rows, residuals
from lscg_jax._newton.state import (
    CORRECTION,
    DERIVE,
    LAST_STEP,
    NEGATIVE_CURVATURE,
    OPTIMIZE,
    SEARCH,
    SOLVE,
    STEP,
    Iterate,
    Matrices,
    State,
    stopped,
    with_progress,
)
from lscg_jax._problem.functions import met_share
from lscg_jax._problem.task import Task, diverges
from lscg_jax._runtime.arrays import first_case, nonzero
from lscg_jax._runtime.seam import Values
from lscg_jax.result import Status

_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-8, 1e-14, 1e12  # δ_w⁰, δ_w^min, δ_w^max, section 3.1
_FIRST_GROWTH, _GROWTH, _DECAY = 100, 5, 1 / 3  # κ̄_w⁺, κ_w⁺, κ_w⁻
_MOST_CORRECTIONS = 2  # p^max, section 2.4
_SHORTEST = 1e-7  # step size
_ACCEPTABLE_ITERATIONS = 8
_MOST_FAILURES = 3


def derived(task: Task, state: State, program: Program, matrices: Matrices, finite: Array) -> State:
    """Take in the derivatives at the iterate."""
    # The rows' scales may change while the filter is empty, but not vanish along with a slope.
    empty, rows = jnp.isinf(state.line.infeasibilities[0]), state.scales.rows
    follows = empty & (state.mode == OPTIMIZE) & task.objective.limits
    rows = jnp.where(follows, jnp.maximum(jnp.minimum(matrices.lengths, rows), rows / 10), rows)
    state = state._replace(
        phase=SOLVE,
        scales=state.scales._replace(rows=rows),
        tolerances=stop.tolerances(task, state, program, matrices),
        solve=state.solve._replace(shift=0, rounds=0),
    )
    state = _with_flat_rows_centred(task, state, program, matrices)
    return stopped(state, jnp.where(finite, state.status, int(Status.NON_FINITE)))


def _with_flat_rows_centred(
    task: Task, state: State, program: Program, matrices: Matrices
) -> State:
    """An inequality without slope, such as one on fixed variables, has no part in the Newton
    system. If it is met, its slack and multiplier are put on the central path directly."""
    point, noise = state.iterate, state.tolerances.row_noise
    room = -excesses(task, program, point.fun, point.level)
    flat = of_rows(program.paired, program) & ~matrices.sloped & (program.level == 0)
    flat, slacks = (
        jnp.pad(rows, (2 * point.x.size, 0))
        for rows in (flat & (room > -noise / 2), jnp.maximum(room, noise / 2))
    )
    flat &= slacks > 0
    slacks = jnp.where(flat, slacks, point.slacks)
    multipliers = jnp.where(flat, state.barrier / nonzero(slacks), point.multipliers)
    return state._replace(iterate=point._replace(slacks=slacks, multipliers=multipliers))


def solve(task: Task, state: State, program: Program, matrices: Matrices, product: Array) -> State:
    """One attempt at the system in hand: a factorization, or a step of conjugate gradients."""
    now, system = state.solve, step.system(task, state, program, matrices)
    sharp = jnp.abs(state.progress.theta) <= stop.leniency(task) * stop.tolerance(task)
    inner, found = linear.advance(system, now.shift, now.inner, product, sharp)
    counts = state.counts._replace(
        n_subproblem=state.counts.n_subproblem + found.done.astype(jnp.int32)
    )
    state = state._replace(solve=now._replace(inner=inner), counts=counts)
    direction = step.direction(task, state, program, matrices, system, found)
    step_size = search.first_step_size(task, state, program, direction)

    solved = state._replace(
        solve=state.solve._replace(last_shift=jnp.where(now.shift > 0, now.shift, now.last_shift))
    )
    line = solved.line._replace(corrected=direction, corrected_size=step_size)
    corrected = search.aimed(task, solved._replace(phase=SEARCH, line=line), direction, step_size)
    searching = search.begin(task, solved, direction, step_size)
    return first_case(
        (~found.done, state),
        (~found.definite | ~jnp.isfinite(direction.decrement), _shifted(state, found.lacking)),
        (now.purpose == CORRECTION, corrected),
        (
            now.purpose == NEGATIVE_CURVATURE,
            ending.after_inverse_iteration(task, solved, system, found),
        ),
        (now.purpose == LAST_STEP, ending.aim_last_step(task, searching, program)),
        otherwise=_with_direction(task, searching, program, found.accurate),
    )


def _shifted(state: State, lacking: Array) -> State:
    """Algorithm IC: add more to the diagonal, until the reduced Hessian is positive definite."""
    shift, last = state.solve.shift, state.solve.last_shift
    first = jnp.where(last > 0, jnp.maximum(_DECAY * last, _LEAST_SHIFT), _FIRST_SHIFT)
    shift = jnp.where(shift > 0, shift * jnp.where(last > 0, _GROWTH, _FIRST_GROWTH), first)
    state = state._replace(solve=state.solve._replace(shift=jnp.maximum(shift, 2 * lacking)))
    status = jnp.where(shift > _MOST_SHIFT, int(Status.LINE_SEARCH_FAILED), state.status)
    return stopped(state, status)


def _with_direction(task: Task, state: State, program: Program, accurate: Array) -> State:
    """The stop, or else the search that has begun."""
    gap, exact = stop.gap(task, state, program, state.line.direction.decrement), state.iterate.exact
    restoring = state.mode != OPTIMIZE
    feasible, nearly = (
        restoring | stop.is_feasible(task, state, exact, factor)
        for factor in (1, stop.violation_leniency(task))
    )
    sound = accurate & ~step.is_finishing(task, state)
    acceptable = sound & nearly & (gap <= stop.acceptable(task, state))
    count = jnp.where(acceptable, state.progress.acceptable + 1, 0)
    theta = -jnp.minimum(gap / nonzero(state.tolerances.size), 1)
    state = with_progress(state, gap=gap, theta=theta, acceptable=count)

    stalled = (count > _ACCEPTABLE_ITERATIONS) | (acceptable & (state.progress.failures > 0))
    feasible |= nearly & state.kinks.on  # the last step takes off most of what rounding them adds
    critical = (sound & feasible & (gap <= stop.allowed(task, state))) | stalled
    return first_case(
        (critical, ending.at_critical_point(task, state)),
        (_is_out_of_iterations(task, state), stopped(state, Status.MAX_ITER)),
        otherwise=state,
    )


def _is_out_of_iterations(task: Task, state: State) -> Array:
    spent = state.counts.n_iter >= task.max_iter
    if task.objective.shape.storage == "products":
        spent |= state.counts.n_jac // linear.PRODUCTS_PER_ITERATION >= task.max_iter
    return spent


def searched(task: Task, state: State, program: Program, values: Values) -> State:
    """Move to the trial point, or correct it, or shorten the step."""
    line, rounds, step_size = state.line, state.solve.rounds, search.in_hand(state)[1]
    trial = search.trial_point(task, state, program, values)
    judged = search.judge(task, state, program, trial, stop.acceptable(task, state))
    finishing = step.is_finishing(task, state)
    accepted = jnp.where(finishing, judged.after < judged.before, judged.accepted)

    # A second-order correction, (27), against the Maratos effect.
    before = jnp.where(
        rounds > 0, state.solve.residuals, residuals(task, state, program, state.iterate)
    )
    # It aims at the slacks of the linear model. A row that has taken its room as its slack hides
    # that error from the infeasibility, while the goal still pays for it.
    slacks = state.iterate.slacks + step_size * search.in_hand(state)[0].slacks
    planned = trial._replace(slacks=jnp.where(program.paired, slacks, 0))
    left = step_size * before + residuals(task, state, program, planned)
    correcting = state.solve._replace(purpose=CORRECTION, rounds=rounds + 1, residuals=left)
    curved = search.infeasibility(task, state, program, planned) > judged.before / 2
    corrects = (line.trials == 0) & (rounds < _MOST_CORRECTIONS) & curved

    shorter = line._replace(step_size=line.step_size / 2, trials=line.trials + 1)
    backtracked = state._replace(line=shorter, solve=state.solve._replace(purpose=STEP, rounds=0))
    return first_case(
        (accepted, _moved(task, state, program, trial, judged, values)),
        (corrects & (judged.after < line.most), state._replace(phase=SOLVE, solve=correcting)),
        (line.step_size < _SHORTEST, _after_failure(task, state, program)),
        otherwise=search.aimed(task, backtracked, shorter.direction, shorter.step_size),
    )


def _moved(
    task: Task,
    state: State,
    program: Program,
    trial: Iterate,
    judged: search.Judgement,
    values: Values,
) -> State:
    step_size, progress = search.in_hand(state)[1], state.progress
    # Among many kinks the gap says too little of a crawl, so that must not pass for a stall.
    gains = judged.rise < -state.tolerances.noise - stop.allowed(task, state)
    moved = search.with_entry(state, judged)._replace(
        phase=DERIVE,
        iterate=trial,
        kinks=kinks.stepped(state.kinks, values, step_size),
        solve=state.solve._replace(purpose=STEP, rounds=0),
        counts=state.counts._replace(n_iter=state.counts.n_iter + 1),
        progress=progress._replace(
            step_size=step_size,
            acceptable=jnp.where(gains, 0, progress.acceptable),
            failures=jnp.where(judged.rise < -state.tolerances.noise, 0, progress.failures),
            jammed=restoration.jammed(state, judged),
        ),
    )
    both = task.objective.ordered(trial.fun), state.scales.origin
    goals = (rows[: task.objective.n_goals] for rows in both)
    return first_case(
        (diverges(trial.x, state.scales.reach, *goals), stopped(moved, Status.UNBOUNDED)),
        (nears_a_far_side(task, moved) & (moved.mode == OPTIMIZE), start.anew(moved, trial.x)),
        (restoration.switches(task, moved), restoration.switched(moved)),
        otherwise=barrier.after_step(task, moved, program, judged.after, progress.step_size),
    )


def _after_failure(task: Task, state: State, program: Program) -> State:
    """No step size will do. Restore feasibility, or else try again with a lower barrier."""
    failures = state.progress.failures + 1
    state = with_progress(state, failures=failures)
    state = state._replace(solve=state.solve._replace(purpose=STEP))
    near = jnp.abs(state.progress.theta) <= stop.leniency(task) ** 2 * stop.default_tolerance(task)
    status = jnp.where(near, int(Status.PRECISION_LIMIT), int(Status.LINE_SEARCH_FAILED))
    return first_case(
        (failures > _MOST_FAILURES, stopped(state, status)),
        (restoration.is_needed(task, state), restoration.switched(state)),
        otherwise=barrier.lowered(state._replace(phase=DERIVE)),
    )


def has_met_a_kink(task: Task, state: State, values: Values) -> Array:
    """Whether this trial has crossed a corner or come to one, and the copy agrees there."""
    assert values.rounded is not None
    there = kinks.seen(state.kinks, values)
    met = kinks.are_crossed(state.kinks, values) | kinks.are_near(there, met_share(state.barrier))
    return met & ~state.kinks.on & start.copy_agrees(task, state, values)
