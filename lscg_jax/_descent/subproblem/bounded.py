"""The subproblem with bounds on the direction.

For given weights the best direction is d(λ) = clip(−Jᵀλ, lower, upper), so the dual is concave and
piecewise quadratic, with a piece for each set of clipped coordinates. Each round maximizes the
current piece exactly. If the maximizer lies on that piece it is the solution; if not, an exact line
search toward it leads to the next piece.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.subproblem.simplex import solve_unbounded
from lscg_jax._runtime.arrays import cond, dot, eps, nonzero, while_loop

_MAX_ROUNDS = 100  # guards against cycling under round-off; d stays feasible and λ convex
_MAX_ROOT_STEPS = 100  # more than bisection needs
_ROUND_OFFS = 4  # of one sum. A direction is the difference of two


class _Round(NamedTuple):
    weights: Array
    direction: Array
    done: Array
    rounds: Array


def restrict(rows: Array, offsets: Array | None, free: Array, held: Array) -> tuple[Array, Array]:
    """The rows and offsets that remain when d is fixed at `held` outside the `free` coordinates."""
    moved = dot(rows, jnp.where(free, 0, held))
    return jnp.where(free, rows, 0), moved if offsets is None else offsets + moved


def solve_bounded(
    rows: Array,
    offsets: Array | None,
    guess: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """Minimize max(offsets + rows·d) + ½‖d‖² for lower ≤ d ≤ upper. Returns d and λ."""
    if len(rows) == 1:
        return jnp.clip(-rows[0], lower, upper), jnp.ones(1, rows.dtype)

    def one_round(now: _Round) -> _Round:
        pull = -dot(now.weights, rows)
        held = jnp.clip(pull, lower, upper)
        free = (lower < pull) & (pull < upper)
        direction, target = solve_unbounded(*restrict(rows, offsets, free, held), now.weights)
        target_pull = -dot(target, rows)
        direction = jnp.where(free, direction, held)
        miss = jnp.abs(jnp.clip(jnp.where(free, direction, target_pull), lower, upper) - direction)
        on_piece = jnp.all(miss <= 2 * _ROUND_OFFS * eps(rows) * dot(target, jnp.abs(rows)))

        def search() -> _Round:
            change = target - now.weights
            gain = jnp.zeros((), rows.dtype) if offsets is None else jnp.sum(change * offsets)
            step = _best_step(pull, -dot(change, rows), gain, lower, upper)
            weights = jnp.maximum(now.weights + step * change, 0)
            stuck = jnp.all(weights == now.weights)
            return _Round(weights, -dot(weights, rows), stuck, now.rounds + 1)

        return cond(on_piece, lambda: _Round(target, direction, on_piece, now.rounds + 1), search)

    start = jnp.where(jnp.any(guess > 0), guess, 1 / len(guess))
    final = while_loop(
        lambda now: ~now.done & (now.rounds < _MAX_ROUNDS),
        one_round,
        _Round(start, jnp.zeros_like(rows[0]), jnp.array(False), jnp.zeros((), jnp.int32)),
    )
    return jnp.clip(final.direction, lower, upper), final.weights


def _best_step(pull: Array, change: Array, gain: Array, lower: Array, upper: Array) -> Array:
    """The root in [0, 1] of the dual's slope along a segment, which is piecewise linear.

    Newton's method is exact on the root's own piece; bisection keeps it inside the bracket, and
    off its ends, to which another piece may point again and again.
    """
    margin = eps(pull) ** 0.5

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, low, high, _, count = carry
        moved = pull + step * change
        terms = change * jnp.clip(moved, lower, upper)
        slope = gain - jnp.sum(terms)
        curvature = jnp.sum(jnp.where((lower < moved) & (moved < upper), change * change, 0))
        low, high = jnp.where(slope > 0, step, low), jnp.where(slope > 0, high, step)
        newton = step + slope / nonzero(curvature)
        inside = (low * (1 + margin) < newton) & (newton < high * (1 - margin))
        usable = (curvature > 0) & (inside | (jnp.abs(newton - step) <= margin * step))
        following = jnp.where(usable, newton, (low + high) / 2)
        flat = jnp.abs(slope) <= _ROUND_OFFS * eps(pull) * jnp.sum(jnp.abs(terms))
        done = flat | (jnp.abs(following - step) <= _ROUND_OFFS * eps(pull) * step)
        return jnp.where(flat, step, following), low, high, done, count + 1

    one = jnp.ones_like(gain)
    start: tuple[Array, ...] = (one, 0 * one, one, jnp.isnan(pull[0]), jnp.zeros((), jnp.int32))
    step = while_loop(lambda c: ~c[3] & (c[4] < _MAX_ROOT_STEPS), refine, start)[0]
    return jnp.minimum(step, 1)
