"""When a point counts as a solution.

The *gap* estimates how much lower the goals can go: the Newton decrement, the complementarity, and
what rounding the kinks has changed. It does not depend on the units of anything.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.program import (
    Program,
    box_of,
    excesses,
    formulate,
    units,
    violations,
    weights,
)
from lscg_jax._newton.state import OPTIMIZE, Matrices, State, Tolerances
from lscg_jax._problem.matrices import diagonal, entrywise, times, transposed_times
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import as_precise, nonzero

_ROUNDINGS = 16  # so many rounding errors of x are no distance
_MOST_GROWTH = 1e12  # of a limit's terms since the start, up to which they excuse a violation
_NEAR_ZERO = 1e-3  # of its unit: the least size of a variable, for its rounding error


def default_tolerance(task: Task) -> float:
    return as_precise(task.objective.shape.eps, 1e-10, 1e-6)


def tolerance(task: Task) -> Array | float:
    return default_tolerance(task) if task.tol is None else task.tol


def leniency(task: Task) -> float:
    """How much more is allowed, once rounding has stopped all progress."""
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
    scale, absolute = nonzero(units(task, state)), entrywise(jnp.abs, matrices.rows)
    x, own = jnp.abs(point.x) / scale, jnp.abs(weights(program, point))
    values = task.objective.magnitudes(point.fun) + jnp.abs(point.level * program.level)
    terms = values + matrices.lengths * times(absolute, x)

    # A slope such as that of √x says nothing beyond the distance to zero, or to a bound.
    share = _violation_share(task)
    edge = jnp.minimum(x, jnp.minimum(point.x - box.lower, box.upper - point.x) / scale)
    moves = jnp.where(x <= share, 2 * x, share * x)  # so little of its unit passes for zero
    moves = jnp.minimum(moves, jnp.maximum(2 * edge, 4 * eps * x))
    violation = share * (values + matrices.fixed) + matrices.lengths * times(absolute, moves)
    # No step can mend a row of fixed variables alone. It is met if a success could have left it so.
    constant = task.objective.limits & ~matrices.sloped & (matrices.fixed > 0)
    violation = jnp.where(constant, violation_leniency(task) * violation, violation)

    # However large a limit's multiplier is, it must not excuse anything.
    minimized = jnp.where((program.cost > 0) | (program.level > 0), own, 0)
    slopes = transposed_times(absolute, minimized * matrices.lengths)
    curvatures = jnp.abs(diagonal(matrices.hessian))
    slope, bend = jnp.sum(slopes * jnp.maximum(x, 1)), jnp.sum(curvatures * jnp.maximum(x, 1) ** 2)
    # At zero, x is resolved to a share of its unit. A curvature like that of √x is capped.
    near_zero = jnp.sum(_NEAR_ZERO * slopes + eps * jnp.minimum(curvatures, eps**-0.5))
    smooth = jnp.where(state.kinks.on, state.barrier, 1) * curvatures  # a kink's grows as 1/μ
    grain = _ROUNDINGS * eps * (jnp.sum(slopes * x + eps * smooth * x**2) + near_zero)
    # A constant in the values must not excuse anything either.
    size = jnp.minimum(jnp.sum(minimized * values), slope + bend) + grain / default_tolerance(task)
    size = jnp.where(slope == 0, 1, size)  # a constant goal only asks for a feasible point
    noise = _ROUNDINGS * eps * jnp.sum(own * terms) + grain
    flat = jnp.where(
        state.kinks.on, 0, as_precise(eps, 1e-8, 1e-5) ** 2 * jnp.sum(curvatures * x**2)
    )
    # An equality that holds a variable on a bound at zero would drive its multiplier to overflow.
    zeros = matrices.lengths * times(absolute, jnp.minimum(x, eps**2))
    row_noise = jnp.where(constant, 2 * violation, 2 * (eps * (terms + matrices.fixed) + zeros))
    return Tolerances(row_noise, violation, noise, size, flat)


def allowed(task: Task, state: State) -> Array:
    """The gap at which to stop: that of a success, or one that would not show on a front."""
    strict = tolerance(task) * state.tolerances.size
    if task.enough is None:
        return strict
    goals = jnp.abs(weights(formulate(task, state, False), state.iterate)[: task.objective.n_goals])
    costly = (state.counts.n_iter >= task.enough.n_iter) & (state.mode == OPTIMIZE)
    return jnp.maximum(strict, jnp.where(costly, jnp.sum(goals * task.enough.gaps), 0))


def falls_short(task: Task, state: State) -> Array:
    """Whether a solve that stops here does so only because more work would not show."""
    if task.enough is None:
        return jnp.array(False)
    size = state.tolerances.size
    least = leniency(task) * default_tolerance(task) + state.tolerances.flat / nonzero(size)
    return -state.progress.theta > jnp.maximum(tolerance(task), least)


def acceptable(task: Task, state: State) -> Array:
    """That of one which rounding keeps from getting further."""
    least = leniency(task) * default_tolerance(task) * state.tolerances.size
    return jnp.maximum(allowed(task, state), least + state.tolerances.flat)


def rounding_gap(task: Task, state: State, program: Program) -> Array:
    point = state.iterate
    return jnp.sum(
        jnp.abs(weights(program, point) * task.objective.mapped(point.exact - point.fun))
    )


def gap(task: Task, state: State, program: Program, decrement: Array) -> Array:
    point = state.iterate
    above = excesses(task, program, point.exact, point.level) - state.tolerances.row_noise
    above = jnp.max(jnp.where(program.level > 0, above / nonzero(program.level), 0), initial=0)
    # A large shift damps the step, and so the decrement. So does μ.
    decrement *= jnp.maximum(state.solve.shift, 1)
    complementarity = jnp.maximum(jnp.sum(point.slacks * point.multipliers), state.barrier)
    return decrement + complementarity + rounding_gap(task, state, program) + above


def is_feasible(task: Task, state: State, fun: Array, factor: Array | float = 1.0) -> Array:
    return jnp.all(violations(task, fun) <= factor * state.tolerances.violation)


def has_lost_a_limit(task: Task, state: State) -> Array:
    """On the way to an infimum at infinity, a limit's terms can grow until it is all rounding."""
    most = _MOST_GROWTH * task.objective.shape.eps * state.scales.first
    return jnp.any(violations(task, state.iterate.exact) > most)
