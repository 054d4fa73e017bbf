"""Derivatives of a solution, by implicit differentiation of its optimality conditions.

With G the rows and λ their multipliers, a solution has Σλᵢ∇Gᵢ = 0 in the variables that are inside
their bounds. Wherever λᵢ > 0, an inequality is at zero and an objective ties with the others.
Differentiating gives a saddle-point system. It is solved in the null space of those rows, by
conjugate gradients on Hessian-vector products, so memory depends on neither n² nor the number of
iterations.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._calls.engines import Found
from lscg_jax._problem.matrices import as_array
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import dot, eps, nonzero, norm
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.xla import varying_axes
from lscg_jax.result import Result

_MAX_PRODUCTS = 10_000


Case = Literal["unique", "held weights", "on a front", "under limits"]
"""What makes the solution of a problem with several objectives unique."""


def constant(tree: Any) -> Any:
    return _map_floats(lax.stop_gradient, tree)


def attach(problem: Problem, found: Found, case: Case) -> Found:
    """A solution, as a function of its problem."""
    return with_floats(found, _attach(case, problem, found))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(case: Case, problem: Problem, found: Found) -> list[Array]:
    return floats(found)


@_attach.defjvp
def _attach_jvp(case: Case, primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, found = primals
    if case == "unique":
        _check_unique(problem.task.objective)
    found = attach(problem, found, case)
    rule = _by_envelope if case in ("on a front", "under limits") else _tangents
    return floats(found), floats(rule(problem, tangents[0], found)[0])


def of_success(outputs: tuple[Result, Any], inputs: Any) -> tuple[Result, Any]:
    """A result and its auxiliary output, whose derivatives are NaN if it has failed."""
    return with_floats(outputs, _of_success(outputs[0].success, floats(outputs), floats(inputs)))


@jax.custom_jvp
def _of_success(success: Array, outputs: list[Array], inputs: list[Array]) -> list[Array]:
    return outputs


@_of_success.defjvp
def _of_success_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    total = _total(tangents[2], primals[1][0])
    return _of_success(*primals), [_nan_unless(primals[0], leaf, total) for leaf in tangents[1]]


def _check_unique(objective: Objective) -> None:
    m = objective.shape.m
    if m > 1 and objective.reference is None:
        raise TypeError(
            f"The result of `minimize` with {m} objectives has no derivative: Pareto points come "
            "in continua, so the end point is not locally unique. Use `minimize_toward`, whose "
            "solution is unique, or pass `hold_weights=True` to differentiate with the final "
            "weights held fixed. If no derivative is wanted, apply `jax.lax.stop_gradient` to the "
            "solve's inputs."
        )


def _tangents(
    problem: Problem, dproblem: Problem, found: Found, or_nan: bool = True
) -> tuple[Found, Array]:
    """The tangent of the solution, and whether it exists. If not, that of `fun` is zero or NaN."""
    (result, tied, side, _, smoothing, *_), objective = found.solution, problem.task.objective
    x, box, m, ties = result.x, objective.box, objective.shape.m, tied is not None
    multipliers = result.weights if tied is None else tied

    def own(problem: Problem) -> Objective:
        objective = problem.task.objective
        return dataclasses.replace(objective, box=box, order=objective.order if ties else None)

    def evaluate(problem: Problem, x: Array) -> tuple[Array, Any]:
        return problem.functions.modelled(objective.just_inside(x), smoothing)

    def gradients(problem: Problem, x: Array) -> Array:
        jacobian = problem.functions.jacobian(objective.just_inside(x), smoothing)
        return own(problem).gradients(as_array(jacobian))

    def conditions(problem: Problem, x: Array) -> tuple[Array, Array]:
        values = own(problem).ordered(evaluate(problem, x)[0])
        return dot(multipliers, gradients(problem, x)), values

    def outputs(problem: Problem, x: Array, multipliers: Array) -> tuple[Array, Any, Array]:
        fun, aux = evaluate(problem, x)
        weights = own(problem).transposed(multipliers)
        return fun[:m], aux, weights / jnp.sum(abs(weights[:m]))

    rows, objectives = gradients(problem, x), ~own(problem).inequalities
    free, active = side == 0, (multipliers > 0) & (~objectives | (objective.reference is not None))
    active |= own(problem).equalities
    pivot = jnp.argmax(jnp.where(objectives, multipliers, -1))
    # Where ridge·dx is zero, the objectives that tie go on tying, and the active constraints stay
    # active.
    ridge = rows - jnp.where(objectives[:, None], rows[pivot], 0)
    ridge = jnp.where(active[:, None] & free[None], ridge, 0)
    lengths = nonzero(norm(ridge))
    inverse = jnp.linalg.pinv(ridge / lengths[:, None]) / lengths[None] if ties else ridge.T
    _, hessian = jax.linearize(lambda x: dot(multipliers, gradients(problem, x)), x)

    def project(v: Array) -> Array:
        return jnp.where(free, v, 0) - dot(inverse, dot(ridge, v))

    solve_reduced, regular = _reduced_solver(hessian, project, x)
    valid = result.success & regular

    total = _total(dproblem, x)
    dproblem = _map_floats(lambda leaf: _zero_unless(valid, leaf), dproblem)
    dx = _with_bounds(dproblem, side, x)
    dgradient, dvalues = jax.jvp(conditions, (problem, x), (dproblem, dx))[1]
    across = -dot(inverse, jnp.where(active, dvalues - jnp.where(objectives, dvalues[pivot], 0), 0))
    dgradient = dgradient + hessian(across)
    along = solve_reduced(-project(dgradient))
    dx = dx + across + along
    shift = -dot(jnp.where(free, dgradient + hessian(along), 0), inverse)
    dmultipliers = shift - jnp.sum(jnp.where(objectives, shift, 0)) * (
        jnp.arange(len(shift)) == pivot
    ).astype(x.dtype)

    primals, seeds = (problem, x, multipliers), (dproblem, dx, dmultipliers)
    dfun, daux, dweights = jax.jvp(outputs, primals, seeds)[1]
    zeros = _map_floats(jnp.zeros_like, found)
    dresult = dataclasses.replace(
        zeros.solution.result,
        x=dx,
        fun=dfun,
        weights=dweights[:m],
        multipliers=objective.multipliers(dweights),
    )
    dresult, daux = _map_floats(lambda leaf: _nan_unless(valid, leaf, total), (dresult, daux))
    dresult = dresult if or_nan else dataclasses.replace(dresult, fun=jnp.where(valid, dfun, 0))
    # The path to a solution has no implicit derivative.
    dhistory = _map_floats(lambda leaf: _nan_unless(valid & False, leaf, total), zeros.history)
    dsolution = zeros.solution._replace(result=dresult, multipliers=dmultipliers if ties else None)
    return Found(dsolution, daux, dhistory), valid


def _by_envelope(problem: Problem, dproblem: Problem, found: Found) -> tuple[Found, Array]:
    """The values have a derivative even where x has none, by the envelope theorem: the largest
    objective changes as the Lagrangian does at a fixed x. On a front, the others follow that by the
    least correction. Under limits, they follow those that are active, and are otherwise unknown.
    """
    result, multipliers, side, _, smoothing, *_ = found.solution
    objective, x, success = problem.task.objective, result.x, result.success
    k, total = objective.n_objectives, _total(dproblem, x)
    assert multipliers is not None and objective.order is not None
    if problem.functions.program.is_plain or _has_second_derivatives(problem, x, smoothing):
        tangent, valid = _tangents(problem, dproblem, found, or_nan=False)
    else:
        zeros, valid = _map_floats(jnp.zeros_like, found), success & False
        tangent = _map_floats(lambda leaf: _nan_unless(valid, leaf, total), zeros)

    def values(problem: Problem, x: Array) -> tuple[Array, Array]:
        fun = problem.functions.modelled(objective.just_inside(x), smoothing)[0]
        return fun[: objective.shape.m], problem.task.objective.ordered(fun)

    dproblem = _map_floats(lambda leaf: _zero_unless(success & ~valid, leaf), dproblem)
    # JAX would evaluate a custom reverse rule forward, and fail, on a tangent known to be zero.
    unknown = jnp.where(False, total, 0)
    seeds = dproblem, _with_bounds(dproblem, side, x)
    seeds = _map_floats(lambda leaf: leaf + unknown.astype(leaf.dtype), seeds)
    dfun, drows = jax.jvp(values, (problem, x), seeds)[1]
    dlargest = dot(multipliers, drows) / nonzero(jnp.sum(multipliers[:k]))
    if objective.shape.limited:
        signs, known = jnp.asarray(objective.shape.signs, x.dtype), result.weights != 0
        dfun += signs * jnp.where(multipliers[-k:] > 0, -drows[-k:], dlargest - signs * dfun)
    else:
        assert objective.unweighted is not None
        tied, units = multipliers[:k] > 0, 1 / nonzero(jnp.max(abs(objective.unweighted), axis=0))
        rows = jnp.where(tied[:, None] & success, objective.order * units[None], 0)
        inverse, known = jnp.linalg.pinv(lax.stop_gradient(rows)), success
        dfun += units * dot(inverse, jnp.where(tied, dlargest - drows[:k], 0))
    dfun = jnp.where(valid, tangent.solution.result.fun, dfun)
    dfun = _nan_unless(success & (valid | known), dfun, total)
    dresult = dataclasses.replace(tangent.solution.result, fun=dfun)
    return tangent._replace(solution=tangent.solution._replace(result=dresult)), success


def _has_second_derivatives(problem: Problem, x: Array, smoothing: Any) -> bool:
    """JAX cannot differentiate every custom rule twice. diffrax's default adjoint is one such."""

    def total(x: Array) -> Array:
        return jnp.sum(as_array(problem.functions.jacobian(x, smoothing)))

    try:
        jax.eval_shape(jax.grad(total), x)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return True


def _with_bounds(dproblem: Problem, side: Array, x: Array) -> Array:
    """The tangent of the variables that a bound holds, and zero for the others."""
    if (dbox := dproblem.task.objective.box) is None:
        return jnp.zeros_like(x)
    return jnp.where(side < 0, dbox.lower, jnp.where(side > 0, dbox.upper, 0))


def _total(dproblem: Problem, like: Array) -> Any:
    return sum(jnp.sum(leaf).astype(like.dtype) for leaf in floats(dproblem))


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


def floats(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]


def with_floats(tree: Any, leaves: list[Array]) -> Any:
    given = iter(leaves)
    return _map_floats(lambda _: next(given), tree)
