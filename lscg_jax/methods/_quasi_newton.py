"""Limited-memory BFGS with one preconditioner for all objectives.

The method is that of Lapucci and Mansueto (doi 10.1007/s10589-023-00454-7): the inverse Hessian H
comes from pairs (s, Σλᵢyᵢ), and d = −H·Jᵀλ solves the subproblem in that preconditioner. To that we
add the idea of `bb`: each row is first divided by its objective's own curvature, so that one
preconditioner suits them all.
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
from lscg_jax._runtime.arrays import dot, eps, inner, nonzero, norm, while_loop
from lscg_jax._runtime.xla import vary_like

_MAX_FACES = 4  # how often a direction that leaves the box is solved again, on a smaller face
_CURVATURES = 0.1, 10  # the range of their ratios: a linear objective must keep a finite row


class _Memory(NamedTuple):
    """The latest pairs (s, y), in a ring."""

    steps: Array
    changes: Array
    products: Array  # row i has yᵢ·sⱼ, for the pairs j that are no newer
    lengths: Array  # row i has ‖sᵢ‖ and ‖yᵢ‖
    rescale: Array  # brings each y to today's scaling; zero for a place without a pair
    newest: Array

    def with_pair(self, move: Move) -> "_Memory":
        weights, newest = move.point.weights, (self.newest + 1) % len(self.steps)
        step, change = move.displacement, dot(weights, move.jacobian_change)

        def put(rows: Array, row: Array) -> Array:
            row = jnp.where(jnp.isfinite(row), row, 0)
            return lax.dynamic_update_index_in_dim(rows, row, newest, 0)

        steps = put(self.steps, step)
        rescale = put(self.rescale * jnp.sum(weights * move.rescale), jnp.ones_like(weights[0]))
        return _Memory(
            steps,
            put(self.changes, change),
            put(self.products, dot(steps, change)),
            put(self.lengths, jnp.stack([norm(step), norm(change)])),
            jnp.where(move.fresh, 0, rescale),
            newest,
        )

    def on_face(self, free: Array) -> "_Memory":
        steps, changes = jnp.where(free, self.steps, 0), jnp.where(free, self.changes, 0)
        products = lax.map(lambda change: dot(steps, change), changes)
        lengths = jnp.stack([norm(steps), norm(changes)], axis=1)
        return _Memory(steps, changes, products, lengths, self.rescale, self.newest)


@dataclasses.dataclass(frozen=True)
class Lbfgs:
    memory_size: int
    subproblems = 1

    def init(self, x: Array) -> _Memory:
        size = self.memory_size
        shapes = (size, x.size), (size, x.size), (size, size), (size, 2), (size,)
        steps, changes, products, lengths, rescale = (jnp.zeros(s, x.dtype) for s in shapes)
        return _Memory(steps, changes, products, lengths, rescale, jnp.zeros((), jnp.int32))

    def __call__(self, move: Move, memory: _Memory) -> Turn:
        point, pairs = move.point, memory.with_pair(move)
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
    ratios = jnp.where((joint > 0) & ~move.fresh, jnp.clip(jnp.abs(own) / joint, *_CURVATURES), 1)
    return ratios / jnp.sum(weights * ratios)


def _direction(move: Move, pairs: _Memory, rows: Array, offsets: Array | None) -> Array:
    factored, expand = _factor(pairs, rows)
    return expand(solve(factored, offsets, move.point.weights, None)[0])


def _factor(pairs: _Memory, rows: Array) -> tuple[Array, Callable[[Array], Array]]:
    """With H = C·Cᵀ, return rows·C and the map u ↦ C·u.

    The subproblem on rows·C is the one on J·H·Jᵀ, without squaring its condition number. These are
    the two loops of the usual recursion, run on the pairs' inner products as in Byrd, Nocedal and
    Schnabel (Math. Program. 63, 1994), so that long vectors are read only a few times.
    """
    steps, changes, products, lengths, rescale, newest = pairs
    size, n = steps.shape
    bend = jnp.sum(jnp.where(jnp.eye(size, dtype=bool), products, 0), axis=1)
    usable = (rescale > 0) & (bend > eps(rows) ** 0.5 * lengths[:, 0] * lengths[:, 1])
    # The factors that give each pair s·y = 1.
    of_steps = jnp.where(usable, 1 / jnp.sqrt(bend * rescale), 0)
    of_changes = of_steps * rescale
    products = of_changes[:, None] * products * of_steps[None]
    order = (newest - jnp.arange(size, dtype=jnp.int32)) % size  # newest first
    base = 1 / nonzero((of_changes * lengths[:, 1])[order[jnp.argmax(usable[order])]])

    def expand(u: Array) -> Array:
        right = u[n:] - base * of_changes * dot(changes, u[:n])
        return base * u[:n] + dot(of_steps * _substitute(products, right, order[::-1]), steps)

    along = _substitute(products.T, of_steps[:, None] * inner(steps, rows), order).T
    rest = rows - dot(along * of_changes[None], changes)
    return jnp.concatenate([base * rest, along], axis=1), expand


def _substitute(matrix: Array, right: Array, order: Array) -> Array:
    """Solve with the unit lower triangle that the matrix has in this order."""

    def solve_one(known: Array, k: Array) -> tuple[Array, None]:
        return lax.dynamic_update_index_in_dim(known, right[k] - dot(matrix[k], known), k, 0), None

    return lax.scan(solve_one, vary_like(jnp.zeros_like(right), right), order)[0]


def _direction_in_box(move: Move, pairs: _Memory, rows: Array) -> Array:
    """As in L-BFGS-B: what the steepest direction takes to a bound goes there, and H serves the
    other variables. Those that then leave the box are held at their bound too."""
    point = move.point
    assert point.room is not None
    lower, upper = point.room

    def solve_face(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        held, free, _, count = carry
        face = pairs.on_face(free)
        step = _direction(move, face, *restrict(rows, point.offsets, free, held))
        step = jnp.where(free, step, held)
        clipped = jnp.clip(step, lower, upper)
        return clipped, free & (clipped == step), jnp.any(clipped != step), count + 1

    free = (lower < point.steepest) & (point.steepest < upper)
    start = (point.steepest, free, jnp.array(True), jnp.zeros((), jnp.int32))
    return while_loop(lambda c: c[2] & (c[3] < _MAX_FACES), solve_face, start)[0]
