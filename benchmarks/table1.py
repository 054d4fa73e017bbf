"""`ls+` on the paper's Table 1, beside the figures recorded from the authors' Fortran."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lscg_jax as lscg
from benchmarks.measure import geometric_mean, header, row, timed

RECORDED = json.loads(Path(__file__).with_name("fortran.json").read_text())
OPTIONS: dict[str, Any] = {"scaling": "paper", "max_iter": 50_000}


def eager() -> None:
    _compare(lambda fun: partial(lscg.multistart, fun, **OPTIONS))


def under_vmap() -> None:
    _compare(lambda fun: jax.jit(jax.vmap(lambda x: lscg.minimize(fun, x, **OPTIONS))))


def lockstep() -> None:
    """The same steps under plain `vmap`. It is too slow to run on the instances with m > 20."""

    def batch(fun: Any) -> Any:
        solver = lscg.solver(fun, **OPTIONS)

        def solve(x: jax.Array) -> lscg.Result:
            return solver.result(
                jax.lax.while_loop(lambda s: s.running, solver.step, solver.init(x))
            )

        return jax.jit(jax.vmap(solve))

    _compare(batch, max_m=20)


def _pace() -> float:
    """How much longer this machine takes than the Fortran's did, for a loop in CPython 3.11."""
    python = sys.executable if sys.version_info[:2] == (3, 11) else shutil.which("python3.11")
    if python is None:
        raise SystemExit("The recorded times are adjusted by a loop in `python3.11`; install it.")
    loop = "sum(i * 0.5 for i in range(1_000_000))"
    script = f"import timeit; print(min(timeit.repeat({loop!r}, number=1, repeat=9)))"
    return float(subprocess.check_output([python, "-c", script])) / RECORDED["yardstick_seconds"]


def _compare(make_batch: Callable[[Any], Any], max_m: float = np.inf) -> None:
    header(
        "instance",
        "converged",
        "iterations",
        "Fortran's",
        "warm ms",
        "recorded Fortran ms",
        "ratio",
        "compile s",
    )
    timings, ratios, excess, paces, total = [], [], [], [], 0.0
    for problem, fortran in zip(lscg.problems.TABLE1, RECORDED["instances"], strict=True):
        if problem.m > max_m:
            continue
        timing = timed(partial(make_batch(problem.fun), jnp.asarray(problem.starts())))
        iterations = np.mean(np.asarray(timing.result.n_iter))
        paces.append(_pace())  # beside each timing, since a shared machine's speed drifts
        recorded = paces[-1] * fortran["cpu_seconds"]
        timings.append(timing)
        ratios.append(recorded / timing.warm)
        excess.append(iterations / (1.5 * fortran["mean_iterations"] + 1))
        total += recorded
        work = (np.sum(np.asarray(timing.result.success)), iterations, fortran["mean_iterations"])
        row(problem.label, *work, 1e3 * timing.warm, 1e3 * recorded, ratios[-1], timing.compile)

    compiles = [timing.compile for timing in timings]
    print(
        f"\nTimes the recorded Fortran, adjusted by {geometric_mean(paces):.2f}: "
        f"geometric mean {geometric_mean(ratios):.0f}, least {min(ratios):.0f}. "
        f"Compiling: median {np.median(compiles):.2f} s, most "
        f"{max(compiles):.1f} s. All first calls: {sum(t.first for t in timings):.0f} s, against "
        f"{total:.0f} s. Iterations reach {max(excess):.2f} of 1.5 times the Fortran's plus one."
    )


def default_options() -> None:
    header("dtype", "instance", "runs that did not converge")
    for x64 in (True, False):
        name, converged, jacobians = "float64" if x64 else "float32", 0, []
        for problem in lscg.problems.TABLE1:
            with jax.enable_x64(x64):
                result = lscg.multistart(problem.fun, problem.starts())
            failures = Counter(lscg.Status(code).name for code in np.asarray(result.status) if code)
            converged += len(result.status) - failures.total()
            jacobians.append(np.asarray(result.n_jac).mean())
            if failures:
                row(name, problem.label, ", ".join(f"{n} {why}" for why, n in failures.items()))
        work = (
            f"{geometric_mean(jacobians):.1f} in geometric mean, {np.mean(jacobians):.1f} in mean"
        )
        row(name, "all", f"{15_000 - converged} of 15000. Jacobians for a start: {work}")
