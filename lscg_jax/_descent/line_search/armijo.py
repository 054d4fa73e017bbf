"""Searches that only shorten the step: that of Algorithm 3, and plain backtracking."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search.line import Line, check_between, quadratic_minimizers
from lscg_jax._descent.points import Move
from lscg_jax._runtime.arrays import eps, nonzero, norm

_ROUND_OFFS = 64  # of a slope: a change within them is none
_CUTS = 0.1, 0.5  # the range of a backtracking factor, as in Dennis and Schnabel's A6.3.1


class _Shortening:
    def detour(self, line: Line, rises: Array, noise: Array) -> None:
        return None

    def judge_slope(self, line: Line, slope: Array, bent: Array) -> tuple[Array, Array]:
        return jnp.array(False), jnp.array(False)


@dataclasses.dataclass(frozen=True)
class PaperArmijo(_Shortening):
    """The search of Algorithm 3: the largest of τ, τμ, τμ², … that meets (15) and (16).

    Its memory is the estimate L of the Jacobian's Lipschitz constant, equation (14).
    """

    rho: float = 1e-4
    c: float = 1e-2
    mu: float = 0.75
    initial_lipschitz: float = 1e-2
    max_lipschitz: float = 1e4

    def __post_init__(self) -> None:
        for name in ("rho", "c", "mu"):
            check_between(name, getattr(self, name), 0, 1)
        check_between("initial_lipschitz", self.initial_lipschitz, 0, math.inf)
        check_between("max_lipschitz", self.max_lipschitz, self.initial_lipschitz, math.inf)

    def init(self, like: Array) -> Array:
        return jnp.full((), self.initial_lipschitz, like.dtype)

    def begin(self, move: Move, direction: Array, guess: Array, memory: Array) -> Line:
        steepest = move.point.steepest
        now, before = move.point.slope(steepest), move.previous.slope(steepest)
        # L never falls, so a change that is only round-off would shorten every later step.
        change = jnp.abs(now - before)
        change = jnp.where(change > _ROUND_OFFS * eps(now) * jnp.abs(now), change, 0)
        estimate = jnp.minimum(change / nonzero(norm(move.displacement)), self.max_lipschitz)
        lipschitz = jnp.where(move.fresh, memory, jnp.maximum(memory, estimate))  # (14)
        slopes = move.point.slopes(direction)
        slope = jnp.max(slopes)
        tau = -(1 - self.c) * slope / (lipschitz * jnp.sum(direction * direction))
        return Line.begin(tau, slopes, slope, lipschitz)

    def allowed_rises(self, line: Line) -> Array:
        return self.rho * line.step_size * line.slope  # (15)

    def next_step_size(self, line: Line, before: Line) -> Array:
        return self.mu * line.step_size

    def insists(self, line: Line) -> Array:
        return jnp.array(True)  # (16)


@dataclasses.dataclass(frozen=True)
class Backtracking(_Shortening):
    """Shorten a unit step until each objective falls by ρ times what its own slope predicts."""

    rho: float = 1e-4

    def __post_init__(self) -> None:
        check_between("rho", self.rho, 0, 1)

    def init(self, like: Array) -> Any:
        return None

    def begin(self, move: Move, direction: Array, guess: Array, memory: Any) -> Line:
        slopes = move.point.slopes(direction)
        return Line.begin(jnp.ones_like(guess), slopes, move.point.slope(direction))

    def allowed_rises(self, line: Line) -> Array:
        return self.rho * line.step_size * line.slopes

    def next_step_size(self, line: Line, before: Line) -> Array:
        failed = ~(line.too_long.rises <= self.allowed_rises(line))
        share = jnp.min(jnp.where(failed, quadratic_minimizers(line.too_short, line.too_long), 1))
        return line.step_size * jnp.minimum(jnp.fmax(share, _CUTS[0]), _CUTS[1])

    def insists(self, line: Line) -> Array:
        return jnp.array(False)


@dataclasses.dataclass(frozen=True)
class LargestBacktracking(Backtracking):
    """Backtracking on the largest objective, against its highest value at the last few iterates.

    The rule is that of Grippo, Lampariello and Lucidi (SIAM J. Numer. Anal. 23(4), 1986). A
    monotone one would cut the good steps along a curved ridge where two objectives tie.
    """

    window: int = 10  # as they recommend

    def init(self, like: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.window, like.dtype), jnp.zeros_like(like)

    def begin(self, move: Move, direction: Array, guess: Array, memory: Any) -> Line:
        point = move.point
        assert point.offsets is not None
        largest = jnp.max(point.values)
        recent = jnp.concatenate([largest[None], memory[0][:-1] * move.rescale[0]])
        recent = jnp.where(move.fresh, largest, recent)
        headroom = jnp.max(recent) - largest - point.offsets
        return super().begin(move, direction, guess, None)._replace(memory=(recent, headroom))

    def allowed_rises(self, line: Line) -> Array:
        return line.memory[1] + self.rho * line.step_size * line.slope
