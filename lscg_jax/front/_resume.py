"""Going on from an earlier front."""

from typing import Any

import jax
import numpy as np

from lscg_jax._problem.variables import as_arrays
from lscg_jax.front._archive import Archive
from lscg_jax.front._file import shaped_like
from lscg_jax.front._front import Front
from lscg_jax.front._points import Aims, take
from lscg_jax.front._surface import proper_mix
from lscg_jax.result import Status


def earlier_points(front: Any, starts: Any) -> Any:
    """The front's x, in the containers of `starts`, which a saved one may have lost."""
    if front is not None and not isinstance(front, Front):
        raise TypeError(
            f"`resume` got a {type(front).__name__}; give a Front, as Front.load(path) returns."
        )
    if front is None or not len(front):
        return None
    return (
        front.x if starts is None else shaped_like(front.x, as_arrays("starts", starts), "resume")
    )


def take_over(archive: Archive, front: Front, x: Any) -> None:
    """Put the earlier points in the archive. One that had not converged is solved again, and so
    are all if the problem is no longer the same."""
    layout, dual = archive.solves.layout, archive.solves.dual
    shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(x))
    if shapes != layout.shapes or front.fun.shape[1] != dual.shape[1]:
        raise ValueError(
            f"`resume` has {front.fun.shape[1]} objectives and variables of shapes {list(shapes)}, "
            f"but this problem has {dual.shape[1]} and {list(layout.shapes)}."
        )
    x, values = np.asarray(layout.flatten(x, batch_axes=1), float), front.fun @ dual.T
    extent, size = np.ptp(values, axis=0), np.abs(values).max(axis=0)
    archive.spare = np.where(extent > 0, extent, np.where(size > 0, size, 1))

    found = archive.visit(x)
    same = np.all(np.abs(found.values - values) <= 16 * found.noise + 1e-30)
    same &= np.array_equal(dual, front.dual) and front.fun.dtype == found.fun.dtype
    kept = front.converged & same
    weights = np.where(kept[:, None] & np.isfinite(front.weights), front.weights, found.weights)
    status = np.where(kept, Status.CONVERGED, found.status).astype(found.status.dtype)
    archive.add(found._replace(status=status, weights=weights.astype(found.weights.dtype)))
    again = take(found, np.flatnonzero(~kept & np.isfinite(found.values).all(axis=1)))
    unit = archive.chart.stretch(again.values)
    archive.solve(Aims.of(again.x, again.values, unit, proper_mix(archive.k)))
