"""`sweep_front` under `jit`: its quality, time and memory, beside true fronts and NSGA-II."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import lscg_jax as lscg
from benchmarks import constrained
from benchmarks.measure import header, in_fresh_process, peak_gib, row, seconds, timed
from benchmarks.suites import evolve, hypervolume_ratio
from lscg_jax import metrics

KEYS = 5


def _truss(x: Any) -> Any:
    """That of the README."""
    lengths = jnp.sqrt(np.array([4.0, 1.0]) ** 2 + x[2] ** 2)
    stresses, volumes = np.array([2e4, 8e4]) * lengths / x[2] / x[:2], x[:2] * lengths
    return (7850 * volumes.sum(), 1e3 * stresses**2 @ volumes / 2.1e16), stresses - 160e6


def _spring(x: Any) -> Any:
    """A helical steel spring under 400 N: mass, shear stress and stiffness, all to be low."""
    wire, coil, turns = x
    index = coil / wire
    stress = ((4 * index - 1) / (4 * index - 4) + 0.615 / index) * 3200 * coil / (np.pi * wire**3)
    mass, rate = (
        7850 * np.pi**2 / 4 * wire**2 * coil * (turns + 2),
        1e10 * wire**4 / coil**3 / turns,
    )
    return (mass, stress, rate), jnp.array(
        [4 - index, stress - 9e8, rate - 6e4, wire * turns - 0.15]
    )


def _tank(x: Any) -> Any:
    """An open tank: its sheet metal, its negated volume, and the pressure on its floor."""
    radius, height = x
    values = np.pi * radius * (radius + 2 * height), -np.pi * radius**2 * height, 9810 * height
    return values, jnp.array([0.3 * radius - height])


DESIGNS = {
    "The README's truss": (_truss, [1e-5, 1e-5, 0.5], [4e-3, 4e-3, 3]),
    "A spring, m = 3": (_spring, [2e-3, 0.025, 3], [6e-3, 0.08, 30]),
    "A tank, m = 3": (_tank, [0.5, 0.5], [5, 8]),
} | {
    name: (constrained.DESIGNS[name], get_problem(name).xl, get_problem(name).xu)
    for name in ("bnh", "osy", "tnk", "truss2d", "welded_beam")
}


class _ForPymoo(Problem):
    def __init__(self, fun: Any, lower: Any, upper: Any) -> None:
        self._fun = jax.jit(jax.vmap(lambda x: [jnp.hstack([*jax.tree.leaves(p)]) for p in fun(x)]))
        m, limits = (part.shape[1] for part in self._fun(np.array([upper], float)))
        box = {"xl": np.array(lower, float), "xu": np.array(upper, float)}
        super().__init__(n_var=len(lower), n_obj=m, n_ieq_constr=limits, **box)

    def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
        out["F"], out["G"] = map(np.asarray, self._fun(x))


def _runs(fun: Any, box: Any, x64: bool, **options: Any) -> tuple[list[np.ndarray], Any]:
    """The successful rows for each key, and the timing."""
    with jax.enable_x64(x64):
        sweep = jax.jit(lambda key: lscg.sweep_front(fun, box, n_points=100, key=key, **options))
        timing = timed(partial(sweep, 0))
        results = [jax.tree.map(np.asarray, sweep(key)) for key in range(KEYS)]
    return [result.fun[result.success].astype(float) for result in results], timing


def compare() -> None:
    """Hypervolumes are the worst of five keys, in float64 and in float32."""
    header("problem", "hypervolume", "fewest successes", "warm s", "first call s", "NSGA-II's s")
    for name, n in (("ZDT1", 30), ("ZDT2", 30), ("ZDT3", 30), ("DTLZ2", 12)):
        problem, theirs = lscg.problems.get(name, n), get_problem(name.lower(), n_var=n)
        even = get_reference_directions("das-dennis", 3, n_partitions=13)
        true = theirs.pareto_front(5000 if problem.m == 2 else even)

        def share(front: np.ndarray, true: np.ndarray = true) -> float:
            return metrics.hypervolume(front, 1.1) / metrics.hypervolume(true, 1.1)

        time = min(seconds(partial(evolve, theirs, seed))[1] for seed in range(3))
        _row(name, problem.fun, (problem.lower, problem.upper), share, time)
    for name, (fun, *box) in DESIGNS.items():
        peer = _ForPymoo(fun, *box)
        fronts, times = zip(*(seconds(partial(evolve, peer, k)) for k in range(3)), strict=True)
        given = {"has_aux": True, "constraints": constrained.AT_MOST_ZERO}
        ratio = partial(hypervolume_ratio, theirs=[*fronts])
        _row(name, fun, (peer.xl, peer.xu), ratio, min(times), **given)


def _row(name: str, fun: Any, box: Any, measure: Any, their_time: float, **options: Any) -> None:
    both = [_runs(fun, box, x64, **options) for x64 in (True, False)]
    shares = ", ".join(f"{min(map(measure, fronts)):.4f}" for fronts, _ in both)
    counts = ", ".join(str(min(map(len, fronts))) for fronts, _ in both)
    row(name, shares, counts, both[0][1].warm, both[0][1].first, their_time)
    jax.clear_caches()


def rounds() -> None:
    """What further rounds buy: the least hypervolume of five keys, and the Jacobians."""
    header("problem", "rounds", "hypervolume", "Jacobians")
    for name in ("ZDT3", "DTLZ2"):
        problem = lscg.problems.get(name)
        sweep = partial(lscg.sweep_front, problem.fun, (problem.lower, problem.upper), n_points=100)
        for count in (3, 5, 8):
            results = [sweep(rounds=count, key=key) for key in range(KEYS)]
            volume = min(metrics.hypervolume(result, 1.1) for result in results)
            row(name, count, f"{volume:.4f}", max(int(result.n_jac.sum()) for result in results))


def _first_call(whole: bool) -> float:
    problem = lscg.problems.get("ZDT3", 30)
    box, start = (problem.lower, problem.upper), problem.starts(1)[0]
    if whole:
        return seconds(jax.jit(lambda: lscg.sweep_front(problem.fun, box, n_points=100)))[1]
    return seconds(partial(jax.jit(lambda x: lscg.minimize(problem.fun, x, bounds=box)), start))[1]


def _many_points(name: str, count: int) -> tuple[Any, ...]:
    problem = lscg.problems.get(name)
    sweep = partial(lscg.sweep_front, problem.fun, (problem.lower, problem.upper), n_points=count)
    compiled = jax.jit(sweep).lower().compile()
    result, time = seconds(compiled)
    scratch = compiled.memory_analysis().temp_size_in_bytes / 2**20
    return int(result.success.sum()), time, scratch, peak_gib()


def costs() -> None:
    one, whole = (in_fresh_process(_first_call, flag) for flag in (False, True))
    print(f"First calls on ZDT3: {whole:.1f} s, and {one:.1f} s for `jit(minimize)`.\n")

    problem = lscg.problems.get("ZDT1")
    sweep = partial(lscg.sweep_front, problem.fun, (problem.lower, problem.upper), n_points=100)
    cold = sweep()
    warm = sweep(starts=cold.x, rounds=1)
    print(f"Jacobians on ZDT1: {cold.n_jac.sum()} cold, and {warm.n_jac.sum()} warm.\n")

    header("problem", "points", "successes", "warm s", "scratch MiB", "peak GiB")
    for name in ("ZDT1", "DTLZ2"):
        for count in (3000, 30_000):
            row(name, count, *in_fresh_process(_many_points, name, count))
