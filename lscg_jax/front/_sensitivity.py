"""How the points of a sweep move when its problem changes.

An anchor point moves as the solution of its own subproblem. Any other keeps its place in the
normalized coordinates, whose corners move with the extreme points: it moves as the solution of
`minimize_toward` does, with the reference and the weights that those coordinates give it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._calls import derivatives
from lscg_jax._calls.engines import Found
from lscg_jax._runtime.arrays import eps
from lscg_jax._runtime.compiled import Problem
from lscg_jax.front._arrays import as_in_numpy, filled, take
from lscg_jax.front._rounds import Points
from lscg_jax.front._scale import Scale
from lscg_jax.front._subproblems import just_within
from lscg_jax.front._tasks import Order, Rows
from lscg_jax.result import Result

# An end is differentiated with this power of eps of the other objectives, which choose among its
# objective's minimizers.
_TIE = 0.4


def differentiable(problem: Problem, worst: Array, points: Points, scale: Scale) -> Any:
    """The result and the auxiliary output, as functions of the problem and of `worst`."""
    outputs = points.solution.result, points.aux
    return derivatives.with_floats(outputs, _outputs(problem, worst, points, scale))


@jax.custom_jvp
def _outputs(problem: Problem, worst: Array, points: Points, scale: Scale) -> list[Array]:
    """Nothing of the derivative is traced unless it is asked for."""
    return derivatives.floats((points.solution.result, points.aux))


@_outputs.defjvp
def _outputs_jvp(primals: Any, tangents: Any) -> Any:
    def outputs(problem: Problem, worst: Array) -> list[Array]:
        with as_in_numpy():
            return derivatives.floats(_moving(problem, worst, *primals[2:]))

    return jax.jvp(outputs, primals[:2], tangents[:2])


def _moving(problem: Problem, worst: Array, points: Points, scale: Scale) -> tuple[Result, Any]:
    order = Order.of(problem.task)
    success, k = points.solution.result.success, points.values.shape[1]
    solved = jnp.where(success[:, None], points.values, jnp.nan)
    extremes = jnp.concatenate([jnp.nanargmin(solved, axis=0), jnp.nanargmax(solved, axis=0)])
    ends = order(_attached(problem, worst, order, take(points, extremes), scale, scale)[0].fun)
    ends = jnp.where(success.any(), ends, 0)
    low, high = jnp.diagonal(ends[:k]), jnp.diagonal(ends[k:])
    scale = scale.between(lax.stop_gradient(low), lax.stop_gradient(high))
    return _attached(problem, worst, order, points, scale, scale.between(low, high))


def _attached(
    problem: Problem, worst: Array, order: Order, points: Points, fixed: Scale, moving: Scale
) -> tuple[Result, Any]:
    subproblems, solution, anchor = points.subproblems, points.solution, points.anchor[:, None]
    values = jnp.nan_to_num(filled(points.values, solution.result.success), posinf=0)
    bound = jnp.where(subproblems.reference == just_within(worst), worst, 0)
    reference = jnp.where(
        anchor,
        subproblems.reference + (bound - lax.stop_gradient(bound)),
        moving.inverse(fixed(values)),
    )
    # Scaling an objective of the subproblem turns its ray, and leaves the point a solution.
    factors = jnp.where(anchor, 1, subproblems.scale_factor / moving.ranges(reference))
    tie = eps(values) ** _TIE * (subproblems.exact & ~(bound != 0).any(axis=1))[:, None, None]
    subproblems = subproblems._replace(
        x=solution.result.x, reference=reference, mix=factors[..., None] * subproblems.mix + tie
    )
    assert solution.multipliers is not None
    multipliers = solution.multipliers.at[:, : values.shape[1]].divide(lax.stop_gradient(factors))

    def one(rows: Rows, found: Found) -> Found:
        return derivatives.attach(
            problem._replace(task=rows.task(problem.task)), found, "on a front"
        )

    found = Found(solution._replace(multipliers=multipliers), points.aux, None)
    rows = Rows.of(subproblems, order, True, 0, None, None), found
    # JAX cannot batch the tangent of a custom reverse rule.
    plain = problem.functions.program.is_plain
    found = jax.vmap(one)(*rows) if plain else lax.map(lambda row: one(*row), rows)
    return found.solution.result, found.aux
