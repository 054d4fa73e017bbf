"""The vector Wolfe search (Lucambio Pérez and Prudente, ACM Trans. Math. Softw. 45(4), 2019)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search.line import Line, Trial, check_between, quadratic_minimizers
from lscg_jax._descent.points import Move

_REFINE_UNTIL = 10  # trials; then the method restarts from the steepest direction instead
_FIRST_STEPS = 1e-2, 1e2  # the range of a first trial, as in the paper's Section 5
_MARGIN = 1e-3  # of the bracket: a trial keeps so far from its ends, so that it shrinks
_CRAWLING, _WIDE_MARGIN = 5, 0.25  # after so many trials, interpolation has failed to close in
_RETREAT = 0.25  # the share of the bracket to try, if its far end has no finite values
# The growth of a step that is too short. A secant falls short where the curvature decays, so only
# the first is believed in full.
_FIRST_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 2, 100


@dataclasses.dataclass(frozen=True)
class Wolfe:
    """A step size α that meets the standard or the strong vector Wolfe conditions.

    With D = D(x, d), every objective must fall by ρ·α·|D|, and D(x + α·d, d) ≥ σ·D. The strong
    conditions add D(x + α·d, d) ≤ σ·|D|.

    Attributes:
        rho: ρ, in (0, 1).
        sigma: σ, in (ρ, 1).
        strong: whether to meet the strong conditions.
        first_step: the first trial of every search. By default it is α₋·D₋/D, which would
            repeat the last search's predicted decrease.
    """

    rho: float = 1e-4
    sigma: float = 0.1
    strong: bool = False
    first_step: float | None = None

    def __post_init__(self) -> None:
        check_between("rho", self.rho, 0, 1)
        if not self.rho < self.sigma < 1:
            raise ValueError(
                f"`sigma` got {self.sigma}; it must lie strictly between `rho` = {self.rho} and 1."
            )
        if self.first_step is not None:
            check_between("first_step", self.first_step, 0, math.inf)

    def init(self, like: Array) -> Any:
        return None

    def begin(self, move: Move, direction: Array, guess: Array, memory: Any) -> Line:
        slopes = move.point.slopes(direction)
        slope = jnp.max(slopes)
        if self.first_step is not None:
            return Line.begin(jnp.full_like(slope, self.first_step), slopes, slope)
        repeat = move.step_size * move.previous.slope(move.direction) / slope
        first = jnp.where(move.fresh, guess, jnp.clip(repeat, *_FIRST_STEPS))
        return Line.begin(first, slopes, slope)

    def allowed_rises(self, line: Line) -> Array:
        return self.rho * line.step_size * line.slope

    def detour(self, line: Line, rises: Array, noise: Array) -> Line | None:
        return None

    def judge_slope(self, line: Line, slope: Array, bent: Array) -> tuple[Array, Array]:
        limit = -self.sigma * line.slope
        return slope < -limit, (slope > limit) & ~bent & self.strong

    def next_step_size(self, line: Line, before: Line) -> Array:
        short, long = line.too_short, line.too_long
        margin = jnp.where(line.trials > _CRAWLING, _WIDE_MARGIN, _MARGIN)
        share = jnp.min(_minimizers(short, long))
        share = jnp.where(share <= 1, jnp.clip(share, margin, 1 - margin), 1 / 2)
        share = jnp.where(jnp.all(jnp.isfinite(long.rises)), share, _RETREAT)
        inside = short.step_size + share * (long.step_size - short.step_size)
        return jnp.where(long.step_size < jnp.inf, inside, _extrapolate(before.too_short, short))

    def insists(self, line: Line) -> Array:
        return line.trials < _REFINE_UNTIL


def _minimizers(short: Trial, long: Trial) -> Array:
    """Each objective's minimizer, as a share of the bracket: by a cubic where slopes allow."""
    width = long.step_size - short.step_size
    fall, climb = -short.slopes * width, long.slopes * width
    # The cubic is −fall·t + square·t² + cube·t³.
    square = 3 * (long.rises - short.rises) + 2 * fall - climb
    cube = climb - fall - 2 * (long.rises - short.rises)
    cubic = fall / (square + jnp.sqrt(square**2 + 3 * cube * fall))
    cubic = jnp.where(cubic > 0, cubic, jnp.inf)
    return jnp.where(long.slopes < jnp.inf, cubic, quadratic_minimizers(short, long))


def _extrapolate(earlier: Trial, latest: Trial) -> Array:
    """Where the first objective's slope would reach zero, by the secant through two trials."""
    gain = latest.slopes - earlier.slopes
    ahead = jnp.min(jnp.where(gain > 0, -latest.slopes / gain, jnp.inf))
    step = latest.step_size + ahead * (latest.step_size - earlier.step_size)
    least = jnp.where(earlier.step_size > 0, _LEAST_GROWTH, _FIRST_GROWTH)
    return jnp.clip(step, least * latest.step_size, _MOST_GROWTH * latest.step_size)
