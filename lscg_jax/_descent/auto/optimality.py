"""The measure of criticality under "auto". It is θ = −r²/2, where r is small only if

1. a Newton step on Σλᵢ·Fᵢ would gain next to nothing, and
2. the gradients cancel or, where one vanishes instead, that step is short beside x.

The Newton step is taken in the metric, so θ means that much only once a check has fitted that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.metric import Dense, Diagonal
from lscg_jax._descent.points import Point
from lscg_jax._descent.states import Iterate
from lscg_jax._runtime.arrays import as_precise, dot, nonzero, norm, peak

MARGIN = 16  # on the gain of a step that is as short as allowed; that is four times its length
_LENIENCY = 10  # on the gain, once steps cannot lower it: it is then itself mostly noise
_LONG_STEP = 1e-3  # of x, and
_LONE_GRADIENT = 0.1  # of the gradients' lengths: together they tell a plateau from a minimum


class Tolerances(NamedTuple):
    """At the default `tol`, and named as in MINPACK."""

    gtol: float  # how nearly the gradients must cancel
    xtol: float  # a short Newton step, relative to the variables' sizes
    ftol: float  # a negligible gain, relative to the values
    span: float | Array  # negligible gains that a probe spans, to stand clear of rounding

    @classmethod
    def of(cls, eps: float) -> "Tolerances":
        """The least that rounding lets ordinary problems reach, with a few digits to spare."""
        return as_precise(eps, cls(1e-6, 1e-10, 1e-12, 1e3), cls(1e-4, 1e-6, 1e-7, 1e2))

    @property
    def theta(self) -> float:
        return self.gtol**2 / 2


class Sizes(NamedTuple):
    """What a gain and a step are measured against."""

    values: Array  # of the objectives before any scaling, like the next two
    underflow: Array  # the least that each resolves
    falls: Array  # since the start
    variables: Array
    spacing: Array  # between the floating-point numbers near x


class Optimality(NamedTuple):
    """What the metric tells of a point."""

    gain: Array  # the decrease that a Newton step promises: half the squared Newton decrement
    lengths: Array  # of the gradients
    rounding: Array  # a gain that is lost in the rounding of x
    short_step: Array  # that of a step within `xtol`, which is all there is where a value is zero
    negligible: Array  # these two, and `ftol` of the values
    ratio: Array  # the r of the second condition
    on_plateau: Array

    def theta(self, tolerances: Tolerances, stalled: Array) -> Array:
        """Once rounding has stopped all progress, the first condition is all that can be met."""
        first = tolerances.gtol**2 * (self.gain / nonzero(self.negligible))
        both = jnp.maximum(first, self.ratio**2)
        return -jnp.minimum(jnp.where(stalled & ~self.on_plateau, first / _LENIENCY, both), 1) / 2


def projected(point: Point, weights: Array) -> tuple[Array, Array]:
    """−Σλᵢ∇Fᵢ without the variables that it presses against a bound, and which those are."""
    pull = -dot(weights, point.jacobian)
    blocked = jnp.array(False) if point.room is None else point.room.blocks(0, pull) & (pull != 0)
    return jnp.where(blocked, 0, pull), blocked


def gain_of(point: Point, weights: Array, pull: Array) -> Array:
    """For any weights, this bounds the decrease of all objectives together."""
    gain = jnp.sum(pull * pull) / 2
    return gain if point.offsets is None else gain + jnp.sum(weights * jnp.abs(point.offsets))


def size_of_values(weights: Array, values: Array, lengths: Array) -> Array:
    """With what each could gain by itself, since on a front a value may be zero by chance."""
    return jnp.sum(weights * values) + jnp.sum(weights * lengths) ** 2


def measure(
    here: Iterate, metric: Diagonal | Dense, sizes: Sizes, flatness: Array, tolerances: Tolerances
) -> Optimality:
    """`flatness` is how much flatter than the metric the last check found the objectives. A
    variable whose spacing is given as zero has a unit that is only a guess, and excuses nothing."""
    gtol, xtol, ftol, _ = tolerances
    point = here.point
    weights, pull, rows = point.weights, point.steepest, point.jacobian
    values, least, falls = (part / here.scale for part in sizes[:3])
    if point.room is not None:
        pull, blocked = projected(point, weights)
        rows = jnp.where(blocked, 0, rows)
    gain, lengths = flatness * gain_of(point, weights, pull), norm(rows)

    underflow = jnp.sum(weights * least)
    rounding = MARGIN * jnp.sum(jnp.where(pull == 0, 0, sizes.spacing / metric.scales) ** 2)
    extent = jnp.sum(jnp.where(sizes.spacing == 0, 0, sizes.variables / metric.scales) ** 2)
    short_step = MARGIN * xtol**2 * jnp.minimum(extent, jnp.sum(weights * falls))
    negligible = ftol * size_of_values(weights, values, lengths) + rounding + underflow + short_step

    cancel = jnp.sqrt(flatness) * norm(pull) / nonzero(jnp.sum(weights * lengths))
    step = flatness * peak(metric.expand(pull) / sizes.variables)
    if len(weights) > 1:  # an end of a front may be so flat that only the gain can be made small
        step = jnp.fmin(step, xtol * jnp.sqrt(gain / short_step))
    ratio = jnp.where(gain < underflow, 0, jnp.minimum(cancel, step * (gtol / xtol)))
    on_plateau = (step > _LONG_STEP) & (cancel > _LONE_GRADIENT)
    return Optimality(
        gain, lengths, rounding + underflow, short_step, negligible, ratio, on_plateau
    )
