"""The measure θ of criticality, on which a solve stops.

Under "paper" and "none" it is equation (7). Under "auto" it is −r²/2, where r is small only if

1. a Newton step on Σλᵢ·Fᵢ would gain next to nothing, and
2. the gradients cancel or, where one vanishes instead, that step is short beside x.

All of it is taken in the metric, so it means that much only once the check has measured the metric.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.metric import Dense, Diagonal
from lscg_jax._descent.points import Point
from lscg_jax._runtime.arrays import dot, nonzero, norm, peak, safe_norm

_STALLED = 10  # how much more is negligible, once rounding has stopped all progress
_FAR = 1e-3  # of x: a Newton step that rounding does not excuse
_MUCH = 1e-5  # of the values: and such a gain
GRAINS = 16  # a decrease of so many rounding errors of x is no decrease


class Accuracy(NamedTuple):
    """What "auto" asks for, at its default tolerance."""

    ratio: float  # how nearly the gradients must cancel
    distance: float  # a short Newton step, relative to the variables' sizes
    share: float  # a negligible gain, relative to the values
    probe: float  # how many negligible gains a probe spans

    @classmethod
    def of(cls, eps: float) -> "Accuracy":
        return cls(1e-6, 1e-10, 1e-12, 1e3) if eps < 1e-10 else cls(1e-4, 1e-6, 1e-7, 1e2)


def paper_tolerance(eps: float) -> float:
    return 5 * eps**0.5


def default_tolerance(scaling: str, eps: float) -> float:
    return Accuracy.of(eps).ratio ** 2 / 2 if scaling == "auto" else paper_tolerance(eps)


def paper_theta(point: Point) -> Array:
    """Equation (7). Without bounds D(x, d_SD) = −‖d_SD‖²."""
    steepest = point.steepest
    pull = steepest if point.room is None else -dot(point.weights, point.jacobian)
    return jnp.sum(steepest * (steepest / 2 - pull))


class Gauge(NamedTuple):
    """What the metric tells of a point."""

    gain: Array  # the decrease that a Newton step promises
    share: Array  # a gain that is negligible beside the values
    grain: Array  # and one that is lost in the rounding of x and of the gradients
    excuse: Array  # and one that is negligible at the end of a front, where a value may be zero
    ratio: Array  # the r of the second condition
    far: Array  # the step is long, as on a plateau, or gains much, as in a curved valley

    @property
    def level(self) -> Array:
        return self.share + self.grain + self.excuse

    def theta(self, eps: float, stalled: Array) -> Array:
        """Where rounding has stopped all progress, the first condition is all that can be met."""
        stalled &= ~self.far
        level = jnp.where(stalled, _STALLED, 1) * self.share + self.grain + self.excuse
        first = Accuracy.of(eps).ratio ** 2 * (self.gain / nonzero(level))
        return -jnp.minimum(jnp.maximum(first, jnp.where(stalled, 0, self.ratio**2)), 1) / 2


class Sizes(NamedTuple):
    """What a gain and a step are measured against."""

    values: Array  # of the scaled objectives
    underflow: Array  # the least value that each of them resolves
    falls: Array  # of each since the start; zero if there is only one
    variables: Array
    spacing: Array  # between the floating-point numbers near x


def pull_of(point: Point, weights: Array) -> tuple[Array, Array]:
    """−Σλᵢ∇Fᵢ without the variables that it presses against a bound, and which those are."""
    pull = -dot(weights, point.jacobian)
    blocked = jnp.array(False) if point.room is None else point.room.blocks(0, pull) & (pull != 0)
    return jnp.where(blocked, 0, pull), blocked


def gain_of(point: Point, weights: Array, pull: Array) -> Array:
    """For any weights, this bounds the decrease of all objectives together."""
    gain = jnp.sum(pull * pull) / 2
    return gain if point.offsets is None else gain + jnp.sum(weights * jnp.abs(point.offsets))


def gauge(
    point: Point, weights: Array, metric: Diagonal | Dense, sizes: Sizes, doubt: Array, eps: float
) -> Gauge:
    """`doubt` is how much flatter than the metric the last check found the objectives."""
    accuracy = Accuracy.of(eps)
    pull, blocked = pull_of(point, weights)
    if point.room is None and weights is point.weights:
        pull = point.steepest  # the same, but more accurate
    mass = jnp.sum(weights * safe_norm(jnp.where(blocked, 0, point.jacobian)))
    grain = norm(jnp.where(pull == 0, 0, sizes.spacing / metric.scales))
    underflow = jnp.sum(weights * sizes.underflow)
    size = jnp.sum(weights * sizes.values) + mass**2
    gain = doubt * gain_of(point, weights, pull)

    cancel = jnp.sqrt(doubt) * safe_norm(pull) / nonzero(mass)
    short = (
        doubt * peak(metric.expand(pull) / sizes.variables) * (accuracy.ratio / accuracy.distance)
    )
    # The step is short, and so is its gain beside the way that the solve has come.
    extent = jnp.sum(jnp.where(sizes.spacing == 0, 0, sizes.variables / metric.scales) ** 2)
    excuse = GRAINS * accuracy.distance**2 * jnp.minimum(jnp.sum(weights * sizes.falls), extent)
    short = jnp.where(
        excuse > 0, jnp.minimum(short, accuracy.ratio * jnp.sqrt(gain / nonzero(excuse))), short
    )
    grain = GRAINS * grain**2 + underflow
    far = (short > _FAR * accuracy.ratio / accuracy.distance) & (cancel > 0.1)
    far |= (gain > _MUCH * size) & (size > 10 * (grain + excuse))
    ratio = jnp.where(gain < underflow, 0, jnp.minimum(cancel, short))
    return Gauge(gain, accuracy.share * size, grain, excuse, ratio, far)
