"""What all line searches share. φᵢ(α) is objective i at x + α·d, less its value at x."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.points import Move

CLEAR = 100  # times the noise: a change of a value from which a parabola gets two digits
MAX_DETOUR = 10  # times the step size: how far a parabola is believed
_STRIDE_GROWTH = 4  # from one trial that is too short to the next


class Trial(NamedTuple):
    step_size: Array
    rises: Array  # φ(α)
    slopes: Array  # φ′(α), or inf where the Jacobian was not computed


class Line(NamedTuple):
    """A search in progress. An acceptable step lies between the two trials."""

    step_size: Array  # the next one to try
    slopes: Array  # φ′(0)
    slope: Array  # D(x, d)
    too_short: Trial
    too_long: Trial  # its step size is inf until there is one
    trials: Array
    memory: Any  # carried from one search to the next
    limit: Array | None = None  # the step size at which a bound ends the line
    stride: Array | None = None  # the longest to try at first

    @classmethod
    def begin(cls, step_size: Array, slopes: Array, slope: Array, memory: Any = None) -> "Line":
        zero, unknown = jnp.zeros_like(slopes), jnp.full_like(slopes, jnp.inf)
        origin, far = Trial(zero[0], zero, slopes), Trial(unknown[0], unknown, unknown)
        return cls(step_size, slopes, slope, origin, far, jnp.zeros((), jnp.int32), memory)

    def at(self, step_size: Array) -> "Line":
        """With this trial next, or the longest that is allowed."""
        if self.stride is not None:
            longest = jnp.maximum(self.stride, _STRIDE_GROWTH * self.too_short.step_size)
            step_size = jnp.minimum(step_size, longest)
        if self.limit is not None:
            step_size = jnp.minimum(step_size, self.limit)
        return self._replace(step_size=step_size)

    @property
    def at_limit(self) -> Array:
        return jnp.array(False) if self.limit is None else self.step_size >= self.limit

    @property
    def closed(self) -> Array:
        """Whether the bracket has been given up for its shorter end."""
        return self.too_short.step_size == self.too_long.step_size

    @property
    def descends(self) -> Array:
        return (self.slope < 0) & (self.step_size < jnp.inf)


class LineSearch(Protocol):
    def init(self, like: Array) -> Any:
        """The memory before the first search. `like` has an entry for each objective."""

    def begin(self, move: Move, direction: Array, guess: Array, memory: Any) -> Line:
        """Start a search from `move.point`. `guess` is a first trial for a fresh start."""

    def allowed_rises(self, line: Line) -> Array:
        """The sufficient decrease condition: the most that φ may be at the current trial."""

    def detour(self, line: Line, rises: Array, noise: Array) -> Line | None:
        """The line with the trial that the values alone point to. That may be the current one."""

    def judge_slope(self, line: Line, slope: Array, bent: Array) -> tuple[Array, Array]:
        """Whether a trial with this D(x + α·d, d) is too short, and whether it is too long.

        `bent` says that the path has met a bound, past which its slope may jump.
        """

    def next_step_size(self, line: Line, before: Line) -> Array:
        """The next trial, once the last one is in `line`. `before` is the line without it."""

    def insists(self, line: Line) -> Array:
        """Whether to reject a trial from which the method finds no sufficient descent."""


def check_between(name: str, value: float, low: float, high: float) -> None:
    if not low < value < high:
        raise ValueError(f"`{name}` got {value}; it must lie strictly between {low} and {high}.")


def quadratic_minimizers(short: Trial, long: Trial) -> Array:
    """Each objective's minimizer, as a share of the bracket, from two values and one slope."""
    fall = -short.slopes * (long.step_size - short.step_size)
    bend = long.rises - short.rises + fall
    return jnp.where(bend > 0, fall / (2 * bend), jnp.inf)
