"""The measure of criticality under "auto". It is θ = −r²/2, where r is small only if

1. a Newton step on Σλᵢ·Fᵢ would gain next to nothing, and
2. the gradients cancel or, where one vanishes instead, that step is short beside x.

The Newton step is taken in the preconditioner, so θ means that much only once a second-order test
has fitted that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.points import Point
from lscg_jax._descent.preconditioner import Dense, Diagonal
from lscg_jax._descent.states import Iterate
from lscg_jax._runtime.arrays import as_precise, dot, nonzero, norm, peak

MARGIN = 16  # on the gain of a step that is as short as allowed; that is four times its length
LENIENCY = 10  # on the gain, once steps cannot lower it: it is then itself mostly noise
_LONG_STEP = 1e-3  # of x, and
_LONE_GRADIENT = 0.1  # of the gradients' lengths: together they tell a plateau from a minimum


class Tolerances(NamedTuple):
    """At the default `tol`, and named as in MINPACK."""

    gtol: float  # how nearly the gradients must cancel
    xtol: float  # a short Newton step, relative to the variables' sizes
    ftol: float  # a negligible gain, relative to the values
    span: float | Array  # negligible gains that a difference spans, to stand clear of round-off

    @classmethod
    def of(cls, eps: float) -> "Tolerances":
        """The least that round-off lets ordinary problems reach, with a few digits to spare."""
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
    """What the preconditioner tells of a point."""

    gain: Array  # the decrease that a Newton step promises: half the squared Newton decrement
    lengths: Array  # of the gradients
    round_off: Array  # a gain that is lost in the round-off of x
    short_step: Array  # that of a step within `xtol`, which is all there is where a value is zero
    negligible: Array  # these two, and `ftol` of the values
    ratio: Array  # the r of the second condition
    on_plateau: Array

    def theta(self, tolerances: Tolerances, stalled: Array) -> Array:
        """Once round-off has stopped all progress, the first condition is all that can be met."""
        first = tolerances.gtol**2 * (self.gain / nonzero(self.negligible))
        both = jnp.maximum(first, self.ratio**2)
        return -jnp.minimum(jnp.where(stalled & ~self.on_plateau, first / LENIENCY, both), 1) / 2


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
    here: Iterate,
    preconditioner: Diagonal | Dense,
    sizes: Sizes,
    flatness: Array,
    tolerances: Tolerances,
) -> Optimality:
    """`flatness` is how much flatter than the preconditioner the last second-order test found the
    objectives. A variable whose spacing is given as zero has a scale factor that is only a guess,
    and loosens no tolerance."""
    gtol, xtol, ftol, _ = tolerances
    point = here.point
    weights, pull, rows = point.weights, point.steepest, point.jacobian
    values, least, falls = (part / here.scale for part in sizes[:3])
    if point.room is not None:
        pull, blocked = projected(point, weights)
        rows = jnp.where(blocked, 0, rows)
    gain, lengths = flatness * gain_of(point, weights, pull), norm(rows)

    underflow = jnp.sum(weights * least)
    round_off = MARGIN * jnp.sum(
        jnp.where(pull == 0, 0, sizes.spacing / preconditioner.scales) ** 2
    )
    extent = jnp.sum(jnp.where(sizes.spacing == 0, 0, sizes.variables / preconditioner.scales) ** 2)
    short_step = MARGIN * xtol**2 * jnp.minimum(extent, jnp.sum(weights * falls))
    floor = ftol * size_of_values(weights, values, lengths) + round_off + underflow
    negligible = floor + short_step

    cancel = jnp.sqrt(flatness) * norm(pull) / nonzero(jnp.sum(weights * lengths))
    step = flatness * peak(preconditioner.expand(pull) / sizes.variables)
    if len(weights) > 1:  # an end of a front may be so flat that only the gain can be made small
        step = jnp.fmin(step, xtol * jnp.sqrt(gain / short_step))
    ratio = jnp.where(gain < underflow, 0, jnp.minimum(cancel, step * (gtol / xtol)))
    on_plateau = (step > _LONG_STEP) & (cancel > _LONE_GRADIENT)
    # Along the flat directions that truncated CG has found, a short step gains that much less. So
    # a larger gain is a long way off, unless the values are zero but for round-off.
    along_flat = floor + short_step / flatness
    is_zero = jnp.sum(weights * values) <= round_off + underflow
    on_plateau |= (flatness > 1) & (gain > LENIENCY * along_flat) & ~is_zero
    return Optimality(
        gain, lengths, round_off + underflow, short_step, negligible, ratio, on_plateau
    )
