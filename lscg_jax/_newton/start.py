"""Measuring a problem's scales, and placing a first iterate in the interior (section 3.6)."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import kinks, screening, search, warm
from lscg_jax._newton.barrier import RISE
from lscg_jax._newton.program import (
    box_of,
    excesses,
    formulate,
    height,
    in_reach,
    of_rows,
    scale_factors,
)
from lscg_jax._newton.state import (
    DERIVE,
    ENTER,
    MEASURE,
    START,
    STEP,
    Iterate,
    Matrices,
    State,
)
from lscg_jax._problem.kinks import nearness
from lscg_jax._problem.kinks.nearness import SECANT
from lscg_jax._problem.matrices import entrywise, scale_columns, scale_rows, times, transposed_times
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import eps, nonzero, peak, scattered, select
from lscg_jax._runtime.ask_tell import Values

FIRST_BARRIER = 1e-2
_PUSH = 1.0  # times μ: the least slack at the start, in its own scale
_OF_BOX = 1e-2  # of its box: the most that a variable at zero is guessed to be
_NO_BOX = 1e19  # a span that stands for infinity, and says nothing of the size of a variable
_RETREAT = 1e-2  # the factor on μ, if a first iterate lies outside the domain


def at_start(task: Task, state: State, values: Values, matrices: Matrices) -> State:
    """Take in the values and the Jacobian at x₀."""
    objective, x = task.objective, state.iterate.x
    sizes = _variable_sizes(task, values.exact, matrices, x, nonzero(scale_factors(task, state)))
    before = scale_factors(task, state)
    state = state._replace(
        iterate=state.iterate._replace(exact=values.exact, fun=values.exact),
        scales=state.scales._replace(variables=sizes, origin=objective.ordered(values.exact)),
        kinks=kinks.seen(state.kinks, values),
    )
    now = scale_factors(task, state)
    # A row's scale is its typical slope, with each slope weighted by its size.
    rescaled = scale_columns(entrywise(jnp.abs, matrices.rows), now / nonzero(before))
    total = nonzero(times(rescaled, jnp.ones_like(x)))
    squares = times(entrywise(jnp.square, scale_rows(rescaled, 1 / total)), jnp.ones_like(x))
    return state._replace(
        phase=MEASURE,
        trial_x=objective.beside(x, SECANT * now * scattered(x, 0)),
        scales=state.scales._replace(rows=squares * total * matrices.lengths),
    )


def anew(state: State, x: Array) -> State:
    """Begin again from x, and measure the scales there."""
    return state._replace(phase=START, trial_x=x, iterate=state.iterate._replace(x=x))


def _variable_sizes(
    task: Task, fun: Array, matrices: Matrices, x: Array, scale_factors: Array
) -> Array:
    """A variable at zero has no size of its own. It gets that at which it would matter in its rows
    as much as the others do, as a geometric mean. If some variable has a size, that is at most one,
    or a share of its box: a far start must not make everything small pass for zero."""
    absolute = entrywise(jnp.abs, matrices.rows)
    terms = task.objective.magnitudes(fun) / matrices.lengths + times(
        absolute, jnp.abs(x) / scale_factors
    )
    present = entrywise(lambda entry: (entry > eps(x)).astype(x.dtype), absolute)
    logs = entrywise(lambda entry: jnp.log(jnp.where(entry > eps(x), entry, 1)), absolute)
    # A value that is so much smaller than the others is the round-off of a zero.
    known = (terms > eps(x) ** 0.75 * jnp.max(terms)).astype(x.dtype)
    shares = jnp.log(nonzero(terms / nonzero(times(present, jnp.ones_like(x)))))
    total = transposed_times(present, known * shares) - transposed_times(logs, known)
    guess = scale_factors * jnp.exp(total / nonzero(transposed_times(present, known)))
    span = box_of(task).upper - box_of(task).lower
    most = jnp.where((x == 0) & (span < _NO_BOX), jnp.maximum(_OF_BOX * span, 1), 1)
    return jnp.where(jnp.all(x == 0), guess, jnp.minimum(jnp.maximum(jnp.abs(x), guess), most))


def measured(task: Task, state: State, values: Values) -> State:
    """Take in the values a short step from x₀. They correct a slope that is zero or infinite."""
    objective, slopes = task.objective, state.scales.rows
    secants = jnp.abs(objective.mapped(values.exact - state.iterate.exact)) / SECANT
    secants = jnp.where(jnp.isfinite(secants), secants, 0)
    least = secants / state.trial_x.size**0.5
    rows = jnp.where(secants > 0, jnp.clip(slopes, least, secants / SECANT**2), slopes)
    rows = jnp.where(rows > 0, rows, nonzero(objective.magnitudes(state.iterate.exact)))
    sizes, first = rows + objective.magnitudes(state.iterate.exact), state.scales.first
    scales = state.scales._replace(rows=rows, first=jnp.where(first > 0, first, sizes))
    scales = scales._replace(in_reach=in_reach(task, state._replace(scales=scales)))
    return state._replace(scales=scales, kinks=kinks.sized(state.kinks, values, SECANT))


def copy_agrees(task: Task, state: State, values: Values) -> Array:
    assert values.smoothed is not None
    errors = task.objective.mapped(values.smoothed - values.exact)
    sizes = task.objective.magnitudes(values.exact) + state.scales.rows
    return nearness.copy_agrees(errors, sizes, task.objective.shape.eps)


def enter(task: Task, state: State, x: Array, barrier: Array | float) -> State:
    """Begin anew from x, moved off its bounds."""
    box, push = box_of(task), _PUSH * barrier * scale_factors(task, state)
    return state._replace(
        phase=ENTER,
        barrier=barrier,
        trial_x=jnp.clip(x, box.lower + push, box.upper - push),
        solve=state.solve._replace(purpose=STEP),
        kinks=kinks.narrowed(state.kinks, barrier),
    )


def entered(task: Task, state: State, values: Values) -> State:
    """Give the first iterate its slacks, and the multipliers of the central path."""
    program, box, x, barrier = formulate(task, state), box_of(task), state.trial_x, state.barrier
    fun, inequalities = kinks.followed(state.kinks, values), of_rows(program.paired, program)
    below = program.epigraph > 0
    epigraph = height(task, program, fun, jnp.zeros_like(barrier))
    room = barrier * jnp.sum(below.astype(x.dtype))
    epigraph = jnp.where(program.has_epigraph, epigraph + room, 0)

    least = jnp.where(below, room * program.epigraph, _PUSH * barrier * state.scales.rows)
    rows = jnp.maximum(jnp.abs(excesses(task, program, fun, epigraph)), least)
    push = _PUSH * barrier * scale_factors(task, state)
    bounds = (jnp.maximum(slack, push) for slack in (x - box.lower, box.upper - x))
    slacks = jnp.where(program.paired, jnp.concatenate([*bounds, rows]), 0)
    multipliers = jnp.where(program.paired, barrier / nonzero(slacks), 0)
    # The multipliers of the rows that t bounds must sum to one.
    own = of_rows(multipliers, program)
    own = jnp.where(below & inequalities, own / nonzero(jnp.sum(own * program.epigraph)), own)
    multipliers = jnp.concatenate([multipliers[: 2 * x.size], own])

    point = Iterate(x, values.exact, fun, epigraph, slacks, multipliers)
    inside = state._replace(
        phase=DERIVE,
        iterate=warm.with_multipliers(task, state, program, point),
        kinks=kinks.centred(state.kinks, values),
        progress=state.progress._replace(
            acceptable=0,
            jammed=0,
            step_size=1,
            ceiling=RISE * jnp.where(warm.is_warm(task, state), FIRST_BARRIER, barrier),
        ),
    )
    inside = screening.screened(task, inside, True)
    inside = search.with_new_filter(task, inside, formulate(task, inside))
    # Moving off the bounds, or smoothing a kink, may have left the function's domain.
    retry = enter(task, state, state.iterate.x, barrier * _RETREAT)
    return select(jnp.all(jnp.isfinite(fun)) & (peak(x) < jnp.inf), inside, retry)
