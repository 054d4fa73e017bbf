"""Which point of the archive lends its preconditioner or its multipliers to each solve."""

import jax
import numpy as np

from lscg_jax._descent.preconditioner import Diagonal
from lscg_jax._runtime.arrays import zeros
from lscg_jax.front._archive import Archive
from lscg_jax.front._arrays import take
from lscg_jax.front._subproblems import Subproblems
from lscg_jax.front._tasks import Warm

_NEAR = 0.12  # normalized: curvature that was measured within this distance may confirm a success


def with_nearer_preconditioners(
    archive: Archive, subproblems: Subproblems, pairs: np.ndarray
) -> Subproblems:
    """Each predicted point gets that of the point of its pair which was measured nearer, unless
    that was at an anchor point, where some objective had no weight."""
    points, start = archive.points, archive.points.warm.start
    offsets = (
        archive.scale(points.measured_at[pairs]) - archive.scale(subproblems.reference)[:, None]
    )
    distances = np.abs(offsets).max(axis=2) + 2 * ~start.exists[pairs]
    distances += (start.weights[pairs] == 0).any(axis=2)
    nearer = pairs[np.arange(len(pairs)), distances.argmin(axis=1)]
    return subproblems._replace(
        neighbour=np.where(subproblems.predicted, nearer, subproblems.neighbour)
    )


def of_neighbours(
    archive: Archive, subproblems: Subproblems, by_newton: bool
) -> tuple[Warm, np.ndarray]:
    """The warm starts, and the values at which each was measured."""
    points, count = archive.points, len(subproblems.x)
    if not len(archive):
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), points.warm)
        return zeros(shapes, count, xp=np), subproblems.reference
    start, measured_at = take((points.warm.start, points.measured_at), subproblems.neighbour)
    near = (
        np.abs(archive.scale(measured_at) - archive.scale(subproblems.reference)).max(axis=1)
        < _NEAR
    )
    if not by_newton and isinstance(start.preconditioner, Diagonal):
        fits = _has_all_objectives(start.weights) | subproblems.exact
        start = start.changed(start.weights, start.exists & fits, fits)
    on_kink = jax.tree.map(lambda met: np.full(count, met.any()), points.warm.on_kink)
    return Warm(start, on_kink).for_subproblems(
        subproblems, (subproblems.predicted & near) | by_newton
    ), measured_at


def _has_all_objectives(weights: np.ndarray) -> np.ndarray:
    """The scale factors of an anchor point fit its own objective alone, and slow other solves."""
    return (weights > 0).all(axis=1)
