"""The conjugate gradient direction, equation (9), for any β."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.method import Turn
from lscg_jax._descent.points import Move, Point
from lscg_jax._runtime.arrays import norm
from lscg_jax._runtime.fingerprint import Fingerprint


class Slopes:
    """What a β is made of, at an iterate x that was reached from x₋ along d₋.

    Attributes:
        steepest: v = d_SD(x).
        previous_steepest: v₋ = d_SD(x₋).
        previous_direction: d₋.
    """

    def __init__(self, move: Move) -> None:
        self._move = move
        self.steepest = move.point.steepest
        self.previous_steepest = move.previous.steepest
        self.previous_direction = move.direction

    def slope(self, direction: Array) -> Array:
        """D(x, d): the largest slope of an objective at x along d."""
        return self._move.point.slope(direction)

    def previous_slope(self, direction: Array) -> Array:
        """D(x₋, d)."""
        return self._move.previous.slope(direction)

    def jacobian_change(self) -> Array:
        """‖J(x) − J(x₋)‖ in the paper's norm: the longest change of a gradient."""
        return jnp.max(norm(self._move.jacobian_change))


Beta = Callable[[Slopes], Array]


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """d = v + β·d₋ if that has sufficient descent, D(x, d) ≤ c·D(x, v), and d = v if not.

    With `refine`, a lack of sufficient descent also asks the line search for a better iterate.
    """

    beta: Beta
    c: float
    refine: bool
    subproblems = 0

    def init(self, x: Array) -> None:
        return None

    def __call__(self, move: Move, memory: None) -> Turn:
        point, steepest = move.point, move.point.steepest
        beta = jnp.asarray(self.beta(Slopes(move)), steepest.dtype)
        if beta.shape:
            raise ValueError(f"`beta` returned shape {beta.shape}; it must return one scalar.")
        direction = steepest + beta * move.direction  # (9)

        conjugate = ~move.fresh & jnp.isfinite(beta)
        if point.room is not None and move.previous.room is not None:
            # Conjugacy holds on one face of the box.
            conjugate &= jnp.all(point.room.side(0) == move.previous.room.side(0))
            direction = jnp.where(point.room.blocks(0, direction), 0, direction)
        sufficient = point.slope(direction) <= self.c * point.slope(steepest)  # (5), (12), (16)
        keep = conjugate & sufficient
        return Turn(
            jnp.where(keep, direction, steepest),
            jnp.where(keep, beta, 0),
            sufficient | ~conjugate | (not self.refine),
            None,
        )


def beta_fingerprints(rule: Any, n: int, dtype: Any) -> tuple[Fingerprint, ...]:
    """What a user's own β computes now, since it may read a global that has changed."""
    if not isinstance(rule, Conjugate):
        return ()
    if str(getattr(rule.beta, "__module__", "")).startswith("lscg_jax."):
        return ()

    def beta(v: Array, previous: Array, direction: Array, rows: Array) -> Array:
        here, before = (Point(v, v[:1], rows, steepest, v[:1], None) for steepest in (v, previous))
        move = Move(here, before, direction, v[0], v[0] > 0, v[:1], v)
        return jnp.asarray(rule.beta(Slopes(move)))

    shapes = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((n,), (n,), (n,), (1, n)))
    return (Fingerprint(jax.make_jaxpr(beta)(*shapes)),)
