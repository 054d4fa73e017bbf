"""Limited-memory BFGS with one metric for all objectives.

The method is that of Lapucci and Mansueto (doi 10.1007/s10589-023-00454-7): the inverse Hessian H
comes from pairs (s, Σλᵢyᵢ), and d = −H·Jᵀλ solves the subproblem in that metric. To
that we add the idea of `bb`: each row is first divided by its objective's own curvature, so that
one metric suits them all.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._descent.method import Turn
from lscg_jax._descent.points import Move
from lscg_jax._descent.subproblem import solve
from lscg_jax._descent.subproblem.bounded import restrict
from lscg_jax._runtime.arrays import dot, eps, nonzero, norm, row_sums, select, while_loop

_MAX_FACES = 4  # how often a direction that leaves the box is solved again, on a smaller face


class _Pairs(NamedTuple):
    """The latest pairs, newest first. Empty ones are zero."""

    steps: Array
    changes: Array


@dataclasses.dataclass(frozen=True)
class Lbfgs:
    memory_size: int
    subproblems = 1

    def init(self, x: Array) -> _Pairs:
        blank = jnp.zeros((self.memory_size, x.size), x.dtype)
        return _Pairs(blank, blank)

    def __call__(self, move: Move, memory: _Pairs) -> Turn:
        point = move.point
        change = dot(point.weights, move.jacobian_change)
        rescale = jnp.sum(point.weights * move.rescale)
        pairs = _Pairs(
            jnp.concatenate([move.displacement[None], memory.steps[:-1]]),
            jnp.concatenate([change[None], rescale * memory.changes[:-1]]),
        )
        pairs = select(move.fresh, self.init(point.x), pairs)

        rows = point.jacobian
        if point.offsets is None:
            rows = rows / _relative_curvatures(move)[:, None]
        if point.room is None:
            direction = _direction(move, pairs, rows, point.offsets)
        else:
            direction = _direction_in_box(move, pairs, rows)
        useful = point.slope(direction) < 0
        direction = jnp.where(useful, direction, point.steepest)
        return Turn(direction, jnp.zeros_like(move.step_size), jnp.array(True), pairs)


def _relative_curvatures(move: Move) -> Array:
    """Each objective's curvature along the last step, over that of their weighted sum."""
    weights, own = move.point.weights, dot(move.jacobian_change, move.displacement)
    joint = jnp.sum(weights * own)
    ratios = jnp.where((joint > 0) & ~move.fresh, jnp.clip(jnp.abs(own) / joint, 0.1, 10), 1)
    return ratios / jnp.sum(weights * ratios)


def _direction(move: Move, pairs: _Pairs, rows: Array, offsets: Array | None) -> Array:
    factored, expand = _factor(pairs, rows)
    return expand(solve(factored, offsets, move.point.weights, None)[0])


def _factor(pairs: _Pairs, rows: Array) -> tuple[Array, Callable[[Array], Array]]:
    """With H = C·Cᵀ, return rows·C and the map u ↦ C·u: the two loops of the usual recursion.

    The subproblem on rows·C is the one on J·H·Jᵀ, without squaring its condition number.
    """
    bend = row_sums(pairs.steps * pairs.changes)
    usable = bend > eps(rows) ** 0.5 * norm(pairs.steps) * norm(pairs.changes)
    roots = jnp.where(usable, 1 / jnp.sqrt(jnp.where(usable, bend, 1)), 0)
    steps, changes = pairs.steps * roots[:, None], pairs.changes * roots[:, None]
    newest = jnp.argmax(usable)
    base = jnp.where(jnp.any(usable), 1 / nonzero(norm(changes[newest])), 1)

    def project(rows: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        along = dot(rows, pair[0])
        return rows - along[:, None] * pair[1][None], along

    def expand(u: Array) -> Array:
        def correct(d: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return d + (pair[2] - jnp.sum(pair[1] * d)) * pair[0], None

        n = steps.shape[1]
        return lax.scan(correct, base * u[:n], (steps, changes, u[n:]), reverse=True)[0]

    rest, along = lax.scan(project, rows, (steps, changes))
    return jnp.concatenate([base * rest, along.T], axis=1), expand


def _direction_in_box(move: Move, pairs: _Pairs, rows: Array) -> Array:
    """As in L-BFGS-B: what the steepest direction takes to a bound goes there, and H serves the
    other variables. Those that then leave the box are held at their bound too."""
    point = move.point
    assert point.room is not None
    lower, upper = point.room

    def solve_face(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        held, free, _, count = carry
        face = _Pairs(jnp.where(free, pairs.steps, 0), jnp.where(free, pairs.changes, 0))
        step = _direction(move, face, *restrict(rows, point.offsets, free, held))
        step = jnp.where(free, step, held)
        clipped = jnp.clip(step, lower, upper)
        return clipped, free & (clipped == step), jnp.any(clipped != step), count + 1

    free = (lower < point.steepest) & (point.steepest < upper)
    start = (point.steepest, free, jnp.array(True), jnp.zeros((), jnp.int32))
    return while_loop(lambda c: c[2] & (c[3] < _MAX_FACES), solve_face, start)[0]
