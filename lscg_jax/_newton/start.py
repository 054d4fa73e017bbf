"""Measuring a problem's scales, and placing a first iterate in the interior (section 3.6)."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import kinks, search, warm
from lscg_jax._newton.barrier import RISE
from lscg_jax._newton.program import box_of, excesses, formulate, height, in_reach, of_rows, units
from lscg_jax._newton.state import (
    DERIVE,
    ENTER,
    MEASURE,
    START,
    STEP,
    Iterate,
    Matrices,
    State,
    stopped,
)
from lscg_jax._problem.functions import SECANT
from lscg_jax._problem.matrices import entrywise, scale_columns, scale_rows, times, transposed_times
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import eps, nonzero, peak, scattered, select
from lscg_jax._runtime.seam import Values
from lscg_jax.result import Status

FIRST_BARRIER = 1e-2
_PUSH = 1.0  # times μ: the least slack at the start, in its own scale
_OF_BOX = 1e-2  # since variables seldom fill theirs
_NO_BOX = 1e19  # a width that stands for infinity, and says nothing of the size of a variable
_RETREAT = 1e-2  # the factor on μ, if a first iterate lies outside the domain


def at_start(task: Task, state: State, values: Values, matrices: Matrices) -> State:
    """Take in the values and the Jacobian at x₀."""
    objective, x, box = task.objective, state.iterate.x, box_of(task)
    sizes = _variable_sizes(task, values.exact, matrices, x, nonzero(units(task, state)))
    before = units(task, state)
    state = state._replace(
        iterate=state.iterate._replace(exact=values.exact, fun=values.exact),
        scales=state.scales._replace(variables=sizes, origin=objective.ordered(values.exact)),
        kinks=kinks.seen(state.kinks, values),
    )
    now = units(task, state)
    # A row's scale is its typical slope, with each slope weighted by its size.
    rescaled = scale_columns(entrywise(jnp.abs, matrices.rows), now / nonzero(before))
    total = nonzero(times(rescaled, jnp.ones_like(x)))
    squares = times(entrywise(jnp.square, scale_rows(rescaled, 1 / total)), jnp.ones_like(x))
    state = state._replace(
        phase=MEASURE,
        target=objective.beside(x, SECANT * now * scattered(x, 0)),
        scales=state.scales._replace(rows=squares * total * matrices.lengths),
    )
    valid = jnp.all(jnp.isfinite(values.exact)) & jnp.all(
        jnp.isfinite(x) & (box.lower <= box.upper)
    )
    if objective.sides is not None:
        valid &= ~jnp.any(jnp.isnan(objective.sides))
    return stopped(state, jnp.where(valid, state.status, int(Status.NON_FINITE)))


def anew(state: State, x: Array) -> State:
    """Begin again from x, and measure the scales there."""
    return state._replace(phase=START, target=x, iterate=state.iterate._replace(x=x))


def _variable_sizes(task: Task, fun: Array, matrices: Matrices, x: Array, units: Array) -> Array:
    """A variable at zero has no size of its own. It gets that at which it would matter in its rows
    as much as the others do, as a geometric mean. If some variable has a size, that is at most one,
    or a share of its box: a far start must not make everything small pass for zero."""
    absolute = entrywise(jnp.abs, matrices.rows)
    terms = task.objective.magnitudes(fun) / matrices.lengths + times(absolute, jnp.abs(x) / units)
    present = entrywise(lambda entry: (entry > eps(x)).astype(x.dtype), absolute)
    logs = entrywise(lambda entry: jnp.log(jnp.where(entry > eps(x), entry, 1)), absolute)
    # A value that is so much smaller than the others is the rounding of a zero.
    known = (terms > eps(x) ** 0.75 * jnp.max(terms)).astype(x.dtype)
    shares = jnp.log(nonzero(terms / nonzero(times(present, jnp.ones_like(x)))))
    total = transposed_times(present, known * shares) - transposed_times(logs, known)
    guess = units * jnp.exp(total / nonzero(transposed_times(present, known)))
    width = box_of(task).upper - box_of(task).lower
    most = jnp.where((x == 0) & (width < _NO_BOX), jnp.maximum(_OF_BOX * width, 1), 1)
    return jnp.where(jnp.all(x == 0), guess, jnp.minimum(jnp.maximum(jnp.abs(x), guess), most))


def measured(task: Task, state: State, values: Values) -> State:
    """Take in the values a short step from x₀. They correct a slope that is zero or infinite."""
    objective, slopes = task.objective, state.scales.rows
    secants = jnp.abs(objective.mapped(values.exact - state.iterate.exact)) / SECANT
    secants = jnp.where(jnp.isfinite(secants), secants, 0)
    least = secants / state.target.size**0.5
    rows = jnp.where(secants > 0, jnp.clip(slopes, least, secants / SECANT**2), slopes)
    rows = jnp.where(rows > 0, rows, nonzero(objective.magnitudes(state.iterate.exact)))
    sizes, first = rows + objective.magnitudes(state.iterate.exact), state.scales.first
    scales = state.scales._replace(rows=rows, first=jnp.where(first > 0, first, sizes))
    scales = scales._replace(in_reach=in_reach(task, state._replace(scales=scales)))
    return state._replace(scales=scales, kinks=kinks.sized(state.kinks, values, SECANT))


def copy_agrees(task: Task, state: State, values: Values) -> Array:
    """Whether the copy, with no width, has the function's own values."""
    assert values.rounded is not None
    errors = jnp.abs(task.objective.mapped(values.rounded - values.exact))
    sizes = task.objective.magnitudes(values.exact) + state.scales.rows
    return ~jnp.any(errors > task.objective.shape.eps**0.5 * sizes)


def enter(task: Task, state: State, x: Array, barrier: Array | float) -> State:
    """Begin anew from x, moved off its bounds."""
    box, push = box_of(task), _PUSH * barrier * units(task, state)
    return state._replace(
        phase=ENTER,
        barrier=barrier,
        target=jnp.clip(x, box.lower + push, box.upper - push),
        solve=state.solve._replace(purpose=STEP),
        kinks=kinks.narrowed(state.kinks, barrier),
    )


def entered(task: Task, state: State, values: Values) -> State:
    """Give that point its slacks, and the multipliers that would centre it."""
    program, box, x, barrier = formulate(task, state), box_of(task), state.target, state.barrier
    fun, inequalities = kinks.followed(state.kinks, values), of_rows(program.paired, program)
    below = program.level > 0
    level = height(task, program, fun, jnp.zeros_like(barrier))
    room = barrier * jnp.sum(below.astype(x.dtype))
    level = jnp.where(program.has_level, level + room, 0)

    least = jnp.where(below, room * program.level, _PUSH * barrier * state.scales.rows)
    rows = jnp.maximum(jnp.abs(excesses(task, program, fun, level)), least)
    push = _PUSH * barrier * units(task, state)
    bounds = (jnp.maximum(slack, push) for slack in (x - box.lower, box.upper - x))
    slacks = jnp.where(program.paired, jnp.concatenate([*bounds, rows]), 0)
    multipliers = jnp.where(program.paired, barrier / nonzero(slacks), 0)
    # Those of the rows below t must sum to one.
    own = of_rows(multipliers, program)
    own = jnp.where(below & inequalities, own / nonzero(jnp.sum(own * program.level)), own)
    multipliers = jnp.concatenate([multipliers[: 2 * x.size], own])

    point = Iterate(x, values.exact, fun, level, slacks, multipliers)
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
    inside = search.with_new_filter(task, inside, program)
    # Moving off the bounds, or rounding a kink, may have left the function's domain.
    retry = enter(task, state, state.iterate.x, barrier * _RETREAT)
    retry = stopped(retry, jnp.where(barrier < eps(x), int(Status.NON_FINITE), state.status))
    return select(jnp.all(jnp.isfinite(fun)) & (peak(x) < jnp.inf), inside, retry)
