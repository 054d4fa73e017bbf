"""What a solve costs beyond its objective: its time over its evaluations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lscg_jax as lscg
from benchmarks.measure import geometric_mean, header, in_fresh_process, peak_gib, row, timed
from lscg_jax._runtime import xla


def _each(fun: Callable[..., Any], points: jax.Array, count: int, *args: Any) -> float:
    """The seconds of one evaluation, in a loop that is one kernel wherever a solve would be."""

    def loop(points: jax.Array, count: jax.Array, *args: Any) -> Any:
        def evaluate(k: jax.Array, kept: jax.Array) -> jax.Array:
            k %= len(points)
            return jax.lax.dynamic_update_index_in_dim(kept, fun(points[k], *args), k, 0)

        one = jax.eval_shape(fun, points[0], *args)
        return jax.lax.fori_loop(0, count, evaluate, jnp.zeros((len(points), *one.shape)))

    kernel = xla.for_one_kernel(jax.jit(lambda given: loop(*given)).trace((points, count, *args)))
    run = jax.jit(lambda *given: xla.as_one_kernel(kernel, given) if kernel else loop(*given))
    return timed(partial(run, points, count, *args), budget=0.05).warm / count


def _evaluations(fun: Any, points: jax.Array, result: lscg.Result, count: int, *args: Any) -> float:
    """The seconds of the result's values and Jacobians, by plain JAX."""
    mode = jax.jacrev if points.shape[1] > 2 * result.fun.shape[-1] + 2 else jax.jacfwd
    each = (_each(f, points, count, *args) for f in (fun, mode(fun)))
    return float(np.dot([*each], [np.sum(result.n_fun), np.sum(result.n_jac)]))


def table1() -> None:
    """Default options, on one core. Only instances with m ≤ 20 count toward the largest ratio."""
    header("instance", "µs a start", "its evaluations", "ratio")
    ratios = {}
    for problem in lscg.problems.TABLE1:
        starts = jnp.asarray(problem.starts(300 if problem.m <= 20 else 10))
        timing = timed(partial(jax.jit(partial(lscg.multistart, problem.fun)), starts), 0.1)
        least = _evaluations(
            problem.fun, starts, timing.result, 1_000_000 // problem.n // problem.m
        )
        ratios[problem] = timing.warm / least
        row(problem.label, *(1e6 * t / len(starts) for t in (timing.warm, least)), ratios[problem])
        jax.clear_caches()
    worst = max((problem for problem in ratios if problem.m <= 20), key=ratios.__getitem__)
    mean = geometric_mean([*ratios.values()])
    print(f"\nGeometric mean {mean:.1f}; largest {ratios[worst]:.0f}, on {worst.label}.")


def _squares(x: jax.Array, weights: jax.Array, centres: jax.Array) -> jax.Array:
    return jnp.stack([jnp.sum(w * (x - c) ** 2) for w, c in zip(weights, centres, strict=True)])


def _million(method: str) -> tuple[Any, ...]:
    rng, n = np.random.default_rng(0), 1_000_000
    args = jnp.asarray(rng.uniform(1, 10, (3, n))), jnp.asarray(rng.normal(size=(3, n)))
    start = jnp.asarray(3 * rng.normal(size=n))
    timing = timed(partial(lscg.minimize, _squares, start, method, args=args))
    result, peak = timing.result, peak_gib()
    ratio = timing.warm / _evaluations(_squares, jnp.stack([start, result.x]), result, 20, *args)
    return bool(result.success), int(result.n_jac), timing.warm, ratio, timing.compile, peak


def million() -> None:
    """Three weighted sums of squares of a million variables."""
    header("method", "converged", "Jacobians", "s", "over evaluations", "compile s", "peak GiB")
    for method in ("ls+", "lbfgs"):
        row(method, *in_fresh_process(_million, method))
