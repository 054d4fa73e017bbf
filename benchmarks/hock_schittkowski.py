"""The constrained problems of Hock and Schittkowski (1981), as the package sif2jax has them."""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import lscg_jax as lscg
from benchmarks.measure import geometric_mean, header, row


class Case(NamedTuple):
    name: str
    fun: Any
    g: Any  # the equalities, and then the entries that must be at least zero
    upper: np.ndarray
    start: np.ndarray
    box: np.ndarray
    best: float


def _case(problem: Any) -> Case:
    start = np.asarray(problem.y0, float)
    equal, above = (ravel_pytree(part)[0].size for part in problem.constraint(problem.y0))
    sides = problem.bounds or (-np.inf, np.inf)
    return Case(
        problem.name,
        lambda x: problem.objective(x, problem.args),
        lambda x: ravel_pytree(problem.constraint(x))[0],
        np.append(np.zeros(equal), np.full(above, np.inf)),
        start,
        np.array([np.broadcast_to(side, start.shape) for side in sides], float),
        float(problem.expected_objective_value),
    )


def cases() -> list[Case]:
    import sif2jax

    problems = sif2jax.constrained_minimisation_problems
    named = (problem for problem in problems if re.fullmatch(r"HS\d+", problem.name))
    return [_case(problem) for problem in named if problem.expected_objective_value is not None]


def violation(case: Case, x: np.ndarray) -> float:
    values = np.asarray(case.g(jnp.asarray(x)))
    return float(np.max([*-values, *values - case.upper, *case.box[0] - x, *x - case.box[1], 0]))


def solved(case: Case, x: np.ndarray) -> bool:
    error = abs(float(case.fun(jnp.asarray(x))) - case.best)
    return violation(case, x) <= 1e-6 and error <= 1e-4 * max(abs(case.best), 1)


def slsqp(case: Case, start: np.ndarray) -> Any:
    g, jacobian = jax.jit(case.g), jax.jit(jax.jacfwd(case.g))
    limits = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: np.array(g(x))[rows],
            "jac": lambda x, rows=rows: np.array(jacobian(x))[rows],
        }
        for kind, rows in (("eq", case.upper == 0), ("ineq", case.upper > 0))
        if rows.any()
    ]
    options = {
        "bounds": case.box.T,
        "constraints": limits,
        "tol": 1e-12,
        "options": {"maxiter": 1000},
    }
    gradient = jax.jit(jax.grad(case.fun))
    return scipy.optimize.minimize(
        jax.jit(case.fun), start, (), "SLSQP", lambda x: np.array(gradient(x)), **options
    )


def ours(case: Case) -> lscg.Result:
    limits = lscg.Constraint(case.g, 0, case.upper)
    return lscg.minimize(case.fun, case.start, bounds=tuple(case.box), constraints=limits)


def is_false(case: Case, result: lscg.Result) -> bool:
    """Whether a success is infeasible, or SLSQP finds a lower feasible point right next to it."""
    x = np.asarray(result.x)
    reach = 1e-2 * (np.abs(x) + 1e-2)
    near = case._replace(box=np.clip([x - reach, x + reach], *case.box))
    other = slsqp(near, x)
    lower = other.fun < result.fun[0] - 1e-6 * max(abs(result.fun[0]), 1)
    return bool(result.success) and (
        violation(case, x) > 1e-6 or bool(lower and violation(case, other.x) <= 1e-10)
    )


def compare() -> None:
    header("missed by us", "status", "value", "recorded", "violation", "SLSQP solves it")
    counts, jacobians, everything = np.zeros(4, int), [], cases()
    for case in everything:
        result, theirs = ours(case), slsqp(case, case.start)
        right = solved(case, np.asarray(result.x)), solved(case, theirs.x)
        counts += [*right, bool(result.success), is_false(case, result)]
        if all(right):
            jacobians.append(int(result.n_jac) / theirs.njev)
        if not right[0]:
            found = float(result.fun[0]), case.best, float(result.violation)
            row(case.name, lscg.Status(int(result.status)).name, *found, right[1])
        jax.clear_caches()
    print(
        f"\nOf {len(everything)}, we solve {counts[0]} and SLSQP {counts[1]}. Of our {counts[2]} "
        f"successes, {counts[3]} are false. Where both are right, we take "
        f"{geometric_mean(jacobians):.1f} times its Jacobians."
    )
