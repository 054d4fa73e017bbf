"""The LSMOP problems of Cheng, Jin, Olhofer and Sendhoff (IEEE Trans. Cybern. 47(12), 2017), with
three objectives and 1,000 variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import lscg_jax as lscg
from benchmarks.measure import header, in_fresh_process, row, seconds
from lscg_jax import metrics

_GROUPS = 5  # of variables, for each objective. Each function below has a row for each


def _sphere(z: Array) -> Array:
    return jnp.sum(z**2, axis=1)


def _largest(z: Array) -> Array:
    return jnp.max(jnp.abs(z), axis=1)


def _griewank(z: Array) -> Array:
    roots = np.sqrt(np.arange(1, z.shape[1] + 1))[None]
    return 1 + _sphere(z) / 4000 - jnp.prod(jnp.cos(z / roots), axis=1)


def _rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z), axis=1)


def _rosenbrock(z: Array) -> Array:
    return 100 * _sphere(z[:, :-1] ** 2 - z[:, 1:]) + _sphere(z[:, :-1] - 1)


def _ackley(z: Array) -> Array:
    funnel = jnp.exp(-0.2 * jnp.linalg.norm(z, axis=1) / z.shape[1] ** 0.5)
    return 20 + np.e - 20 * funnel - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * z), axis=1))


DISTANCES = {
    1: (_sphere, _sphere),
    2: (_griewank, _largest),
    3: (_rastrigin, _rosenbrock),
    4: (_ackley, _griewank),
    5: (_sphere, _sphere),
    6: (_rosenbrock, _largest),
    7: (_ackley, _rosenbrock),
    8: (_griewank, _sphere),
    9: (_sphere, _ackley),
}


def _objectives(number: int, a: Any, b: Any, g: Any) -> Any:
    if number <= 4:
        return (1 + g) * jnp.stack([a * b, a * (1 - b), 1 - a])
    if number <= 8:
        (cos_a, cos_b), (sin_a, sin_b) = (
            f(np.pi / 2 * jnp.stack([a, b])) for f in (jnp.cos, jnp.sin)
        )
        return (1 + g + jnp.append(g[1:], 0)) * jnp.stack([cos_a * cos_b, cos_a * sin_b, sin_a])
    waves = sum(t * (1 + jnp.sin(3 * np.pi * t)) for t in (a, b))
    return jnp.stack([a, b, 3 * (2 + g.sum()) - waves])


def lsmop(number: int, n: int = 1000) -> dict[str, Any]:
    shares = [0.342]
    for _ in range(2):
        shares.append(3.8 * shares[-1] * (1 - shares[-1]))
    sizes = (np.divide(shares, sum(shares)) * (n - 2) / _GROUPS).astype(int)
    places = np.arange(3, n + 1) / n
    factors = 1 + (places if number <= 4 else np.cos(np.pi / 2 * places))
    distances: list[Callable[[Array], Array]] = [*DISTANCES[number] * 2]

    def fun(x: Array) -> Array:
        parts = jnp.split(factors * x[2:] - 10 * x[0], _GROUPS * np.cumsum(sizes))
        groups = zip(distances, parts, sizes, strict=False)
        g = jnp.stack([f(z.reshape(_GROUPS, size)).mean() / size for f, z, size in groups])
        return _objectives(number, x[0], x[1], g)

    return {"fun": fun, "bounds": (np.zeros(n), np.r_[1, 1, [10.0] * (n - 2)])}


def share_of_true(number: int, fun: np.ndarray) -> float:
    """Of the hypervolume of a dense true front, up to 1.1 times its ranges."""
    grid = np.meshgrid(*[np.linspace(0, 1, 200)] * 2)
    true = jnp.vectorize(
        lambda a, b: _objectives(number, a, b, np.zeros(3)), signature="(),()->(m)"
    )
    true = np.array(true(*grid)).reshape(-1, 3)
    true = true[metrics.nondominated(true)]
    ours, best = ((f - true.min(axis=0)) / np.ptp(true, axis=0) for f in (fun, true))
    return float(metrics.hypervolume(ours, 1.1) / metrics.hypervolume(best, 1.1))


def _traced(number: int) -> tuple[Any, ...]:
    front, time = seconds(partial(lscg.pareto_front, **lsmop(number), n_points=300, max_seconds=90))
    return front.status, len(front), share_of_true(number, front.fun), front.n_jac, time


def compare() -> None:
    header("problem", "distances", "status", "points", "hypervolume", "Jacobians", "s")
    for number, pair in DISTANCES.items():
        names = ", ".join(function.__name__[1:] for function in pair)
        row(f"LSMOP{number}", names, *in_fresh_process(_traced, number))
