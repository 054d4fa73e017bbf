"""The tolerances of the interior-point method, and the optimality gap that is held against them.

The *gap* estimates how much lower the objectives can go. It is the sum of the Newton decrement, the
complementarity, and the change that smoothing the kinks has made. Its tolerance is relative, so the
test does not depend on the units of anything.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import quasi
from lscg_jax._newton.program import (
    Program,
    box_of,
    excesses,
    formulate,
    scale_factors,
    violations,
    weights,
)
from lscg_jax._newton.state import OPTIMIZE, Matrices, State, Tolerances
from lscg_jax._problem.matrices import diagonal, entrywise, times, transposed_times
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import as_precise, nonzero

_ROUND_OFFS = 16  # a move of x by so many rounding errors counts as none
# The most by which the growth of an inequality's terms since the start may loosen its tolerance.
_MOST_GROWTH = 1e12
_NEAR_ZERO = 1e-3  # of its scale factor: the least size of a variable, for its rounding error
_LEAST_STEPS = 10  # of the quasi-Newton kind, before their trend tells of the error
_LEAST_ROOM = 1e-7, 1e-4  # in scale factors, in float64 and in float32


def default_tolerance(task: Task) -> float:
    return as_precise(task.objective.shape.eps, 1e-10, 1e-6)


def tolerance(task: Task) -> Array | float:
    return default_tolerance(task) if task.tol is None else task.tol


def leniency(task: Task) -> float:
    """The factor on the tolerance once round-off has stopped all progress, as for Ipopt's
    acceptable level."""
    return as_precise(task.objective.shape.eps, 1e3, 1e2)


def violation_leniency(task: Task) -> float:
    return as_precise(task.objective.shape.eps, 1e3, 10.0)


def _violation_share(task: Task) -> float:
    return as_precise(task.objective.shape.eps, 3e-13, 2e-6)


def round_off(task: Task, fun: Array) -> Array:
    """The violation that a success may have in each row, as far as the values alone show."""
    return _violation_share(task) * task.objective.magnitudes(fun)


def tolerances(task: Task, state: State, program: Program, matrices: Matrices) -> Tolerances:
    point, box, eps = state.iterate, box_of(task), task.objective.shape.eps
    scale, absolute = nonzero(scale_factors(task, state)), entrywise(jnp.abs, matrices.rows)
    x, own = jnp.abs(point.x) / scale, jnp.abs(weights(program, point))
    values = task.objective.magnitudes(point.fun) + jnp.abs(point.epigraph * program.epigraph)
    terms = values + matrices.lengths * times(absolute, x)

    # The tolerance on a violation includes the effect of a tiny relative move of x. A slope such as
    # that of √x holds only up to zero or to a bound, so the move is cut off there.
    share = _violation_share(task)
    edge = jnp.minimum(x, jnp.minimum(point.x - box.lower, box.upper - point.x) / scale)
    moves = jnp.where(x <= share, 2 * x, share * x)  # so small a variable passes for zero
    moves = jnp.minimum(moves, jnp.maximum(2 * edge, 4 * eps * x))
    violation = share * (values + matrices.fixed) + matrices.lengths * times(absolute, moves)
    # No step can mend a row of fixed variables alone. It is met if a success could have left it so.
    constant = task.objective.inequalities & ~matrices.sloped & (matrices.fixed > 0)
    violation = jnp.where(constant, violation_leniency(task) * violation, violation)

    # Scale the tolerance by the objectives' gradients only. Including the constraints' would let
    # one large multiplier loosen the test until any point passed it.
    minimized = jnp.where((program.cost > 0) | (program.epigraph > 0), own, 0)
    slopes = transposed_times(absolute, minimized * matrices.lengths)
    curvatures = jnp.abs(diagonal(matrices.hessian))
    slope, bend = jnp.sum(slopes * jnp.maximum(x, 1)), jnp.sum(curvatures * jnp.maximum(x, 1) ** 2)
    # A variable at zero is resolved to a share of its scale factor. A curvature that grows without
    # bound there, like that of √x, is capped.
    near_zero = jnp.sum(_NEAR_ZERO * slopes + eps * jnp.minimum(curvatures, eps**-0.5))
    # a smoothed kink's curvature grows as 1/μ.
    smooth = jnp.where(state.kinks.on, state.barrier, 1) * curvatures
    round_off_floor = _ROUND_OFFS * eps * (jnp.sum(slopes * x + eps * smooth * x**2) + near_zero)
    # A large constant in the objectives must not loosen the tolerance either. So their size counts
    # only as far as their slopes and curvatures can change them.
    size = jnp.minimum(
        jnp.sum(minimized * values), slope + bend
    ) + round_off_floor / default_tolerance(task)
    size = jnp.where(slope == 0, 1, size)  # a constant objective only asks for a feasible point
    noise = _ROUND_OFFS * eps * jnp.sum(own * terms) + round_off_floor
    flat = jnp.where(
        state.kinks.on, 0, as_precise(eps, 1e-8, 1e-5) ** 2 * jnp.sum(curvatures * x**2)
    )
    # Without this floor on its residual, an equality that holds a variable on a bound at zero would
    # drive its multiplier to overflow.
    zeros = matrices.lengths * times(absolute, jnp.minimum(x, eps**2))
    row_noise = jnp.where(constant, 2 * violation, 2 * (eps * (terms + matrices.fixed) + zeros))
    return Tolerances(row_noise, violation, noise, size, flat)


def allowed(task: Task, state: State) -> Array:
    """The gap at which to stop: that of a success or, in a costly solve of a front, one that is
    within the front's accuracy."""
    strict = tolerance(task) * state.tolerances.size
    if task.enough is None:
        return strict
    objectives = jnp.abs(
        weights(formulate(task, state, False), state.iterate)[: task.objective.n_objectives]
    )
    costly = (state.counts.n_iter >= task.enough.n_iter) & (state.mode == OPTIMIZE)
    return jnp.maximum(strict, jnp.where(costly, jnp.sum(objectives * task.enough.gaps), 0))


def falls_short(task: Task, state: State) -> Array:
    """Whether a solve that stops here is only within a front's accuracy, not the tolerance."""
    if task.enough is None:
        return jnp.array(False)
    size = state.tolerances.size
    least = leniency(task) * default_tolerance(task) + state.tolerances.flat / nonzero(size)
    return (-state.progress.theta > jnp.maximum(tolerance(task), least)) | quasi.is_on(state)


def is_loose(task: Task, state: State) -> Array:
    """Whether the gap at which to stop is that of a front's accuracy."""
    return allowed(task, state) > tolerance(task) * state.tolerances.size


def acceptable(task: Task, state: State) -> Array:
    """The gap at which to stop if round-off keeps the solve from getting further."""
    least = leniency(task) * default_tolerance(task) * state.tolerances.size
    return jnp.maximum(allowed(task, state), least + state.tolerances.flat)


def resolution(task: Task, state: State, matrices: Matrices) -> Array:
    """The least rise above a minimum that leaves a later solve room to move."""
    smooth = jnp.where(state.kinks.on, state.barrier, 1) * jnp.abs(diagonal(matrices.hessian))
    move = as_precise(task.objective.shape.eps, *_LEAST_ROOM)
    return allowed(task, state) + state.tolerances.noise + move**2 * jnp.sum(smooth)


def smoothing_gap(task: Task, state: State, program: Program) -> Array:
    point = state.iterate
    return jnp.sum(
        jnp.abs(weights(program, point) * task.objective.mapped(point.exact - point.fun))
    )


def gap(task: Task, state: State, program: Program, decrement: Array) -> Array:
    point = state.iterate
    above = excesses(task, program, point.exact, point.epigraph) - state.tolerances.row_noise
    above = jnp.max(
        jnp.where(program.epigraph > 0, above / nonzero(program.epigraph), 0), initial=0
    )
    # A large inertia correction damps the step, and so the decrement. The barrier does too, so the
    # complementarity counts as at least μ.
    decrement *= jnp.maximum(state.solve.delta_w, 1)
    if state.quasi is not None and task.enough is not None:
        left = jnp.where(state.counts.n_iter >= _LEAST_STEPS, state.quasi.trend.left, jnp.inf)
        decrement = jnp.where(
            state.quasi.on & is_loose(task, state), jnp.maximum(decrement, left), decrement
        )
    complementarity = jnp.maximum(jnp.sum(point.slacks * point.multipliers), state.barrier)
    return decrement + complementarity + smoothing_gap(task, state, program) + above


def is_feasible(task: Task, state: State, fun: Array, factor: Array | float = 1.0) -> Array:
    return jnp.all(violations(task, fun) <= factor * state.tolerances.violation)


def has_lost_an_inequality(task: Task, state: State) -> Array:
    """On the way to an infimum at infinity, an inequality's terms can grow until their round-off
    hides a real violation. Whether that has happened."""
    most = _MOST_GROWTH * task.objective.shape.eps * state.scales.first
    return jnp.any(violations(task, state.iterate.exact) > most)
