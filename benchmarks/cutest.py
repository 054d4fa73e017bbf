"""The constrained and quadratic problems of CUTEst, as sif2jax has them, beside Ipopt."""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import lscg_jax as lscg
from benchmarks import ipopt
from benchmarks.measure import geometric_mean, header, row

_MOST_VARIABLES, _MAX_ITER = 1000, 3000
_FEASIBLE = 1e-6


class Case(NamedTuple):
    name: str
    fun: Any
    g: Any  # the equalities, and then the entries that must be at least zero
    sides: np.ndarray
    start: np.ndarray
    box: np.ndarray
    recorded: float | None


def _case(problem: Any) -> Case:
    start = np.asarray(problem.y0, float)
    constraint = getattr(problem, "constraint", lambda _: (None, None))
    parts = jax.eval_shape(constraint, start)
    equal, above = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in parts)
    box = problem.bounds or (-np.inf, np.inf)
    return Case(
        problem.name,
        lambda x: jnp.asarray(problem.objective(x, problem.args), float).reshape(()),
        lambda x: jnp.asarray(ravel_pytree(constraint(x))[0], float),
        np.array([np.zeros(equal + above), np.append(np.zeros(equal), np.full(above, np.inf))]),
        start,
        np.array([np.broadcast_to(side, start.shape) for side in box], float),
        problem.expected_objective_value,
    )


def cases() -> list[Case]:
    import sif2jax

    listed = {
        p.name: p for p in (*sif2jax.constrained_minimisation_problems, *sif2jax.quadratic_problems)
    }
    return [_case(problem) for problem in listed.values() if problem.y0.size <= _MOST_VARIABLES]


def violation(case: Case, x: np.ndarray) -> float:
    values, (lower, upper) = np.append(jax.jit(case.g)(x), x), np.hstack([case.sides, case.box])
    return float(np.max([*lower - values, *values - upper, 0]))


def ours(case: Case) -> lscg.Result:
    limits = lscg.Constraint(case.g, *case.sides)
    given = {"bounds": tuple(case.box), "constraints": limits, "max_iter": _MAX_ITER}
    return lscg.minimize(case.fun, case.start, **given)


def peer(case: Case) -> Any:
    """Ipopt's defaults relax every limit, by which it would lower any point."""
    options = {"max_iter": _MAX_ITER, "bound_relax_factor": 0, "max_wall_time": 20.0}
    return ipopt.solver(case.fun, case.g, case.start, case.box, **options)


def is_false(case: Case, solve: Any, x: np.ndarray, value: float) -> bool:
    """Whether a success is infeasible, or Ipopt finds a lower feasible point right next to it."""
    reach = 1e-2 * (np.abs(x) + 1e-2)
    other = solve(x, np.clip([x - reach, x + reach], *case.box), case.sides)
    lower = other.fun < value - 1e-6 * max(abs(value), 1)
    return violation(case, x) > _FEASIBLE or bool(lower and violation(case, other.x) <= 1e-10)


def at_recorded_optimum(case: Case, x: np.ndarray, value: float) -> bool:
    if case.recorded is None or not re.fullmatch(r"HS\d+", case.name):
        return False
    error = abs(value - float(case.recorded)) / max(abs(float(case.recorded)), 1)
    return violation(case, x) <= _FEASIBLE and error <= 1e-4


def compare(part: slice = slice(None)) -> None:
    """Solved means a success that is feasible. The table lists the problems on which we differ."""
    header("problem", "n", "status", "value", "violation", "false", "Ipopt solves it", "its value")
    counts, ratios, listed = np.zeros(7, int), [], cases()[part]
    for case in listed:
        result, solve = ours(case), peer(case)
        x, value, theirs = np.asarray(result.x), float(result.fun[0]), solve(*case[4:6], case.sides)
        solved = bool(result.success), theirs.success and violation(case, theirs.x) <= _FEASIBLE
        false = solved[0] and is_false(case, solve, x, value)
        gap = (value - theirs.fun) / max(abs(theirs.fun), 1) * all(solved)
        optimal = at_recorded_optimum(case, x, value), at_recorded_optimum(case, *theirs[:2])
        counts += [*solved, false, gap < -1e-5, gap > 1e-5, *optimal]
        if all(solved):
            ratios.append((int(result.n_iter) + 1) / (theirs.n_iter + 1))
        if false or solved[0] != solved[1] or abs(gap) > 1e-5:
            found = lscg.Status(int(result.status)).name, value, float(result.violation), false
            row(case.name, len(x), *found, solved[1], theirs.fun)
        jax.clear_caches()
    summary = (
        "\nOf {}, we solve {} and Ipopt {}. {} of our successes are false. Where both solve, "
        "we end lower on {} and higher on {}. We reach {} recorded optima of Hock and "
        "Schittkowski, and Ipopt {}. We take {:.2f} times its iterations."
    )
    print(summary.format(len(listed), *counts, geometric_mean(ratios)))
