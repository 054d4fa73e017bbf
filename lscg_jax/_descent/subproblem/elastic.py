"""Hard rows: linearized constraints, offset + row·d ≤ 0, with multipliers outside the simplex.

They may contradict each other or the bounds. So they share one more coordinate, along which all of
them can be met, at a cost so high that it is used only then.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import eps, nonzero, safe_norm


def solve_elastic(
    solve: Callable[[Array, Array, Array], tuple[Array, Array]],
    rows: Array,
    offsets: Array,
    guess: Array,
    hard: Array,
    room: Box | None,
) -> tuple[Array, Array]:
    """`solve(rows, offsets, guess)`, with that coordinate added and hard rows of length one."""
    lengths = safe_norm(rows)
    if room is not None:  # a slope against a bound may be huge, and must not swamp the rest
        rest = safe_norm(jnp.where(room.blocks(0, -rows), 0, rows))
        lengths = jnp.where(rest > eps(rows) ** 1.5 * lengths, rest, lengths)
    flat = hard & (lengths == 0)  # no step can mend such a row
    lengths = jnp.where(hard, nonzero(lengths), 1)
    give = jnp.where(hard, -(eps(rows) ** 0.5) / 8, 0).astype(rows.dtype)
    rows = jnp.concatenate([rows / lengths[:, None], give[:, None]], axis=1)
    direction, weights = solve(rows, jnp.where(flat, -1, offsets / lengths), guess * lengths)
    return direction[:-1], weights / lengths
