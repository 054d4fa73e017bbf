"""Pareto dominance with a margin for round-off."""

import numpy as np

from lscg_jax.metrics import nondominated

_CLEAR = 0.05  # of the extent: a loss that a gain within round-off does not make up for
# What an unconverged point must lead by, in rounding errors and of the extent.
_HANDICAP, _LEAST_HANDICAP = 4, 1e-12
_LOSS = 10  # rounding errors that a clear loss exceeds
_MOST_NOISE = 1e-4  # of a value or the extent


def efficient(values: np.ndarray, noise: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """The indices of the nondominated rows, less those whose only lead over a clearly better one is
    within round-off. Of two that only round-off tells apart, the converged one stays."""
    kept = np.flatnonzero(nondominated(values))
    handicap = _capped(_HANDICAP * noise, values, 0) + _LEAST_HANDICAP * np.ptp(
        values[kept], axis=0
    )
    kept = np.flatnonzero(nondominated(values + handicap * ~converged[:, None]))
    kept = kept[nondominated(values[kept])]
    values, extent = values[kept], np.ptp(values[kept], axis=0)
    # The same at all points, so its noise is not that of a cusp.
    level = extent <= noise[kept].min(axis=0)
    noise = np.where(level, noise[kept], _capped(noise[kept], values, extent))
    margins = np.diag(_CLEAR * extent + _LOSS * noise.max(axis=0) + np.finfo(float).tiny)
    stays = np.ones(len(kept), bool)
    for margin in margins:
        stays &= ~beaten(values + noise, values - noise + margin)
    return kept[stays] if stays.any() else kept


def _capped(noise: np.ndarray, values: np.ndarray, extent: np.ndarray | float) -> np.ndarray:
    """On a cusp, round-off x moves a value very far. That is no reason to doubt the value."""
    return np.minimum(noise, _MOST_NOISE * np.maximum(extent, np.abs(values)))


def beaten(points: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Which points some rival dominates or equals."""
    found = ~nondominated(np.vstack([rivals, points]))[len(rivals) :]
    for k in np.flatnonzero(found):  # it may be another of the points that dominates it
        found[k] = np.all(rivals <= points[k], axis=1).any()
    return found
