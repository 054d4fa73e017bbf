"""Predicting a point of the Pareto set from two of its neighbours."""

from typing import Any

import numpy as np

from lscg_jax.front._archive import Aims, Archive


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
    first, second = points.x[pairs[:, 0]], points.x[pairs[:, 1]]
    candidates = np.stack([first, second, first + shares[:, None] * (second - first)], axis=1)
    values = np.concatenate([points.values[pairs], archive.evaluate(candidates[:, 2])[:, None]], 1)
    levels = ((values - target[:, None]) / np.broadcast_to(unit, target.shape)[:, None]).max(axis=2)
    chosen = np.where(choose | np.isinf(levels[:, 2]), levels.argmin(axis=1), 2)

    # The lender is the one whose metric was measured nearer, unless that was at an end, where it
    # knows nothing of some objective.
    loan, chart = points.loan, archive.chart
    distances = np.abs(chart(points.measured_at[pairs]) - chart(target)[:, None]).max(axis=2)
    distances += 2 * ~loan.exists[pairs] + (loan.weights[pairs] == 0).any(axis=2)
    lenders = pairs[rows, np.where(chosen == 2, distances.argmin(axis=1), chosen % 2)]
    return Aims.of(candidates[rows, chosen], target, unit, mix, lenders, continues=chosen == 2)
