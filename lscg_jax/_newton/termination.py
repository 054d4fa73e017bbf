"""The one place that ends a Newton solve. The other parts only record what has happened."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import linear, stop
from lscg_jax._newton.program import box_of
from lscg_jax._newton.state import DONE, ENTER, MEASURE, OPTIMIZE, SEARCH, START, State
from lscg_jax._problem.task import Task, diverges
from lscg_jax._runtime.arrays import eps, first_code
from lscg_jax.result import Status

_MOST_DELTA = 1e12  # δ_w^max, section 3.1
_MOST_FAILURES = 3  # line searches in a row that find no step
_MOST_ESCAPES = 20  # from saddle points, beyond which the negative curvature is taken for round-off
# Returns to a feasible point after a failed restoration. New scales may fare better each time.
_MOST_RETURNS = 2
_CLEAR = 0.1  # of the violation: the most that the gap may be, for that to prove infeasibility


def status(task: Task, before: State, state: State, finite: Array) -> Array:
    """That of the first line that applies, after the step from `before` to `state`. `finite` tells
    whether the Jacobian is, if that step asked for one."""
    progress, stepped = state.progress, state.counts.n_iter > before.counts.n_iter
    near = jnp.abs(progress.theta) <= stop.leniency(task) ** 2 * stop.default_tolerance(task)
    failed = jnp.where(near, int(Status.PRECISION_LIMIT), int(Status.LINE_SEARCH_FAILED))
    returned = (before.phase == START) & (state.fallback.returns > _MOST_RETURNS)
    return first_code(
        (returned, int(Status.LINE_SEARCH_FAILED)),
        (_is_undefined(task, before, state, finite), int(Status.NON_FINITE)),
        (state.phase == DONE, _at_local_minimum(task, state)),
        (stepped & _diverges(task, state), int(Status.UNBOUNDED)),
        (state.solve.delta_w > _MOST_DELTA, int(Status.LINE_SEARCH_FAILED)),
        (progress.failures > _MOST_FAILURES, failed),
        (progress.escapes > _MOST_ESCAPES, int(Status.PRECISION_LIMIT)),
        (_is_out_of_iterations(task, before, state), int(Status.MAX_ITER)),
        otherwise=int(Status.RUNNING),
    )


def _is_undefined(task: Task, before: State, state: State, finite: Array) -> Array:
    """At the start, at an iterate's derivatives, or however little the start is moved inside."""
    point, box, sides = state.iterate, box_of(task), task.objective.sides
    valid = jnp.all(jnp.isfinite(point.exact)) & jnp.all(
        jnp.isfinite(point.x) & (box.lower <= box.upper)
    )
    if sides is not None:
        valid &= ~jnp.any(jnp.isnan(sides))
    retreated = (before.phase == ENTER) & (state.phase == ENTER) & (before.barrier < eps(point.x))
    return jnp.where(before.phase == START, ~valid, ~finite) | retreated


def _at_local_minimum(task: Task, state: State) -> Array:
    """Of the objectives or, at the end of a restoration, of the violation. INFEASIBLE needs a
    violation that stands clear of round-off and of the gap."""
    clear = ~stop.is_feasible(task, state, state.iterate.exact, stop.violation_leniency(task) ** 2)
    clear &= -state.progress.theta * state.tolerances.size < _CLEAR * state.iterate.epigraph
    restoring = state.mode != OPTIMIZE
    return first_code(
        (restoring & clear, int(Status.INFEASIBLE)),
        (restoring | stop.has_lost_an_inequality(task, state), int(Status.PRECISION_LIMIT)),
        (stop.falls_short(task, state), int(Status.WITHIN_ACCURACY)),
        otherwise=int(Status.CONVERGED),
    )


def _diverges(task: Task, state: State) -> Array:
    both = task.objective.ordered(state.iterate.fun), state.scales.origin
    objectives = (rows[: task.objective.n_objectives] for rows in both)
    return diverges(state.iterate.x, state.scales.reach, *objectives)


def _is_out_of_iterations(task: Task, before: State, state: State) -> Array:
    """The last iterate still gets its direction, which may show that it is a solution."""
    spent = state.counts.n_iter >= task.max_iter
    if task.objective.shape.storage == "products":
        spent |= state.counts.n_jac // linear.PRODUCTS_PER_ITERATION >= task.max_iter
    searches = (before.phase != SEARCH) & (state.phase == SEARCH) & (state.solve.rounds == 0)
    return spent & (searches | (before.phase == MEASURE))
