"""Where the tracing of a front begins."""

from typing import Any

import jax
import numpy as np

from lscg_jax._calls.multistart import batch_size
from lscg_jax._problem.variables import Box, Layout, lists_as_vectors

_STARTS = 64


def starts_and_units(
    bounds: tuple[Any, Any] | None, starts: Any, rng: np.random.Generator
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The variables' layout, flat starts, and a power of two near each variable's range."""
    if starts is not None:
        starts = lists_as_vectors(starts)
        if not batch_size(starts):
            raise ValueError("`starts` is empty; give at least one start.")
        layout = Layout.of(starts, batch_axes=1)
    elif bounds is not None:
        layout = Layout.of(max(bounds, key=_detail))
    else:
        raise ValueError("`bounds` and `starts` are both None; give a box, or points to begin at.")

    lower, upper = np.full((2, layout.size), [[-np.inf], [np.inf]])
    if bounds is not None:
        lower, upper = np.asarray(_box(bounds, layout), float)
    finite = np.isfinite(lower) & np.isfinite(upper)
    widths = np.where(finite, upper - lower, 0)
    if starts is not None:
        flat = np.clip(np.asarray(layout.flatten(starts, batch_axes=1), float), lower, upper)
    elif finite.all():  # a Latin hypercube
        strata = rng.permuted(np.tile(np.arange(_STARTS)[:, None], layout.size), axis=0)
        flat = lower + widths * (strata + rng.random(strata.shape)) / _STARTS
    else:
        raise ValueError(
            "`bounds` has infinite entries, so starts cannot be drawn from it; give `starts` too."
        )
    return layout, flat, np.exp2(np.round(np.log2(np.where(widths > 0, widths, 1))))


_box = jax.jit(Box.of, static_argnums=1)


def _detail(side: Any) -> tuple[int, bool]:
    """A bound that is a scalar says less of the variables' shape than one that is not."""
    leaves = jax.tree.leaves(side)
    return sum(np.size(leaf) + np.ndim(leaf) for leaf in leaves), not jax.tree_util.all_leaves(
        [side]
    )
