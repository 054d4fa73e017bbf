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
    if (loans := warm.loan) is None:
        return warm
    weights = np.einsum("ai,aij->aj", loans.weights, aims.mix) / aims.unit
    weights /= np.where(loans.scale[:, :1] > 0, loans.scale[:, :1], np.inf)
    return warm._replace(loan=loans._replace(weights=weights, vouches=loans.vouches & success))


def lent(points: Points, aims: Aims, chart: Chart) -> tuple[Warm, np.ndarray]:
    """The loans for these aims, and the values at which each was measured."""
    if not len(points.x):
        blank = jax.tree.map(lambda a: np.zeros((len(aims.x), *a.shape[1:]), a.dtype), points.warm)
        return blank, aims.target
    warm, measured_at = take((points.warm, points.measured_at), aims.lender)
    if (loans := warm.loan) is None:
        return warm, measured_at
    weights = np.einsum("aij,aj->ai", aims.mix, loans.weights * aims.unit)
    total, limit = weights.sum(axis=1), float(np.finfo(loans.scale.dtype).max) ** 0.9
    exists = loans.exists & (aims.lender >= 0) & (total > 1 / limit) & (total < limit)
    total = np.where(exists, total, 1)[:, None]
    near = np.abs(chart(measured_at) - chart(aims.target)).max(axis=1) < _NEAR
    loans = loans._replace(
        weights=np.where(exists[:, None], weights, 0) / total,
        scale=np.broadcast_to(1 / total, weights.shape),
        exists=exists,
        vouches=exists & loans.vouches & aims.continues & near,
    )
    on_kink = jax.tree.map(lambda met: np.full(len(aims.x), met.any()), points.warm.on_kink)
    return Warm(loans, on_kink), measured_at
