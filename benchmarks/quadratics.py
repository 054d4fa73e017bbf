"""Pairs of convex quadratics, whose fronts are known in closed form."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

import lscg_jax as lscg
from benchmarks.measure import geometric_mean, header, row


class Pair(NamedTuple):
    """Fᵢ = sizesᵢ·‖rootsᵢ @ (x / units − centresᵢ)‖²."""

    roots: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    units: np.ndarray


def values(x: Any, pair: Pair) -> Any:
    offsets = (x / pair.units)[None] - pair.centres
    return pair.sizes * jnp.stack([jnp.sum((pair.roots[i] @ offsets[i]) ** 2) for i in (0, 1)])


Curve = Callable[[np.ndarray], np.ndarray]
"""The true front, by the logarithm of the ratio of the weights."""

_LOGS = np.linspace(-33, 33, 4000)
_ACCURACY = 1e-4  # the default
_RESOLVED = 1e-9  # of the ranges, by the closed form


def draw(n: int, seed: int) -> tuple[Pair, np.ndarray, Curve]:
    """A pair with condition numbers up to 1e8, a box up to 1e6 times too wide, and its front."""
    rng = np.random.default_rng([n, seed])
    axes = scipy.stats.ortho_group.rvs(n, size=2, random_state=rng)
    roots = np.stack([np.geomspace(1, 10 ** -rng.uniform(0, 4), n)[:, None] * a for a in axes])
    units = 10 ** (rng.uniform(-4, 4, n) * rng.integers(2))
    pair = Pair(roots, rng.normal(size=(2, n)), 10 ** rng.uniform(-6, 6, 2), units)

    # In the axes that make both Hessians diagonal, a weighted sum's minimizer is a weighted mean.
    hessians = roots.transpose(0, 2, 1) @ roots
    shares, basis = scipy.linalg.eigh(hessians[0], hessians.sum(axis=0))
    ends = np.linalg.solve(basis, pair.centres.T).T

    def path(logs: np.ndarray) -> np.ndarray:
        pull = np.exp(logs)[:, None] * (1 - shares)
        return (shares * ends[0] + pull * ends[1]) / (shares + pull) @ basis.T

    def curve(logs: np.ndarray) -> np.ndarray:
        offsets = (path(logs)[None] - pair.centres[:, None]) @ roots.transpose(0, 2, 1)
        return pair.sizes * np.sum(offsets**2, axis=2).T

    half = 2 * np.abs(path(_LOGS)).max() * 10 ** rng.uniform(0, 6)
    return pair, np.outer([-half, half], units), curve


def is_whole(found: np.ndarray, curve: Curve) -> bool:
    """Whether every part of the true front is within 5% of a point, and every point within 1% of
    it. Tails that gain less than the accuracy do not count."""
    if not len(found):
        return False
    true = curve(_LOGS)
    ranges = np.ptp(true, axis=0)
    distances = np.linalg.norm((found[:, None] - true) / ranges, axis=2)
    gap, far = (
        distances.min(axis).max(where=np.all(rows - true.min(0) > _ACCURACY * ranges, 1), initial=0)
        for axis, rows in enumerate((true, found))
    )
    return bool(gap < 0.05 and far < 0.01)


def behind(found: np.ndarray, curve: Curve) -> np.ndarray:
    """By what share of the ranges both objectives of each point could fall together."""
    ranges, (low, high) = (
        np.ptp(curve(_LOGS), axis=0),
        np.outer(_LOGS[[0, -1]], np.ones(len(found))),
    )
    for _ in range(60):
        leads = (found - curve(middle := (low + high) / 2)) / ranges
        low, high = np.where(leads[:, 0] > leads[:, 1], (middle, high), (low, middle))
    return leads.min(axis=1)


class Run(NamedTuple):
    front: lscg.Front
    whole: bool
    understated: int  # points whose `error` is below a tenth of the truth
    worst: float  # the most by which a point is behind


def trace(n: int, seed: int, dtype: Any) -> Run:
    pair, box, curve = draw(n, seed)
    with jax.enable_x64(dtype == np.float64):
        rounded = Pair(*(part.astype(dtype) for part in pair))
        front = lscg.pareto_front(values, tuple(box), args=(rounded,), n_points=40, key=seed)
    errors = behind(front.fun, curve)
    understated = np.sum(errors > np.maximum(10 * front.error, _RESOLVED))
    return Run(front, is_whole(front.fun, curve), understated, errors.max(initial=0))


def wholeness() -> None:
    header(
        *("dtype", "n", "whole", "statuses", "falsely complete", "most behind, if complete"),
        *("errors understated", "Jacobians"),
    )
    for dtype in (np.float64, np.float32):
        for n, count in ((2, 40), (5, 40), (20, 40), (50, 40), (300, 20)):
            runs = [trace(n, seed, dtype) for seed in range(count)]
            complete = [run for run in runs if run.front.status == "complete"]
            statuses = Counter(run.front.status for run in runs).most_common()
            row(
                *(dtype.__name__, n, f"{sum(run.whole for run in runs)} of {count}"),
                ", ".join(f"{count} {status}" for status, count in statuses),
                sum(not run.whole for run in complete),
                float(max((run.worst for run in complete), default=0)),
                f"{sum(run.understated for run in runs)} of {sum(len(r.front) for r in runs)}",
                geometric_mean([run.front.n_jac for run in runs]),
            )
