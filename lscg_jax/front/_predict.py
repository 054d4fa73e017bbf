"""Predicting a point of the Pareto set from two of its neighbours."""

from typing import Any

import numpy as np

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims
from lscg_jax.front._spacing import shadow

_BISECTIONS = 12


def between(
    archive: Archive,
    pairs: np.ndarray,
    shares: np.ndarray,
    target: np.ndarray,
    unit: np.ndarray,
    mix: Any = None,
    choose: Any = True,
) -> Aims:
    """Aims that start at a share of the way from one point of each pair to the other.

    Where `choose` holds and one of the two is nearer its goal than that, as when they lie in
    different valleys, the solve starts there instead.
    """
    points, rows = archive.points, np.arange(len(pairs))
    x, reached = _on_the_way(archive, pairs, shares)
    candidates = np.concatenate([points.x[pairs], x[:, None]], axis=1)
    values = np.concatenate([points.values[pairs], reached[:, None]], axis=1)
    levels = ((values - target[:, None]) / np.broadcast_to(unit, target.shape)[:, None]).max(axis=2)
    chosen = np.where(choose | np.isinf(levels[:, 2]), levels.argmin(axis=1), 2)

    # The lender is the one whose metric was measured nearer, unless that was at an end, where it
    # knows nothing of some objective.
    start, chart = points.warm.start, archive.chart
    distances = np.abs(chart(points.measured_at[pairs]) - chart(target)[:, None]).max(axis=2)
    if start is not None:
        loan = start.curvature
        distances += 2 * ~loan.exists[pairs] + (loan.weights[pairs] == 0).any(axis=2)
    lenders = pairs[rows, np.where(chosen == 2, distances.argmin(axis=1), chosen % 2)]
    return Aims.of(candidates[rows, chosen], target, unit, mix, lenders, continues=chosen == 2)


def _on_the_way(
    archive: Archive, pairs: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points on the segments, and their values, about that share of the way across the chart.

    The values may change on a small part of a segment only, and a solve cannot leave a plateau.
    """
    ends, sides = archive.points.x[pairs], shadow(archive.chart(archive.points.values[pairs]))
    across = sides[:, 1] - sides[:, 0]
    across /= np.maximum(np.sum(across**2, axis=1, keepdims=True), 1e-300)
    x, values = ends[:, 0].copy(), archive.points.values[pairs[:, 0]]
    low, high, tried = np.zeros(len(pairs)), np.ones(len(pairs)), shares.copy()
    rows = np.arange(len(pairs))
    for _ in range(_BISECTIONS):
        x[rows] = ends[rows, 0] + tried[rows, None] * (ends[rows, 1] - ends[rows, 0])
        values[rows] = archive.evaluate(x[rows])
        rows = rows[np.isfinite(values[rows]).all(axis=1) & across[rows].any(axis=1)]
        come = np.sum((shadow(archive.chart(values[rows])) - sides[rows, 0]) * across[rows], axis=1)
        miss = come - shares[rows]
        low[rows], high[rows] = np.where(
            miss < 0, (tried[rows], high[rows]), (low[rows], tried[rows])
        )
        rows = rows[np.abs(miss) > 0.3]
        if not len(rows):
            break
        tried = (low + high) / 2
    return x, values
