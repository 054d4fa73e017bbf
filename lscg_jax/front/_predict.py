"""Predicting a point of the Pareto set from two of its neighbours."""

from typing import Any

import numpy as np

from lscg_jax.front._archive import Archive
from lscg_jax.front._points import Aims
from lscg_jax.front._spacing import projected
from lscg_jax.front._warm import has_metric

_BISECTIONS = 12  # they find a change within a four-thousandth of a segment
_MISS = 0.3  # of the way: a start that is no further from its target will do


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

    # The warm start is the one that was measured nearer, unless that was at an end, where it knows
    # nothing of some objective.
    start, normalize = points.warm.start, archive.normalize
    distances = np.abs(normalize(points.measured_at[pairs]) - normalize(target)[:, None]).max(
        axis=2
    )
    distances += 2 * ~start.exists[pairs] + (start.weights[pairs] == 0).any(axis=2)
    if not has_metric(points):  # multipliers serve only the side whose x the start is like
        distances = np.stack([shares, 1 - shares], axis=1)
    neighbours = pairs[rows, np.where(chosen == 2, distances.argmin(axis=1), chosen % 2)]
    return Aims.of(candidates[rows, chosen], target, unit, mix, neighbours, predicted=chosen == 2)


def _on_the_way(
    archive: Archive, pairs: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points on the segments, and their values, about that share of the way across the stretch.

    The values may change on a small part of a segment only, and a solve cannot leave a plateau.
    """
    ends, sides = (
        archive.points.x[pairs],
        projected(archive.normalize(archive.points.values[pairs])),
    )
    across = sides[:, 1] - sides[:, 0]
    across /= np.maximum(np.sum(across**2, axis=1, keepdims=True), np.finfo(float).tiny)
    x, values = ends[:, 0].copy(), archive.points.values[pairs[:, 0]]
    low, high, tried = np.zeros(len(pairs)), np.ones(len(pairs)), shares.copy()
    rows = np.arange(len(pairs))
    for _ in range(_BISECTIONS):
        x[rows] = ends[rows, 0] + tried[rows, None] * (ends[rows, 1] - ends[rows, 0])
        values[rows] = archive.evaluate(x[rows])
        rows = rows[np.isfinite(values[rows]).all(axis=1) & across[rows].any(axis=1)]
        come = np.sum(
            (projected(archive.normalize(values[rows])) - sides[rows, 0]) * across[rows], axis=1
        )
        miss = come - shares[rows]
        low[rows], high[rows] = np.where(
            miss < 0, (tried[rows], high[rows]), (low[rows], tried[rows])
        )
        rows = rows[np.abs(miss) > _MISS]
        if not len(rows):
            break
        tried = (low + high) / 2
    return x, values
