"""Hypervolume beside pymoo's NSGA-II and NSGA-III, on the test suites of evolutionary methods.

The formulas are those of Deb, Thiele, Laumanns and Zitzler (2005), of Kursawe (1991), and of
Huband, Hingston, Barone and While (IEEE Trans. Evol. Comput. 10(5), 2006).
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.optimize
from jax import Array
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import lscg_jax as lscg
from benchmarks.measure import header, row, seconds
from lscg_jax import metrics

KEYS = 5


def _sphere(angles: Array) -> Array:
    cosines = jnp.cumprod(jnp.append(1, jnp.cos(np.pi / 2 * angles)))
    return (cosines * jnp.append(jnp.sin(np.pi / 2 * angles), 1))[::-1]


def _dtlz3(x: Array) -> Array:
    rest = x[2:] - 0.5
    return (1 + 100 * jnp.sum(1 + rest**2 - jnp.cos(20 * np.pi * rest))) * _sphere(x[:2])


def _dtlz4(x: Array) -> Array:
    return (1 + jnp.sum((x[2:] - 0.5) ** 2)) * _sphere(x[:2] ** 100)


def _arc(x: Array, g: Array) -> Array:
    return (1 + g) * _sphere(jnp.stack([x[0], (1 + 2 * g * x[1]) / (2 + 2 * g)]))


def _kursawe(x: Array) -> tuple[Array, Array]:
    first = jnp.sum(-10 * jnp.exp(-0.2 * jnp.sqrt(x[:-1] ** 2 + x[1:] ** 2)))
    return first, jnp.sum(jnp.abs(x) ** 0.8 + 5 * jnp.sin(x**3))


def _wfg(x: Array, m: int, shift: Callable[[Array], Array], mix: Callable[[Array], Array]) -> Array:
    """With four variables of position, and a concave front."""
    y = shift(x / np.arange(2, 2 * len(x) + 1, 2))
    positions = jnp.stack([mix(group) for group in jnp.split(y[:4], m - 1)])
    return mix(y[4:]) + np.arange(2, 2 * m + 1, 2) * _sphere(1 - positions)


def _many_minima(y: Array) -> Array:
    off = jnp.abs(y - 0.35) / (2 * (jnp.floor(0.35 - y) + 0.35))
    return (1 + jnp.cos(122 * np.pi * (0.5 - off)) + 40 * off**2) / 12


def _kinked(y: Array) -> Array:
    return jnp.append(y[:4], jnp.abs(y[4:] - 0.35) / jnp.abs(jnp.floor(0.35 - y[4:]) + 0.35))


def _entangled(y: Array) -> Array:
    size, half = len(y), -(-len(y) // 2)
    total = jnp.sum(y) + sum(jnp.sum(jnp.abs(y - jnp.roll(y, k))) for k in range(1, size))
    return total / (half * (1 + 2 * size - 2 * half))


def _ours(name: str, **sizes: int) -> tuple[Any, Any]:
    problem = lscg.problems.get(name, **sizes)
    objectives = {"n_obj": problem.m} if name.startswith("DTLZ") else {}
    return problem.fun, get_problem(name.lower(), n_var=problem.n, **objectives)


def suite() -> dict[str, tuple[Any, Any]]:
    """Each problem as a JAX function, and as pymoo has it."""
    problems = {name: _ours(name) for name in lscg.problems.NAMES if name[:3] in ("ZDT", "DTL")}
    problems |= {
        "DTLZ3": (_dtlz3, get_problem("dtlz3")),
        "DTLZ4": (_dtlz4, get_problem("dtlz4")),
        "DTLZ5": (lambda x: _arc(x, jnp.sum((x[2:] - 0.5) ** 2)), get_problem("dtlz5")),
        "DTLZ6": (lambda x: _arc(x, jnp.sum(x[2:] ** 0.1)), get_problem("dtlz6")),
        "DTLZ2, m = 5": _ours("DTLZ2", n=14, m=5),
        "Kursawe": (_kursawe, get_problem("kursawe")),
    }
    for m in (2, 3):
        for name, shift, mix in (("WFG4", _many_minima, jnp.mean), ("WFG6", _kinked, _entangled)):
            theirs = get_problem(name.lower(), n_var=12, n_obj=m, k=4)
            problems[f"{name}, m = {m}"] = partial(_wfg, m=m, shift=shift, mix=mix), theirs
    return dict(sorted(problems.items()))


def evolve(problem: Any, seed: int) -> np.ndarray:
    """The front of 100 individuals after 250 generations."""
    method = NSGA2(pop_size=100)
    if problem.n_obj > 3:
        method = NSGA3(get_reference_directions("energy", problem.n_obj, 100, seed=1))
    return pymoo.optimize.minimize(problem, method, ("n_gen", 250), seed=seed).F


def hypervolume_ratio(ours: np.ndarray, theirs: list[np.ndarray]) -> float:
    """Over their median, up to a tenth of the range beyond the worst values that no front beats.

    Points that lead by less than a ten-thousandth of what they lose do not widen that range.
    """
    best = metrics.reference_front([ours, *theirs])
    scaled = best / np.maximum(np.ptp(best, axis=0), 1e-300)
    best = best[metrics.nondominated(scaled + 1e-4 * scaled.sum(axis=1, keepdims=True))]
    corner = best.max(axis=0) + 0.1 * np.ptp(best, axis=0) + 1e-12
    volumes = [metrics.hypervolume(front, corner) for front in (ours, *theirs)]
    median = float(np.median(volumes[1:]))
    return volumes[0] / median if median else np.inf


def compare() -> None:
    """Our worst of five keys, over their median of three seeds. Times are medians."""
    header("problem", "dtype", "hypervolume", "statuses", "warm s", "first call s", "their s")
    for name, (fun, problem) in suite().items():
        theirs, times = zip(*(seconds(partial(evolve, problem, k)) for k in range(3)), strict=True)
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                trace = partial(lscg.pareto_front, fun, (problem.xl, problem.xu))
                runs = [seconds(partial(trace, key=key)) for key in range(KEYS)]
            ratio = min(hypervolume_ratio(problem.evaluate(f.x), [*theirs]) for f, _ in runs)
            statuses = Counter(front.status for front, _ in runs)
            told = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
            warm = np.median([time for _, time in runs[1:]])
            row(name, dtype, f"{ratio:.4f}", told, warm, runs[0][1], np.median(times))
            jax.clear_caches()
