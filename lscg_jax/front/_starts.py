"""Where the tracing of a front begins."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax._calls.multistart import batch_size
from lscg_jax._problem.bounds import checked_bounds
from lscg_jax._problem.variables import Box, Layout, as_arrays
from lscg_jax._runtime.xla import is_tracer
from lscg_jax.front._arrays import namespace

DRAWN = 64  # only their values are taken, so they are cheap
_NO_BOUND = 1e15  # a bound that is further off stands for infinity


class Starts(NamedTuple):
    layout: Layout
    x: np.ndarray  # flat
    box: np.ndarray  # lower and upper sides of the region of the global search


def given_starts(starts: Any, x0: Any) -> Any:
    """The user's `starts` or `x0`, with a leading axis; None without either."""
    if x0 is None:
        return as_arrays("starts", starts)
    if starts is not None:
        raise ValueError("`starts` and `x0` are both given; give one start as `x0`, or several.")
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], as_arrays("x0", x0))


def checked_box(bounds: Any, starts: Any) -> tuple[Any, Any] | None:
    return checked_bounds(bounds, None if starts is None else Layout.of(starts, batch_axes=1).size)


def layout_of(bounds: tuple[Any, Any] | None, starts: Any) -> Layout:
    if starts is not None:
        if not batch_size(starts):
            raise ValueError("`starts` is empty; give at least one start.")
        return Layout.of(starts, batch_axes=1)
    if bounds is None:
        raise ValueError("`bounds` and `starts` are both None; give a box, or points to begin at.")
    return Layout.of(fuller_side(bounds))


def check_finite(bounds: Any) -> None:
    if not all(is_tracer(leaf) or np.isfinite(leaf).all() for leaf in jax.tree.leaves(bounds)):
        raise ValueError(
            "`bounds` has infinite entries, so starts cannot be drawn from it; give `starts` too."
        )


def make_starts(
    bounds: tuple[Any, Any] | None, starts: Any, earlier: Any, rng: np.random.Generator
) -> Starts:
    """From the user's `starts`, or else from the box, or else from an `earlier` front's points."""
    example = jax.tree.map(np.asarray, earlier if starts is None else starts)
    layout = layout_of(bounds, example)
    if example is None:
        check_finite(bounds)
    box = np.full((2, layout.size), [[-np.inf], [np.inf]])
    if bounds is not None:
        box = np.asarray(Box.of(bounds, layout, np), float)
    if starts is None and np.isfinite(box).all():  # a Latin hypercube
        strata = rng.permuted(np.tile(np.arange(DRAWN)[:, None], layout.size), axis=0)
        x = box[0] + (box[1] - box[0]) * (strata + rng.random(strata.shape)) / DRAWN
        return Starts(layout, x, box)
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
