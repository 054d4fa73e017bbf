"""Cores, lanes, and large batches. Core affinity and peak memory are read as on Linux."""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lscg_jax as lscg
from benchmarks.measure import (
    compiled_at_once,
    header,
    in_fresh_process,
    peak_gib,
    row,
    timed,
)
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem
from lscg_jax._descent.engine import Descent
from lscg_jax._problem.arguments import split_arguments
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import compiled
from lscg_jax._runtime.job import Axes
from lscg_jax._runtime.lanes import run_in_lanes


def _many_starts(name: str, count: int, cores: int | None = None) -> tuple[Any, ...]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    problem = lscg.problems.get(name)
    starts = problem.starts(count)
    timing = timed(lambda: lscg.multistart(problem.fun, starts, scaling="paper").success, budget=4)
    return timing.warm, timing.compile, int(np.sum(timing.result)), peak_gib()


def cores() -> None:
    header("100,000 starts", "one core s", "two cores s", "ratio")
    for name in ("Lov1", "AP1", "Toi10"):
        one, two = (in_fresh_process(_many_starts, name, 100_000, count)[0] for count in (1, 2))
        row(name, one, two, one / two)

    problem = lscg.problems.get("JOS1")
    start = jnp.asarray(problem.starts(1)[0])
    warm = timed(lambda: lscg.minimize(problem.fun, start, scaling="paper").x, budget=2).warm
    print(f"\nAn eager, warm `minimize` on JOS1: {1e6 * warm:.0f} µs.")


def lanes() -> None:
    problem = lscg.problems.get("Toi10", 10)
    options = Options(lscg.methods.nonnegative_ls(), "paper", 50_000)
    given = split_arguments(problem.fun, (), None, None, None)
    call, data = given.run(lambda *both: both, options.form, Layout.of(problem.starts(1)[0]))

    @jax.jit
    def run(starts: jax.Array) -> Any:
        posed = make_problem(call, options, starts, data)
        axes = Axes.none(posed).nest(len(starts), jax.tree.map(lambda a: a is starts, posed))
        return run_in_lanes(compiled.job(Descent()), axes, posed, 256)

    ((solution, _), _), share = run(problem.starts(10_000))
    result = solution.result
    trials = np.asarray(result.n_fun)
    waves = np.array_split(trials, range(256, len(trials), 256))
    print(
        f"{problem.label}, 10,000 starts, 256 lanes, run on the CPU: {np.sum(result.success)} "
        f"converged, and {share:.1%} of lane-steps were useful. Without refilling, "
        f"{trials.sum() / sum(len(wave) * wave.max() for wave in waves):.1%} would be."
    )

    solve = partial(lscg.multistart, problem.fun, problem.starts(1000), lanes=256, max_iter=500)
    plain, logged = (timed(partial(solve, scaling="paper", history=h)).warm for h in (False, True))
    print(f"\nA history of 500 rows for 1,000 starts takes {logged / plain:.2f} times as long.")
    for method in ("ls+", "lbfgs"):
        solve = partial(lscg.multistart, lambda x: (x @ x, x.sum()), method=method, lanes=4096)
        starts = jax.ShapeDtypeStruct((4096, 10_000), float)
        size = jax.jit(solve).lower(starts).compile().memory_analysis().temp_size_in_bytes
        print(f"\n4,096 starts of n = 10,000 with {method} need {size / 2**30:.2f} GiB of scratch.")


def large() -> None:
    header("starts of Lov1", "converged", "µs a start", "compile s", "peak GiB")
    for count in (100_000, 1_000_000):
        warm, compile_time, converged, peak = in_fresh_process(_many_starts, "Lov1", count)
        row(count, converged, 1e6 * warm / count, compile_time, peak)


def products() -> None:
    """Least squares against a norm with a 12 × 8 matrix, from 1,000 starts, written in two ways."""
    rng = np.random.default_rng(0)
    matrix, starts = rng.normal(size=(12, 8)), jnp.asarray(rng.normal(size=(1000, 8)))
    header("form", "warm ms", "compile s")
    for name in ("A @ x", "(A * x).sum(1)"):

        def fun(x: jax.Array, plain: bool = "@" in name) -> tuple[jax.Array, jax.Array]:
            fitted = matrix @ x if plain else (matrix * x).sum(1)
            return jnp.sum((fitted - 1) ** 2), x @ x

        with compiled_at_once():
            timing = timed(lambda fun=fun: lscg.multistart(fun, starts), budget=2)
        row(f"`{name}`", 1e3 * timing.warm, timing.compile)
