"""Derivatives of a solution, by implicit differentiation of its optimality conditions.

With G the rows and λ their multipliers, a solution has Σλᵢ∇Gᵢ = 0 in the variables that are inside
their bounds. Wherever λᵢ > 0, a limit is at zero and a goal ties with the others. Differentiating
gives a saddle-point system. It is solved in the null space of those rows, by conjugate gradients on
Hessian-vector products, so memory depends on neither n² nor the number of iterations.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._descent.state import State, Task, flat_result, row_weights
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import dot, eps, nonzero, norm
from lscg_jax._runtime.xla import varying_axes
from lscg_jax.result import Result

_MAX_PRODUCTS = 10_000


class Solution(NamedTuple):
    result: Result
    multipliers: Array | None  # λ, if there are ties or limits
    width: Array | None  # over which kinks were rounded in the end


def solution(task: Task, state: State) -> Solution:
    objective = task.objective
    tied = objective.reference is not None or objective.constrained
    return Solution(
        flat_result(task, state),
        row_weights(state) if tied else None,
        None if objective.width is None else state.regime.width,
    )


def solve(run: Callable[[Task], Solution], task: Task) -> Result:
    """`run(task)[0]`, with derivatives with respect to everything in the task."""
    found = run(_map_floats(lax.stop_gradient, task))
    floats = iter(_attach(task, found))
    return _map_floats(lambda _: next(floats), found)[0]


@jax.custom_jvp
def _attach(task: Task, found: Solution) -> list[Array]:
    """The floating-point leaves of a solution, as functions of its task."""
    return _floats(found)


@_attach.defjvp
def _attach_jvp(primals: tuple[Task, Solution], tangents: tuple[Task, Any]) -> tuple[Any, Any]:
    task, found = primals
    _check_unique(task)
    floats = _attach(task, found)
    attached = iter(floats)
    return floats, _tangents(task, tangents[0], _map_floats(lambda _: next(attached), found))


def _check_unique(task: Task) -> None:
    m = task.objective.program.m
    if m > 1 and task.objective.reference is None and not task.options.hold_weights:
        raise TypeError(
            f"The result of `minimize` with {m} objectives has no derivative: Pareto points come "
            "in continua, so the end point is not locally unique. Use `minimize_toward`, whose "
            "solution is unique, or pass `hold_weights=True` to differentiate with the final "
            "weights held fixed. If no derivative is wanted, apply `jax.lax.stop_gradient` to the "
            "solve's inputs."
        )


def _tangents(task: Task, dtask: Task, found: Solution) -> list[Array]:
    result, ties, m = found.result, found.multipliers is not None, task.objective.program.m
    objective, x, box = task.objective, result.x, task.objective.box
    multipliers = result.weights if found.multipliers is None else found.multipliers

    def own(objective: Objective) -> Objective:
        order = objective.order if ties else None
        return dataclasses.replace(objective, box=box, order=order, width=found.width)

    def conditions(objective: Objective, x: Array) -> tuple[Array, Array]:
        objective = own(objective)
        values = objective.ordered(objective.evaluate(objective.just_inside(x))[0])
        return dot(multipliers, objective.jacobian(x)), values

    def outputs(objective: Objective, x: Array, multipliers: Array) -> tuple[Array, Any, Array]:
        objective = own(objective)
        fun, aux = objective.evaluate(objective.just_inside(x))
        weights = objective.transposed(multipliers)
        return fun[:m], aux, weights / jnp.sum(abs(weights[:m]))

    side = jnp.zeros_like(x) if box is None else box.side(x)
    rows, goals = own(objective).jacobian(x), ~own(objective).limits
    free, active = side == 0, (multipliers > 0) & (~goals | (objective.reference is not None))
    active |= own(objective).equalities
    pivot = jnp.argmax(jnp.where(goals, multipliers, -1))
    # ridge·dx keeps the ties and the limits.
    ridge = rows - jnp.where(goals[:, None], rows[pivot], 0)
    ridge = jnp.where(active[:, None] & free[None], ridge, 0)
    lengths = nonzero(norm(ridge))
    inverse = jnp.linalg.pinv(ridge / lengths[:, None]) / lengths[None] if ties else ridge.T
    _, hessian = jax.linearize(lambda x: dot(multipliers, own(objective).jacobian(x)), x)

    def project(v: Array) -> Array:
        return jnp.where(free, v, 0) - dot(inverse, dot(ridge, v))

    solve_reduced, regular = _reduced_solver(hessian, project, x)
    valid = result.success & regular

    dobjective = _map_floats(lambda leaf: _zero_unless(valid, leaf), dtask.objective)
    dx = jnp.zeros_like(x)
    if dobjective.box is not None:
        dx = jnp.where(side < 0, dobjective.box.lower, jnp.where(free, 0, dobjective.box.upper))
    dgradient, dvalues = jax.jvp(conditions, (objective, x), (dobjective, dx))[1]
    across = -dot(inverse, jnp.where(active, dvalues - jnp.where(goals, dvalues[pivot], 0), 0))
    dgradient = dgradient + hessian(across)
    along = solve_reduced(-project(dgradient))
    dx = dx + across + along
    shift = -dot(jnp.where(free, dgradient + hessian(along), 0), inverse)
    dmultipliers = shift - jnp.sum(jnp.where(goals, shift, 0)) * (
        jnp.arange(len(shift)) == pivot
    ).astype(x.dtype)

    primals, seeds = (objective, x, multipliers), (dobjective, dx, dmultipliers)
    dfun, daux, dweights = jax.jvp(outputs, primals, seeds)[1]
    total = sum(jnp.sum(leaf).astype(x.dtype) for leaf in _floats(dtask))
    zeros = _map_floats(jnp.zeros_like, result)
    dresult = dataclasses.replace(
        zeros, x=dx, fun=dfun, aux=daux, weights=dweights[:m], history=None
    )
    if result.multipliers is not None:
        dresult = dataclasses.replace(dresult, multipliers=dweights[m:])
    dresult = _map_floats(lambda leaf: _nan_unless(valid, leaf, total), dresult)
    # The path to a solution has no implicit derivative.
    dhistory = _map_floats(lambda leaf: _nan_unless(valid & False, leaf, total), zeros.history)
    dresult = dataclasses.replace(dresult, history=dhistory)
    return _floats(
        (dresult, dmultipliers if ties else None, _map_floats(jnp.zeros_like, found.width))
    )


def _reduced_solver(
    hessian: Callable[[Array], Array], project: Callable[[Array], Array], x: Array
) -> tuple[Callable[[Array], Array], Array]:
    """A solver for the projected Hessian, and whether that is regular enough to trust it."""
    probe = jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype) ** 1.5) + jnp.zeros_like(x)
    size = nonzero(norm(hessian(project(probe))) / norm(probe))
    size = jnp.where(norm(project(probe)) > eps(x) ** 0.5 * norm(probe), size, 1)

    def operator(v: Array) -> Array:
        inside = project(v)
        return project(hessian(inside)) / size + (v - inside)

    def iterate(operator: Callable[[Array], Array], b: Array) -> Array:
        limit = min(20 * x.size + 20, _MAX_PRODUCTS)
        return jax.scipy.sparse.linalg.cg(operator, b, tol=eps(x) ** 0.75, maxiter=limit)[0]

    # A generic right-hand side has no solution if the minimizer is not isolated.
    residual = operator(lax.stop_gradient(iterate(operator, probe))) - probe
    regular = norm(residual) <= eps(x) ** (1 / 3) * norm(probe)
    return lambda b: lax.custom_linear_solve(operator, b / size, iterate, symmetric=True), regular


def _zero_unless(valid: Array, tangent: Array) -> Array:
    """Cut a failed start off from its inputs, so that its NaN cannot leak into a shared gradient.

    Under `shard_map`, a tangent that all devices share has to keep its type, and is left alone.
    """
    return jnp.where(valid, tangent, 0) if varying_axes(valid) <= varying_axes(tangent) else tangent


def _nan_unless(valid: Array, tangent: Array, source: Any) -> Array:
    """The tangent if valid, and NaN if not. In reverse, NaN flows back to `source`, unless the
    cotangent is zero, so that a loss can mask failed starts."""
    poison = lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(source, tangent.shape).astype(tangent.dtype),
        solve=lambda _, b: jnp.where(valid, jnp.zeros_like(b), jnp.nan),
        transpose_solve=lambda _, b: jnp.where(valid | (b == 0), jnp.zeros_like(b), jnp.nan),
    )
    return jnp.where(valid, tangent, 0) + poison


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact))


def _map_floats(fun: Callable[[Array], Array], tree: Any) -> Any:
    return jax.tree.map(lambda leaf: fun(leaf) if _is_float(leaf) else leaf, tree)


def _floats(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]
