"""The primal-dual Newton system, equation (13) of Wächter and Biegler, and the direction that its
solution gives."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import stop
from lscg_jax._newton.linear import Step, System
from lscg_jax._newton.program import (
    LAST_ITERATIONS,
    Program,
    of_rows,
    residuals,
    scale_factors,
    weights,
)
from lscg_jax._newton.start import FIRST_BARRIER
from lscg_jax._newton.state import (
    CORRECTION,
    NEGATIVE_CURVATURE,
    OPTIMIZE,
    SENSITIVITY,
    Direction,
    Matrices,
    State,
)
from lscg_jax._problem.matrices import diagonal, entrywise, times, transposed_times
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import first_case, nonzero, scattered

# Times μ, added to the diagonal. Without it the barrier alone would drive a free variable to
# infinity.
_DAMPING = 1e-2
_LEAST_SIZE = 1e-3  # of the typical size: that of a variable which hardly matters to the Lagrangian


def is_finishing(task: Task, state: State) -> Array:
    left = task.max_iter - state.counts.n_iter
    last = (left <= LAST_ITERATIONS) & (task.max_iter >= 4 * LAST_ITERATIONS)
    # Quasi-Newton steps do not shrink fast enough to end feasible by themselves.
    if state.quasi is not None:
        last |= state.quasi.on & (state.progress.gap <= stop.allowed(task, state))
    inequalities = jnp.where(
        task.objective.inequalities, task.objective.ordered(state.iterate.fun), 0
    )
    return last & (state.mode == OPTIMIZE) & jnp.any(inequalities > state.tolerances.violation)


def system(task: Task, state: State, program: Program, matrices: Matrices) -> System:
    """In the variables (x / scale factors, t), with rows of length one."""
    point, solve, lengths, scale = (
        state.iterate,
        state.solve,
        matrices.lengths,
        scale_factors(task, state),
    )
    n, own = point.x.size, weights(program, point) * matrices.lengths
    terms = transposed_times(entrywise(jnp.abs, matrices.rows), jnp.abs(own))
    signed = diagonal(matrices.hessian)
    curvatures = jnp.abs(signed)
    # A smoothed kink's curvature grows as 1/μ. That part must not scale the inertia correction,
    # unless it is negative, and so is what has to be corrected.
    stiff = state.kinks.on & (signed > 0)
    smooth = jnp.where(stiff, state.barrier / FIRST_BARRIER, 1) * curvatures
    sizes, delta_scales = _floored(terms + curvatures), _floored(terms + smooth)

    near = jnp.where(
        program.paired[: 2 * n], jnp.tile(scale, 2) / nonzero(point.slacks[: 2 * n]), 0
    )
    barriers = jnp.sum((point.multipliers[: 2 * n] * jnp.tile(scale, 2) * near).reshape(2, n), 0)
    least = _DAMPING * state.barrier + task.objective.shape.eps * terms
    stiffness = jnp.append(
        jnp.where(scale > 0, barriers + least, 1), (~program.has_epigraph).astype(own.dtype)
    )
    pull = jnp.append(
        state.barrier * (near[:n] - near[n:]), -program.has_epigraph.astype(own.dtype)
    )

    slacks, multipliers = of_rows(point.slacks, program), of_rows(point.multipliers, program)
    inequality = of_rows(program.paired, program)
    softness = jnp.where(inequality, slacks / lengths / nonzero(multipliers * lengths), 0)
    off_centre = jnp.where(inequality, slacks - state.barrier / nonzero(multipliers), 0)
    left = jnp.where(
        solve.purpose == CORRECTION, solve.residuals, residuals(task, state, program, point)
    )

    plain = ~is_finishing(task, state)
    none, probe = jnp.zeros_like(own), delta_scales * solve.iterate
    right = first_case(
        (solve.purpose == NEGATIVE_CURVATURE, (none, probe, none)),
        (solve.purpose == SENSITIVITY, (none, probe, scattered(own, 2))),
        (plain, (own, pull, (off_centre - left) / lengths)),
        otherwise=(none, jnp.zeros_like(pull), -left / lengths),
    )
    return System(
        rows=matrices.rows,
        epigraph=program.epigraph / lengths,
        hessian=matrices.hessian,
        diagonal=stiffness,
        sizes=sizes,
        delta_scales=delta_scales,
        softness=softness,
        live=program.constraints,
        weights=right[0],
        pull=right[1],
        residuals=right[2],
    )


def _floored(sizes: Array) -> Array:
    """The sizes, kept above a share of their geometric mean, and with one more for t."""
    typical = jnp.exp(jnp.sum(jnp.log(nonzero(sizes))) / nonzero(jnp.sum(jnp.sign(sizes))))
    return jnp.append(sizes + _LEAST_SIZE * typical, 1)


def direction(
    task: Task, state: State, program: Program, matrices: Matrices, system: System, step: Step
) -> Direction:
    """The steps of the slacks and of the bounds' multipliers follow from complementarity, (12)."""
    point, n, plain = state.iterate, state.iterate.x.size, ~is_finishing(task, state)
    dx, depigraph, drows = (
        step.variables[:n] * scale_factors(task, state),
        step.variables[n],
        step.multipliers,
    )
    slacks, multipliers = nonzero(point.slacks), nonzero(point.multipliers)
    # On a pair, ds/s + dz/z = μ/(s·z) − 1.
    total = jnp.where(plain, state.barrier / (slacks * multipliers) - 1, 0)
    dbounds, drows = jnp.concatenate([dx, -dx]), drows / matrices.lengths
    growth = dbounds / slacks[: 2 * n], total[2 * n :] - drows / multipliers[2 * n :]
    growths = jnp.where(program.paired, jnp.concatenate(growth), 0)
    dbound_multipliers = point.multipliers[: 2 * n] * (total - growths)[: 2 * n]

    changes = times(matrices.rows, step.variables[:n])
    slope = jnp.sum(program.cost * matrices.lengths * changes) + depigraph
    changes -= system.epigraph * depigraph
    square = jnp.sum(system.pull * step.variables)
    square -= jnp.sum((system.weights + step.multipliers) * changes)
    square = jnp.abs(square) + jnp.sum((point.slacks * point.multipliers * growths**2)[2 * n :])
    prices = of_rows(point.multipliers, program) + drows
    price = jnp.sum(jnp.abs(prices * residuals(task, state, program, point)))
    return Direction(
        x=dx,
        epigraph=depigraph,
        slacks=growths * point.slacks,
        multipliers=jnp.concatenate([dbound_multipliers, jnp.where(plain, drows, 0)]),
        slope=slope - state.barrier * jnp.sum(growths),
        price=price,
        decrement=square + price,
    )
