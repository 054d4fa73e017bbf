"""The knee of a front."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._problem.outputs import checked_maximize, maximized
from lscg_jax._runtime.xla import is_tracer
from lscg_jax.front._arrays import as_in_numpy, filled
from lscg_jax.front._front import Front
from lscg_jax.front._scale import Scale

_BULGE = 1e-6  # normalized. A straight front has as much by round-off


def knee(front: Any, *, maximize: Any = None) -> Any:
    """The index of the knee: the point that bulges most toward the ideal, with each objective
    scaled to its range. A front without a bulge gives its most balanced point. Failed rows
    are ignored. On traced values the index is traced, and is zero if there is no point.

    Args:
        front: a `Front`, whose order and spacing are used, the `Result` of a batch, or rows of
            nondominated values.
        maximize: for rows of values, True or a flag for each objective.

    Example:
        >>> knee([[0, 100], [1, 10], [5, 5], [10, 0]])
        1
    """
    values, solved = getattr(front, "fun", front), getattr(front, "success", True)
    xp: Any = jnp if any(map(is_tracer, jax.tree.leaves((values, solved)))) else np
    values = np.asarray(values, float) if xp is np else jnp.asarray(values) * 1.0
    valid = xp.asarray(solved) & xp.isfinite(values).all(axis=-1)
    if values.ndim != 2 or not (xp is jnp or valid.any()):
        raise ValueError(f"`front` has shape {values.shape}; give at least one finite row.")
    with as_in_numpy():
        values = filled(values, valid)
        if isinstance(front, Front) and maximize is None:
            values = values @ front.dual.T
        else:
            given = getattr(front, "maximize", None) or False if maximize is None else maximize
            names = getattr(front, "names", None)
            flags = np.array(maximized(checked_maximize(given), names, values.shape[1]))
            values = xp.where(flags, -values, values)
        log = getattr(front, "spacing", None) == "log"
        scaled = Scale.around(values, 0 * values, log, xp.ones_like(values[0]))(values)
        sums = scaled.sum(axis=1)
        bulges = sums.min() < sums[scaled.argmax(axis=0)].min() - _BULGE
        index = xp.where(valid, xp.where(bulges, sums, scaled.max(axis=1)), np.inf).argmin()
    return int(index) if xp is np else index
