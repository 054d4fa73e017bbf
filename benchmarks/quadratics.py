"""Pairs of convex quadratics, whose fronts are known in closed form."""

from collections import Counter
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


def draw(n: int, seed: int) -> tuple[Pair, np.ndarray, np.ndarray]:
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
    pull = np.geomspace(1e-14, 1e14, 4000)[:, None] * (1 - shares)
    path = (shares * ends[0] + pull * ends[1]) / (shares + pull) @ basis.T
    squares = [
        np.sum(((path - c) @ r.T) ** 2, axis=1) for r, c in zip(roots, pair.centres, strict=True)
    ]
    half = 2 * np.abs(path).max() * 10 ** rng.uniform(0, 6)
    return pair, np.outer([-half, half], units), pair.sizes * np.stack(squares, axis=1)


def is_whole(found: np.ndarray, true: np.ndarray) -> bool:
    """Whether every part of the true front is within 5% of a point, and every point within 1%."""
    if not len(found):
        return False
    ranges = np.ptp(true, axis=0)
    distances = np.linalg.norm((found[:, None] - true) / ranges, axis=2)
    return bool(distances.min(axis=0).max() < 0.05 and distances.min(axis=1).max() < 0.01)


def trace(n: int, seed: int, dtype: Any) -> tuple[lscg.Front, bool]:
    pair, box, true = draw(n, seed)
    with jax.enable_x64(dtype == np.float64):
        pair = Pair(*(part.astype(dtype) for part in pair))
        front = lscg.pareto_front(values, tuple(box), args=(pair,), n_points=40, key=seed)
    return front, is_whole(front.fun, true)


def wholeness() -> None:
    header("dtype", "n", "whole, of 40", "statuses", "falsely complete", "Jacobians")
    for dtype in (np.float64, np.float32):
        for n in (2, 5, 20, 50):
            runs = [trace(n, seed, dtype) for seed in range(40)]
            statuses = Counter(front.status for front, _ in runs).most_common()
            row(
                *(dtype.__name__, n, sum(whole for _, whole in runs)),
                ", ".join(f"{count} {status}" for status, count in statuses),
                sum(front.status == "complete" and not whole for front, whole in runs),
                geometric_mean([front.n_jac for front, _ in runs]),
            )
