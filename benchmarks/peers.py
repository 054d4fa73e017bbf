"""Other tools on the same work. They need the extra `bench`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from pymoo.core.problem import Problem
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import lscg_jax as lscg
from benchmarks.measure import header, row, seconds, timed
from benchmarks.suites import evolve
from lscg_jax import metrics

FRONTS = [("ZDT1", 30), ("ZDT2", 30), ("ZDT3", 30), ("DTLZ2", 12), ("ZDT1", 1000)]
MULTIMODAL = [("ZDT4", 10), ("DTLZ1", 7)]


def descent() -> None:
    """One start, default options. zfista gets jitted functions, and FISTA's acceleration."""
    from zfista import minimize_proximal_gradient

    header("instance", "solver", "warm ms", "first call s", "‖d_SD‖ at the end")
    for problem in (
        lscg.problems.get("JOS1", 50),
        lscg.problems.get("SP1"),
        lscg.problems.get("FDS"),
    ):
        fun, jacobian, start = (
            jax.jit(problem.fun),
            jax.jit(jax.jacrev(problem.fun)),
            problem.starts(1)[0],
        )
        theirs = partial(
            minimize_proximal_gradient,
            lambda x, fun=fun: np.asarray(fun(x)),
            lambda x, m=problem.m: np.zeros(m),
            lambda x, jacobian=jacobian: np.asarray(jacobian(x)),
            lambda weights, x: x,
            start,
            nesterov=True,
        )
        for name, call in [
            ("ours", partial(lscg.minimize, problem.fun, start)),
            ("zfista", theirs),
        ]:
            timing = timed(lambda call=call: call().x)
            residual = np.linalg.norm(lscg.steepest_direction(jacobian(timing.result)).direction)
            row(problem.label, name, 1e3 * timing.warm, timing.first, residual)


def _weighted_sums(problem: lscg.problems.Problem) -> Any:
    """`optax.lbfgs` for 50 iterations on each of about 100 weighted sums. A sigmoid is the box."""
    weights = get_reference_directions(
        "das-dennis", problem.m, n_partitions=99 if problem.m == 2 else 12
    )
    optimizer = optax.lbfgs()

    def values(z: jax.Array) -> jax.Array:
        return problem.fun(problem.lower + (problem.upper - problem.lower) * jax.nn.sigmoid(z))

    def solve(weight: jax.Array, z: jax.Array) -> jax.Array:
        def loss(z: jax.Array) -> jax.Array:
            return weight @ values(z)

        def step(_: Any, carry: Any) -> Any:
            z, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(z, state=state)
            updates, state = optimizer.update(grad, state, z, value=value, grad=grad, value_fn=loss)
            return jnp.where(jnp.isfinite(updates).all(), z + updates, z), state

        return values(jax.lax.fori_loop(0, 50, step, (z, optimizer.init(z)))[0])

    starts = np.random.default_rng(0).logistic(size=(len(weights), problem.n))
    return partial(jax.jit(jax.vmap(solve)), weights, starts)


def fronts() -> None:
    """IGD against a dense true front: our worst of five keys, and NSGA-II's median of three."""
    header("problem", "solver", "IGD", "warm s", "first call s")
    for name, n in FRONTS + MULTIMODAL:
        problem, theirs = lscg.problems.get(name, n), get_problem(name.lower(), n_var=n)
        dense = (
            5000 if problem.m == 2 else get_reference_directions("das-dennis", 3, n_partitions=99)
        )
        igd = partial(metrics.igd, reference=theirs.pareto_front(dense))

        trace = partial(lscg.pareto_front, problem.fun, (problem.lower, problem.upper))
        first = seconds(trace)[1]
        found, times = zip(*(seconds(partial(trace, key=key)) for key in range(5)), strict=True)
        row(problem.label, "ours", max(igd(front.fun) for front in found), np.median(times), first)

        found, times = zip(
            *(seconds(partial(evolve, theirs, seed)) for seed in range(3)), strict=True
        )
        row(problem.label, "NSGA-II", np.median([*map(igd, found)]), np.median(times), times[0])

        sums = timed(_weighted_sums(problem))
        row(problem.label, "weighted sums", igd(sums.result), sums.warm, sums.first)


class _ForPymoo(Problem):
    def __init__(self, problem: lscg.problems.Problem) -> None:
        super().__init__(n_var=problem.n, n_obj=problem.m, xl=problem.lower, xu=problem.upper)
        self._fun = jax.jit(jax.vmap(problem.fun))

    def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
        out["F"] = np.asarray(self._fun(x))


def hypervolume() -> None:
    """The reference point lies a tenth of the range beyond the worst value of either front."""
    header("instance", "ours over NSGA-II's")
    ratios = []
    for problem in lscg.problems.TABLE1:
        if problem.m <= 3:
            ours = lscg.pareto_front(problem.fun, (problem.lower, problem.upper)).fun
            both = np.vstack([ours, theirs := evolve(_ForPymoo(problem), seed=0)])
            corner = both.max(axis=0) + 0.1 * np.ptp(both, axis=0) + 1e-12
            ratios.append(metrics.hypervolume(ours, corner) / metrics.hypervolume(theirs, corner))
            row(problem.label, f"{ratios[-1]:.5f}")
    wins = sum(ratio >= 1 for ratio in ratios)
    print(f"\nAt least NSGA-II's on {wins} of {len(ratios)}; the least ratio is {min(ratios):.5f}.")
