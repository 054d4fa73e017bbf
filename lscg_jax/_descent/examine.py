"""From an evaluation to an iterate: scale it, and solve its subproblem."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import subproblem
from lscg_jax._descent.points import Move, Point, below_largest
from lscg_jax._descent.policy import Policy, Secant
from lscg_jax._descent.states import RESTART, START, Evaluation, State
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import absolute_dot

_ROUND_OFFS = 4  # a value is taken to carry so many rounding errors, of itself and of x


def examine(policy: Policy, state: State, found: Evaluation, fresh: Array) -> tuple[State, Move]:
    """The state at the new iterate, without θ or a direction yet, and the step to it."""
    objective, old, preconditioner = policy.task.objective, state.iterate, state.preconditioner
    x, step_size = found.x, state.line.step_size
    rows = preconditioner.whiten(found.gradients * (1 / old.scale)[:, None])
    room = None if objective.box is None else preconditioner.room(objective.box, x)
    displacement = preconditioner.displacement(x - old.point.x, step_size * old.direction)

    divisors = policy.divisors(state, Secant(x, rows, room, displacement, fresh))
    scale, rows = old.scale * divisors, rows / divisors[:, None]
    values = objective.ordered(found.fun) / scale
    share = _ROUND_OFFS * policy.task.eps
    round_off = share * objective.magnitudes(found.fun) + absolute_dot(found.gradients, share * x)
    noise = (round_off + state.progress.roughness) / scale
    offsets = _offsets(objective, values, noise)
    steepest, weights = subproblem.solve(rows, offsets, old.point.weights, room)  # (6)

    new = old._replace(
        point=Point(x, values, rows, steepest, weights, offsets, room),
        fun=found.fun,
        gradients=found.gradients,
        scale=scale,
        noise=noise,
        step_size=jnp.where(state.phase == RESTART, old.step_size, step_size),
    )
    start = state.start._replace(fun=jnp.where(state.phase == START, found.fun, state.start.fun))
    previous = old.point._replace(jacobian=old.point.jacobian / divisors[:, None])
    move = Move(new.point, previous, old.direction, step_size, fresh, 1 / divisors, displacement)
    return state._replace(iterate=new, start=start), move


def _offsets(objective: Objective, values: Array, noise: Array) -> Array | None:
    if objective.reference is None:
        return None
    offsets = below_largest(values, noise)
    if objective.repeated is None:
        return offsets
    return offsets - objective.repeated.astype(values.dtype)
