"""The state of a Newton solve. Each part has a module that writes it."""

from typing import Any, NamedTuple

from jax import Array

from lscg_jax._problem.matrices import Matrix
from lscg_jax._problem.task import Counts
from lscg_jax._problem.trend import Trend

# The phase says what the next step evaluates, and why. docs/internals.md has the transitions. Those
# from DERIVE on need no values.
START, MEASURE, ENTER, SEARCH, RESMOOTH, ESCAPE, POLISH, DERIVE, SOLVE, MINIMUM, SWITCH = range(11)
DONE = 11  # the iterate is a local minimum, and nothing is left to try
# The mode says what is minimized: the objectives; the largest scaled violation; or the largest
# violation in the user's units, whose local minimum certifies infeasibility.
OPTIMIZE, RESTORE, CERTIFY = range(3)
# What the linear system is solved for.
STEP, CORRECTION, NEGATIVE_CURVATURE, SENSITIVITY, LAST_STEP = range(5)

Scalar = Any
"""An array, or a Python number, which gets the state's dtype at the end of the step."""


class Iterate(NamedTuple):
    """Slacks and multipliers come in the order: lower bounds, upper bounds, rows.

    A bound has a slack of its own, which stays accurate where x − lower would be round-off.
    """

    x: Array
    exact: Array  # the values of the function as written
    fun: Array  # and with any kinks smoothed
    epigraph: Array  # t, which is minimized in place of the largest of several rows
    slacks: Array
    multipliers: Array


class Scales(NamedTuple):
    """Sizes that are measured at the start, so that the user's units do not matter."""

    variables: Array  # the least size that each variable counts as having
    rows: Array
    origin: Array  # the rows at the start
    reach: Array  # the size of the start
    # The sizes of the rows at the first start. Unlike the other scales, this and `reach` outlast a
    # restoration.
    first: Array
    in_reach: Array  # the bounds and sides that are near enough to get a slack


class Matrices(NamedTuple):
    """The derivatives by x / scale factors. A *row* is an objective or an inequality."""

    rows: Matrix  # their Jacobian, each row divided by its length
    lengths: Array
    hessian: Matrix
    sloped: Array  # the rows that are not all zero
    fixed: Array  # the size of the fixed variables' terms in each row, in the user's units


class Tolerances(NamedTuple):
    """Those at the iterate. All but the first two are in the units of what is minimized."""

    row_noise: Array
    violation: Array  # the most that a success may have, in each row
    noise: Array
    size: Array  # what the gap is measured against
    # The cost of a move in the last half of x's digits. At a minimum as flat as that of x⁴, the gap
    # cannot be brought below it.
    flat: Array


class Direction(NamedTuple):
    x: Array
    epigraph: Array
    slacks: Array
    multipliers: Array
    slope: Array  # of the barrier function
    price: Array  # the cost of removing the residuals, by the new multipliers
    decrement: Array  # twice what the Newton model promises, plus that price


class Solve(NamedTuple):
    """The linear system in hand."""

    purpose: Scalar
    delta_w: Scalar  # the inertia correction δ_w
    last_delta_w: Array
    rounds: Scalar  # of second-order corrections, or of inverse iteration
    residuals: Array  # that a correction is to remove
    iterate: Array  # the vector of inverse iteration
    inner: Any  # the linear solver's


class Line(NamedTuple):
    """The search in hand, and the filter."""

    direction: Direction
    step_size: Scalar
    corrected: Direction  # the direction with a second-order correction, tried while `rounds` > 0
    corrected_size: Array
    trials: Scalar
    infeasibilities: Array
    barriers: Array  # relative to the iterate's value
    most: Array  # θ_max


class Kinks(NamedTuple):
    """An entry for each abs term. Each ε is zero until the solve has met a kink."""

    sizes: Array  # by how much its argument changes when x changes by its scale factors
    epsilons: Array
    arguments: Array
    slopes: Array  # the difference of the multipliers of its two sides
    on: Scalar
    relaxed: Scalar  # the Hessian has only a part of the concave terms' curvature


class Progress(NamedTuple):
    """The measures and counts that decide when to stop."""

    gap: Array
    theta: Array  # the gap as a negative share, capped at one
    step_size: Scalar  # the one that led here
    acceptable: Scalar  # iterations in a row within the lenient tolerance
    failures: Array  # searches in a row that found nothing
    jammed: Scalar  # steps in a row that did nothing for the violation
    escapes: Array
    polishes: Array
    polished: Scalar  # the iterate or its direction is that of a last step, with next to no μ
    ceiling: Array  # the most to which μ may rise again
    least: Array  # the violation at which the restoration began


class Fallback(NamedTuple):
    """The latest feasible point, to which a solve returns if a restoration fails."""

    x: Array
    exists: Array
    returns: Array


class Quasi(NamedTuple):
    """For a problem that begins with quasi-Newton steps."""

    on: Scalar
    trend: Trend
    joined: Array  # the rows that `screening` lets take part
    blocking: Array  # and those that have cut the search short


class Response(NamedTuple):
    """How far the solution moves when its problem is perturbed by one, in scaled units."""

    x: Array  # the largest move
    multipliers: Array  # of the rows


class State(NamedTuple):
    phase: Scalar
    mode: Scalar
    status: Array
    barrier: Scalar  # μ. What is minimized is divided by its scale, so this is a pure number
    trial_x: Array  # the point that the next step evaluates
    iterate: Iterate
    scales: Scales
    tolerances: Tolerances
    solve: Solve
    line: Line
    kinks: Kinks
    progress: Progress
    fallback: Fallback
    response: Response
    quasi: Quasi | None
    counts: Counts


def with_progress(state: State, **fields: Any) -> State:
    return state._replace(progress=state.progress._replace(**fields))
