"""The search under constraints: backtracking on each goal plus a multiple of the violation."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search.armijo import Backtracking
from lscg_jax._descent.line_search.base import Line
from lscg_jax._descent.point import Move, Point


class _Memory(NamedTuple):
    recent: Array  # the last few iterates: the goals' levels, and the hard rows
    headroom: Array
    price: Array
    markup: Array  # on the price, while the violation keeps growing


@dataclasses.dataclass(frozen=True)
class Merit(Backtracking):
    """As in `LargestBacktracking`, a step must only beat the worst of the last few iterates. That
    spares the good steps along a curved constraint, which leave it by a little."""

    window: int = 4

    def init(self, like: Array) -> _Memory:
        return _Memory(jnp.zeros((self.window, len(like)), like.dtype), like, like[0], like[0] + 1)

    def begin(self, move: Move, direction: Array, guess: Array, memory: Any) -> Line:
        point = move.point
        assert point.offsets is not None and point.hard is not None
        now = jnp.where(point.hard, point.offsets, point.values - point.offsets)
        recent = jnp.concatenate([now[None], memory.recent[:-1] * move.rescale[None]])
        recent = jnp.where(move.fresh, now[None], recent)
        violations = jnp.max(jnp.where(point.hard[None], jnp.maximum(recent, 0), 0), axis=1)
        # Multipliers from a poor metric may be so low that the merit has no minimum.
        grows = (violations[0] > 1.5 * jnp.max(violations[1:])) & (violations[1] > 0)
        markup = jnp.clip(memory.markup * jnp.where(grows, 8, 0.7), 1, 1e4)
        price = markup * point.price(direction)
        rises = recent - now[None] + price * (violations - violations[0])[:, None]
        headroom = jnp.where(point.hard, jnp.inf, jnp.max(rises, axis=0) - point.offsets)

        slopes = point.slopes(direction)
        slopes = jnp.where(point.hard, 0, slopes + price * point.growth(slopes))
        line = Line.begin(jnp.ones_like(guess), slopes, point.slope(direction))
        return line._replace(memory=_Memory(recent, headroom, price, markup))

    def allowed_rises(self, line: Line) -> Array:
        return line.memory.headroom + self.rho * line.step_size * line.slope


def merit_rises(point: Point, line: Line, rises: Array, noise: Array) -> Array:
    """The rises of the merit, from those of the rows. A hard row within its noise is met."""
    assert point.hard is not None
    growth = point.growth(jnp.where(point.hard, rises - noise, 0))
    return jnp.where(point.hard, 0, rises + line.memory.price * growth)
