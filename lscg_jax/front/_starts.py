"""Where the tracing of a front begins."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax._calls.multistart import batch_size
from lscg_jax._problem.variables import Box, Layout, as_arrays

_STARTS = 64  # only their values are taken, so they are cheap
_NO_BOUND = 1e15  # a bound that is further off stands for infinity


class Starts(NamedTuple):
    layout: Layout
    x: np.ndarray  # flat
    box: np.ndarray  # lower and upper sides of the region that the scouts search


def given_starts(starts: Any, x0: Any) -> Any:
    """The user's `starts` or `x0`, with a leading axis; None without either."""
    if x0 is None:
        return as_arrays("starts", starts)
    if starts is not None:
        raise ValueError("`starts` and `x0` are both given; give one start as `x0`, or several.")
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], as_arrays("x0", x0))


def make_starts(
    bounds: tuple[Any, Any] | None, starts: Any, earlier: Any, rng: np.random.Generator
) -> Starts:
    """From the user's `starts`, or else from the box, or else from an `earlier` front's points."""
    example = earlier if starts is None else starts
    if example is not None:
        example = jax.tree.map(np.asarray, example)
        if not batch_size(example):
            raise ValueError("`starts` is empty; give at least one start.")
        layout = Layout.of(example, batch_axes=1)
    elif bounds is not None:
        layout = Layout.of(fuller_side(bounds))
    else:
        raise ValueError("`bounds` and `starts` are both None; give a box, or points to begin at.")

    box = np.full((2, layout.size), [[-np.inf], [np.inf]])
    if bounds is not None:
        box = np.asarray(Box.of(bounds, layout, np), float)
    if starts is None and np.isfinite(box).all():  # a Latin hypercube
        strata = rng.permuted(np.tile(np.arange(_STARTS)[:, None], layout.size), axis=0)
        x = box[0] + (box[1] - box[0]) * (strata + rng.random(strata.shape)) / _STARTS
        return Starts(layout, x, box)
    if example is None:
        raise ValueError(
            "`bounds` has infinite entries, so starts cannot be drawn from it; give `starts` too."
        )
    x = np.clip(np.asarray(layout.flatten(example, 1, np), float), *box)
    known = np.where(np.isfinite(x), x, 0)
    hull = np.stack([known.min(axis=0), known.max(axis=0)])
    around = np.clip(hull + np.array([[-0.5], [0.5]]) * (hull[1] - hull[0]), *box)
    return Starts(layout, x, np.where(np.abs(box) < _NO_BOUND, box, around))


def fuller_side(bounds: tuple[Any, Any]) -> Any:
    return max(bounds, key=_detail)


def _detail(side: Any) -> tuple[int, bool]:
    """A bound that is a scalar says less of the variables' shape than one that is not."""
    leaves = jax.tree.leaves(side)
    nested = not jax.tree_util.all_leaves([side])
    return sum(np.size(leaf) + np.ndim(leaf) for leaf in leaves), nested
