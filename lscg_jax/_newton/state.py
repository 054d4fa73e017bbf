"""The state of a Newton solve. Each part has a module that writes it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.matrices import Matrix
from lscg_jax._problem.task import Counts
from lscg_jax.result import Status

# What the next trial is for. docs/internals.md has the transitions.
# Those from DERIVE on need no values.
START, MEASURE, ENTER, SEARCH, NARROW, ESCAPE, POLISH, DERIVE, SOLVE, MINIMUM, SWITCH = range(11)
# What is minimized: the goals, the largest violation in scaled rows, or that in the user's units.
OPTIMIZE, RESTORE, CERTIFY = range(3)
# What the linear system is solved for.
STEP, CORRECTION, NEGATIVE_CURVATURE, LAST_STEP = range(4)

Scalar = Any
"""An array, or a Python number, which gets the state's dtype when its trial ends."""


class Iterate(NamedTuple):
    """Slacks and multipliers come in the order: lower bounds, upper bounds, rows.

    A bound has a slack of its own, which stays accurate where x − lower would be rounding.
    """

    x: Array
    exact: Array  # the values of the function as written
    fun: Array  # and with any kinks rounded
    level: Array  # t, which the rows that are minimized stay below
    slacks: Array
    multipliers: Array


class Scales(NamedTuple):
    """Sizes that are measured at the start, so that the user's units do not matter."""

    variables: Array  # the least that each counts as having
    rows: Array
    origin: Array  # the rows at the start
    reach: Array  # the size of the start
    first: Array  # and of the rows there. Unlike the others, these two outlast a restoration
    in_reach: Array  # the bounds and sides that are near enough to get a slack


class Matrices(NamedTuple):
    """With respect to x / units."""

    rows: Matrix  # their Jacobian, each row divided by its length
    lengths: Array
    hessian: Matrix
    sloped: Array  # the rows that are not all zero
    fixed: Array  # the size of the fixed variables' terms in each row, in the user's units


class Tolerances(NamedTuple):
    """At the iterate. All but the first two are in the units of what is minimized."""

    row_noise: Array
    violation: Array  # that a success may have, in each row
    noise: Array
    size: Array  # what the gap is measured against
    flat: Array  # what a move in the last half of x's digits costs, for a minimum like that of x⁴


class Direction(NamedTuple):
    x: Array
    level: Array
    slacks: Array
    multipliers: Array
    slope: Array  # of the barrier function
    price: Array  # of the residuals, by the new multipliers
    decrement: Array  # twice what the Newton model promises, plus that price


class Solve(NamedTuple):
    """The linear system in hand."""

    purpose: Scalar
    shift: Scalar  # δ_w
    last_shift: Array
    rounds: Scalar  # of corrections, or of inverse iteration
    residuals: Array  # that a correction is to remove
    iterate: Array  # of inverse iteration
    inner: Any  # the linear solver's


class Line(NamedTuple):
    """The search in hand, and the filter."""

    direction: Direction
    step_size: Scalar
    corrected: Direction  # by second-order corrections. It is tried while there are rounds of them
    corrected_size: Array
    trials: Scalar
    infeasibilities: Array
    barriers: Array  # relative to the iterate's value
    most: Array  # θ_max


class Kinks(NamedTuple):
    """For each corner. Widths are zero until the solve has met one."""

    sizes: Array  # by how much its argument changes when x changes by its units
    widths: Array
    arguments: Array
    slopes: Array  # the difference of the multipliers of its two sides
    on: Scalar


class Progress(NamedTuple):
    """What decides when to give up."""

    gap: Array
    theta: Array  # the gap as a negative share, capped at one
    step_size: Scalar  # the one that led here
    acceptable: Scalar  # iterations in a row within the lenient tolerance
    failures: Array  # searches in a row that found nothing
    jammed: Scalar  # steps in a row that did nothing for the violation
    escapes: Array
    polishes: Array
    ceiling: Array  # to which μ may rise again
    least: Array  # violation at which a restoration began


class Fallback(NamedTuple):
    """The latest feasible point, to which a solve returns if a restoration fails."""

    x: Array
    exists: Array
    returns: Array


class State(NamedTuple):
    phase: Scalar
    mode: Scalar
    status: Array
    barrier: Scalar  # μ. What is minimized is divided by its scale, so this is a pure number
    target: Array  # the point that MEASURE, ENTER, ESCAPE or POLISH evaluates
    iterate: Iterate
    scales: Scales
    tolerances: Tolerances
    solve: Solve
    line: Line
    kinks: Kinks
    progress: Progress
    fallback: Fallback
    counts: Counts


def stopped(state: State, status: Status | Array) -> State:
    return state._replace(status=jnp.asarray(status, jnp.int32))


def with_progress(state: State, **fields: Any) -> State:
    return state._replace(progress=state.progress._replace(**fields))
