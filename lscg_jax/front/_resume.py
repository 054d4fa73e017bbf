"""Going on from an earlier front."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax.front._arrays import take
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._file import shaped_like
from lscg_jax.front._front import Front
from lscg_jax.front._scale import guessed_ranges
from lscg_jax.front._starts import fuller_side
from lscg_jax.front._subproblems import Subproblems


def earlier_points(front: Any, starts: Any, bounds: tuple[Any, Any] | None) -> Any:
    """The front's x, in the containers of `starts` or `bounds`, which a saved one may have lost,
    and in the precision that a new call would have."""
    if front is not None and not isinstance(front, Front):
        raise TypeError(
            f"`resume` got a {type(front).__name__}; give a Front, as Front.load(path) returns."
        )
    if front is None or not len(front):
        return None
    if starts is not None:
        return shaped_like(front.x, starts, "resume")
    x, like = front.x, 0.0 if bounds is None else fuller_side(bounds)
    if not jax.tree_util.all_leaves([like]):
        with contextlib.suppress(ValueError):  # bounds may also be a prefix of the variables
            x = shaped_like(x, like, "resume")
    dtype = jnp.result_type(float, *jax.tree.leaves(like))
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), x)


def take_over(corrector: Corrector, front: Front, x: Any) -> None:
    """Put the earlier points in the archive, and solve again from each that is not critical as it
    stands. Equal values would not show that bounds, constraints and slopes are still the same."""
    archive, layout, dual = corrector.archive, corrector.solves.layout, corrector.solves.order.dual
    shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(x))
    if shapes != layout.shapes or front.fun.shape[1] != dual.shape[1]:
        raise ValueError(
            f"`resume` has {front.fun.shape[1]} objectives and variables of shapes {list(shapes)}, "
            f"but this problem has {dual.shape[1]} and {list(layout.shapes)}."
        )
    x, values = np.asarray(layout.flatten(x, 1, np), float), front.fun @ dual.T
    archive.guessed_ranges = guessed_ranges(values)

    found = corrector.visit(x)
    archive.add(found)
    stale = ~found.converged & np.isfinite(found.values).all(axis=1)
    sure = front.converged | (front.error <= archive.wanted.accuracy)
    # To confirm what had converged costs none of the budget, so that a small one still gets on.
    for rows, counted in ((stale & sure, False), (stale & ~sure, True)):
        old = take(found, np.flatnonzero(rows))
        scale_factor = archive.scale.ranges(old.values)
        new = corrector.solve(Subproblems.of(old.x, old.values, scale_factor), counted)
        finished = np.flatnonzero(new.finished | archive.are_accurate(new))
        archive.discard(old.values[finished])
        archive.add(take(new, finished))
