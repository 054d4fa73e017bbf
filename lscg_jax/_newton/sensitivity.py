"""Whether a solution and its multipliers are unique.

At a solution, the Newton system is solved once for a generic perturbation of the gradient and of
the sides (Fiacco, Math. Program. 10, 1976). If x or the multipliers are not unique, only the
barrier resists it, and they respond by about 1/μ. Otherwise they respond by about one.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.linear import Step
from lscg_jax._newton.state import Matrices, Response, State
from lscg_jax._problem.task import Task
from lscg_jax._runtime.arrays import as_precise, peak

# The largest responses that count as regular, in float64 and in float32. They lie about midway
# between one and 1/μ, on a logarithmic scale.
_OF_X, _OF_MULTIPLIERS = (1e5, 1e2), (1e6, 1e4)
_SMALL = 1e-3  # of the objectives' multipliers: any other is judged as if it were at least so large


def response(matrices: Matrices, step: Step) -> Response:
    return Response(peak(step.variables[:-1]), step.multipliers / matrices.lengths)


def is_isolated(task: Task, state: State) -> Array:
    """Whether x is the only minimizer nearby. That is unknown without the whole Hessian."""
    shape = task.objective.shape
    return (state.response.x <= as_precise(shape.eps, *_OF_X)) & (shape.storage != "products")


def unique_multipliers(task: Task, state: State, matrices: Matrices, rows: Array) -> Array:
    """For `Result.unique`, from the multipliers of the rows. It is the sum that counts for a
    constraint that has been split."""
    objective, active = task.objective, rows != 0
    least = _SMALL * jnp.sum((rows * matrices.lengths)[: objective.n_objectives]) / matrices.lengths
    most = as_precise(objective.shape.eps, *_OF_MULTIPLIERS) * jnp.maximum(rows, least)
    moves = state.response.multipliers
    moves -= objective.opposite(jnp.where(objective.equalities, moves, 0))

    def of_values(rows: Array) -> Array:
        weights = objective.transposed(jnp.where(active, rows, 0))
        return jnp.abs(jnp.append(weights[: objective.shape.m], objective.multipliers(weights)))

    return (of_values(moves) <= of_values(most)) & objective.is_inside_front(rows)
