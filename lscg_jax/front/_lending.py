"""Passing a metric from one solve to another.

Each solve has rows of its own, so a stored `Loan` has its goals' weights on the ordered values.
"""

import jax
import numpy as np

from lscg_jax.front._chart import Chart
from lscg_jax.front._points import Aims, Points, take
from lscg_jax.front._solves import Warm

_NEAR = 0.12  # in the chart: curvature measured within this distance confirms a success


def stored(warm: Warm, aims: Aims, success: np.ndarray) -> Warm:
    """What solves of these aims have left. An unfinished one proves nothing."""
    if warm.start is None:
        return warm
    loans = warm.start.curvature
    weights = np.einsum("ai,aij->aj", loans.weights, aims.mix) / aims.unit
    loans = loans._replace(weights=weights, trusted=loans.trusted & success)
    return warm._replace(start=warm.start._replace(curvature=loans))


def lent(points: Points, aims: Aims, chart: Chart) -> tuple[Warm, np.ndarray]:
    """The loans for these aims, and the values at which each was measured."""
    if not len(points.x):
        blank = jax.tree.map(lambda a: np.zeros((len(aims.x), *a.shape[1:]), a.dtype), points.warm)
        return blank, aims.target
    warm, measured_at = take((points.warm, points.measured_at), aims.lender)
    if warm.start is None:
        return warm, measured_at
    loans = warm.start.curvature
    weights = np.einsum("aij,aj->ai", aims.mix, loans.weights * aims.unit)
    total, limit = weights.sum(axis=1), float(np.finfo(loans.flatness.dtype).max) ** 0.9
    exists = loans.exists & (aims.lender >= 0) & (total > 1 / limit) & (total < limit)
    near = np.abs(chart(measured_at) - chart(aims.target)).max(axis=1) < _NEAR
    loans = loans._replace(
        weights=np.where(exists[:, None], weights, 0),
        exists=exists,
        trusted=exists & loans.trusted & aims.continues & near,
    )
    on_kink = jax.tree.map(lambda met: np.full(len(aims.x), met.any()), points.warm.on_kink)
    return Warm(warm.start._replace(curvature=loans), on_kink), measured_at
