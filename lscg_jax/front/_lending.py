"""Passing a metric from one solve to another.

Each solve has rows of its own, so a stored `Loan` has its goals' weights on the ordered values.
"""

from typing import Any

import jax
import numpy as np

from lscg_jax.front._chart import Chart
from lscg_jax.front._points import Aims, Points, take

_NEAR = 0.12  # in the chart: curvature measured within this distance confirms a success


def stored(loans: Any, aims: Aims, success: np.ndarray) -> Any:
    """The loans that solves of these aims have left. An unfinished one proves nothing."""
    weights = np.einsum("ai,aij->aj", loans.weights[:, : aims.unit.shape[1]], aims.mix) / aims.unit
    weights /= np.where(loans.scale[:, :1] > 0, loans.scale[:, :1], np.inf)
    return loans._replace(weights=_begun(loans.weights, weights), vouches=loans.vouches & success)


def lent(points: Points, aims: Aims, chart: Chart) -> tuple[Any, np.ndarray]:
    """The loans for these aims, and the values at which each was measured."""
    if not len(points.x):
        blank = jax.tree.map(lambda a: np.zeros((len(aims.x), *a.shape[1:]), a.dtype), points.loan)
        return blank, aims.target
    loans, measured_at = take((points.loan, points.measured_at), aims.lender)
    weights = np.einsum("aij,aj->ai", aims.mix, loans.weights[:, : aims.unit.shape[1]] * aims.unit)
    total, limit = weights.sum(axis=1), float(np.finfo(loans.scale.dtype).max) ** 0.9
    exists = loans.exists & (aims.lender >= 0) & (total > 1 / limit) & (total < limit)
    total = np.where(exists, total, 1)[:, None]
    near = np.abs(chart(measured_at) - chart(aims.target)).max(axis=1) < _NEAR
    loans = loans._replace(
        weights=_begun(loans.weights, np.where(exists[:, None], weights, 0) / total),
        scale=_begun(loans.scale, np.broadcast_to(1 / total, weights.shape)),
        exists=exists,
        vouches=exists & loans.vouches & aims.continues & near,
    )
    return loans, measured_at


def _begun(rows: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The rows, with these entries for the goals. Those of the limits stay."""
    return np.hstack([goals, rows[:, goals.shape[1] :]])
