"""Passing a metric or multipliers from one solve to another.

Each solve has goals of its own, so a stored warm start has its weights on the ordered values.
"""

import jax
import numpy as np

from lscg_jax.front._normalization import Normalization
from lscg_jax.front._points import Aims, Points, take
from lscg_jax.front._solves import Warm

_NEAR = 0.12  # normalized: curvature that was measured within this distance confirms a success
_RANGE = 0.9  # the power of the largest float that weights may reach, and still be summed


def stored(warm: Warm, aims: Aims, finished: np.ndarray) -> Warm:
    """What solves of these aims have left. An unfinished one proves nothing."""
    weights = np.einsum("ai,aij->aj", warm.start.weights, aims.mix) / aims.unit
    return warm._replace(start=warm.start.changed(weights, warm.start.exists, finished))


def blank(like: Warm, count: int) -> Warm:
    return jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), like)


def given(points: Points, aims: Aims, normalize: Normalization) -> tuple[Warm, np.ndarray]:
    """The warm starts for these aims, and the values at which each was measured."""
    if not len(points.x):
        return blank(points.warm, len(aims.x)), aims.target
    start, measured_at = take((points.warm.start, points.measured_at), aims.neighbour)
    weights = np.einsum("aij,aj->ai", aims.mix, start.weights * aims.unit)
    total, limit = weights.sum(axis=1), float(np.finfo(points.fun.dtype).max) ** _RANGE
    exists = start.exists & (aims.neighbour >= 0) & (total > 1 / limit) & (total < limit)
    near = np.abs(normalize(measured_at) - normalize(aims.target)).max(axis=1) < _NEAR
    trusted = (aims.predicted & near) | ~has_metric(points)
    start = start.changed(np.where(exists[:, None], weights, 0), exists, trusted)
    on_kink = jax.tree.map(lambda met: np.full(len(aims.x), met.any()), points.warm.on_kink)
    return Warm(start, on_kink), measured_at


def has_metric(points: Points) -> np.bool_:
    return np.bool_(hasattr(points.warm.start, "metric"))
