"""Algorithm A of Wächter and Biegler: from an iterate's derivatives to its direction, and from one
trial point of the line search to the next."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import (
    barrier,
    ending,
    kinks,
    linear,
    quasi,
    restoration,
    screening,
    search,
    sensitivity,
    start,
    step,
    stop,
)
from lscg_jax._newton.program import Program, excesses, height, nears_a_far_side, of_rows, residuals
from lscg_jax._newton.state import (
    CORRECTION,
    DERIVE,
    LAST_STEP,
    NEGATIVE_CURVATURE,
    OPTIMIZE,
    SEARCH,
    SENSITIVITY,
    SOLVE,
    STEP,
    Iterate,
    Matrices,
    State,
    with_progress,
)
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import first_case, first_code, nonzero, select
from lscg_jax._runtime.ask_tell import Values

_FIRST_DELTA, _LEAST_DELTA = 1e-8, 1e-14  # δ_w⁰ and δ_w^min, section 3.1
_FIRST_GROWTH, _GROWTH, _DECAY = 100, 5, 1 / 3  # κ̄_w⁺, κ_w⁺, κ_w⁻
_MOST_CORRECTIONS = 2  # p^max, section 2.4
_SHORTEST = 1e-7  # step size
_ACCEPTABLE_ITERATIONS = 8


def derived(task: Task, state: State, program: Program, matrices: Matrices) -> State:
    """Take in the derivatives at the iterate."""
    # An inequality's scale factor follows its slope while the filter is empty; later, a change
    # would invalidate the filter's entries. It falls by at most a factor of ten, so that it does
    # not vanish along with the slope.
    empty, rows = jnp.isinf(state.line.infeasibilities[0]), state.scales.rows
    follows = empty & (state.mode == OPTIMIZE) & task.objective.inequalities
    if task.objective.shape.screened:  # a row without a gradient has not lost its slope
        follows &= matrices.sloped
    rows = jnp.where(follows, jnp.maximum(jnp.minimum(matrices.lengths, rows), rows / 10), rows)
    state = state._replace(
        phase=SOLVE,
        scales=state.scales._replace(rows=rows),
        tolerances=stop.tolerances(task, state, program, matrices),
        solve=state.solve._replace(delta_w=0, rounds=0),
    )
    return _with_flat_rows_centred(task, state, program, matrices)


def _with_flat_rows_centred(
    task: Task, state: State, program: Program, matrices: Matrices
) -> State:
    """An inequality without slope, such as one on fixed variables, has no part in the Newton
    system. If it is met, its slack and multiplier are put on the central path directly."""
    point, noise = state.iterate, state.tolerances.row_noise
    room = -excesses(task, program, point.fun, point.epigraph)
    flat = of_rows(program.paired, program) & ~matrices.sloped & (program.epigraph == 0)
    flat, slacks = (
        jnp.pad(rows, (2 * point.x.size, 0))
        for rows in (flat & (room > -noise / 2), jnp.maximum(room, noise / 2))
    )
    flat &= slacks > 0
    slacks = jnp.where(flat, slacks, point.slacks)
    multipliers = jnp.where(flat, state.barrier / nonzero(slacks), point.multipliers)
    return state._replace(iterate=point._replace(slacks=slacks, multipliers=multipliers))


def solve(
    task: Task,
    state: State,
    program: Program,
    matrices: Matrices,
    product: Array,
    memory: quasi.Memory | None,
) -> State:
    """One attempt at the linear system in hand: a factorization, or a step of conjugate gradients.
    What follows depends on what the system was solved for."""
    now, system = state.solve, step.system(task, state, program, matrices)
    sharp = jnp.abs(state.progress.theta) <= stop.leniency(task) * stop.tolerance(task)
    sharp |= quasi.is_on(state)
    effort = first_code(
        (now.purpose == SENSITIVITY, linear.ONE_STEP), (sharp, linear.SHARP), otherwise=linear.ROUGH
    )
    if memory is None or now.inner is None:
        inner, found = linear.advance(system, now.delta_w, now.inner, product, effort)
    else:
        given = system, now.delta_w, now.inner, product, effort
        inner, found = linear.advance_or_finish(*given, memory.times, quasi.is_on(state))
    counts = state.counts._replace(
        n_subproblem=state.counts.n_subproblem + found.done.astype(jnp.int32)
    )
    state = state._replace(solve=now._replace(inner=inner), counts=counts)
    direction = step.direction(task, state, program, matrices, system, found)
    step_size = search.first_step_size(task, state, program, direction)

    solved = state._replace(
        solve=state.solve._replace(
            last_delta_w=jnp.where(now.delta_w > 0, now.delta_w, now.last_delta_w)
        )
    )
    line = solved.line._replace(corrected=direction, corrected_size=step_size)
    corrected = search.with_trial_point(
        task, solved._replace(phase=SEARCH, line=line), direction, step_size
    )
    perturbed = solved._replace(response=sensitivity.response(matrices, found))
    searching = search.begin(task, solved, direction, step_size)
    return first_case(
        (~found.done, state),
        (
            ~found.definite | ~jnp.isfinite(direction.decrement),
            with_more_inertia_correction(state, found.lacking),
        ),
        (now.purpose == CORRECTION, corrected),
        (
            now.purpose == NEGATIVE_CURVATURE,
            ending.after_inverse_iteration(task, solved, system, found),
        ),
        (now.purpose == SENSITIVITY, ending.before_last_step(task, perturbed)),
        (now.purpose == LAST_STEP, ending.with_last_point(task, searching, program)),
        otherwise=_with_direction(task, searching, program, found.accurate),
    )


def with_more_inertia_correction(state: State, lacking: Array) -> State:
    """Algorithm IC: add more to the diagonal, until the reduced Hessian is positive definite."""
    delta_w, last = state.solve.delta_w, state.solve.last_delta_w
    first = jnp.where(last > 0, jnp.maximum(_DECAY * last, _LEAST_DELTA), _FIRST_DELTA)
    delta_w = jnp.where(delta_w > 0, delta_w * jnp.where(last > 0, _GROWTH, _FIRST_GROWTH), first)
    return state._replace(solve=state.solve._replace(delta_w=jnp.maximum(delta_w, 2 * lacking)))


def _with_direction(task: Task, state: State, program: Program, accurate: Array) -> State:
    """Measure the optimality gap by the new direction. At a KKT point go on to the second-order
    test, and otherwise stay with the line search that has begun."""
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
    # The last step, with next to no smoothing, removes most of the violation that smoothing has
    # caused.
    feasible |= nearly & state.kinks.on
    critical = (sound & feasible & (gap <= stop.allowed(task, state))) | stalled
    after = select(critical, ending.at_critical_point(task, state), state)
    if task.objective.shape.abs_terms:  # a relaxed term could let its ridge pass for a minimum
        in_full = state._replace(phase=DERIVE, kinks=state.kinks._replace(relaxed=False))
        after = select(critical & state.kinks.relaxed, in_full, after)
    if state.quasi is None:
        return after
    # Only a front's accuracy ends a solve without a look at the exact Hessian.
    unconfirmed = critical & state.quasi.on & ~stop.is_loose(task, state)
    return select(unconfirmed, quasi.handed_over(state), after)


def searched(task: Task, state: State, program: Program, values: Values) -> State:
    """Move to the trial point, or correct it, or shorten the step."""
    line, rounds, step_size = state.line, state.solve.rounds, search.in_hand(state)[1]
    trial = search.trial_point(task, state, program, values)
    judged = search.judge(task, state, program, trial, stop.acceptable(task, state))
    finishing = step.is_finishing(task, state)
    accepted = jnp.where(finishing, judged.after < judged.before, judged.accepted)
    state, overrun = screening.after_trial(task, state, trial.fun)
    accepted &= ~overrun

    # A second-order correction, (27), against the Maratos effect.
    before = jnp.where(
        rounds > 0, state.solve.residuals, residuals(task, state, program, state.iterate)
    )
    # The correction uses the slacks of the linear model. The trial point's own slacks may have been
    # reset to the rows' true distances, which hides the linearization error from θ though the
    # objective still pays for it.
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
        otherwise=search.with_trial_point(task, backtracked, shorter.direction, shorter.step_size),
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
    # Among many kinks the gap underestimates what slow steps can still gain. So a step that gains
    # more than the tolerance resets the count of acceptable iterates.
    gains = judged.rise < -state.tolerances.noise - stop.allowed(task, state)
    moved = search.with_entry(state, judged)._replace(
        phase=DERIVE,
        iterate=trial,
        kinks=kinks.relaxed(kinks.stepped(state.kinks, values, step_size), state.solve.delta_w),
        solve=state.solve._replace(purpose=STEP, rounds=0),
        counts=state.counts._replace(n_iter=state.counts.n_iter + 1),
        progress=progress._replace(
            step_size=step_size,
            acceptable=jnp.where(gains, 0, progress.acceptable),
            failures=jnp.where(judged.rise < -state.tolerances.noise, 0, progress.failures),
            jammed=restoration.jammed(state, judged),
        ),
    )
    moved = quasi.after_step(moved, judged.rise)
    moved = first_case(
        (nears_a_far_side(task, moved) & (moved.mode == OPTIMIZE), start.anew(moved, trial.x)),
        (restoration.switches(task, moved), restoration.switched(moved)),
        otherwise=barrier.after_step(task, moved, program, judged.after, progress.step_size),
    )
    return screening.screened(task, moved, moved.barrier != state.barrier)


def _after_failure(task: Task, state: State, program: Program) -> State:
    """The line search has failed. Restore feasibility if the iterate lacks it, or else try again
    with new slacks or a lower μ."""
    state = with_progress(state, failures=state.progress.failures + 1)
    state = state._replace(solve=state.solve._replace(purpose=STEP))
    lowered = barrier.lowered(state._replace(phase=DERIVE))
    return first_case(
        (quasi.is_on(state), quasi.handed_over(with_progress(state, failures=0))),
        (restoration.is_needed(task, state), restoration.switched(state)),
        (
            _has_a_false_slack(task, state, program),
            start.enter(task, state, state.iterate.x, state.barrier),
        ),
        otherwise=lowered,
    )


def _has_a_false_slack(task: Task, state: State, program: Program) -> Array:
    """Whether an objective lies above the epigraph variable. The direction may then spend that
    row's slack, and so raise the largest objective at any step size."""
    above = height(task, program, state.iterate.fun, state.iterate.epigraph)
    return (state.mode == OPTIMIZE) & (above > state.tolerances.noise)


def has_met_a_kink(task: Task, state: State, values: Values) -> Array:
    """Whether smoothing is to be turned on: the trial point has crossed a kink or come to one, and
    the smoothed copy agrees with the user's function there."""
    assert values.smoothed is not None
    there = kinks.seen(state.kinks, values)
    met = kinks.are_crossed(state.kinks, values) | kinks.are_met(there)
    return met & ~state.kinks.on & start.copy_agrees(task, state, values)
