"""One measurement of curvature: the change of Σλᵢ∇Fᵢ over a short step from the iterate.

A probe's length is set by the objectives, not by x. It is tried until the curvature along it lifts
the weighted sum by a small multiple of what the stop deems negligible. That is long enough to
stand clear of rounding and to span the step that a success leaves untaken, in any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._descent.stop import GRAINS, Accuracy, Sizes
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import absolute_dot, dot, eps, nonzero, peak

_COARSE = 1e-4  # of the values
_MAX_TRIES = 12
_MAX_FACTOR = 1e3  # between one length and the next


class Site(NamedTuple):
    """The iterate under check, in the user's variables."""

    x: Array
    rows: Array  # the scaled Jacobian, with zeros for the variables that are not free
    weights: Array
    free: Array
    sizes: Sizes
    noise: Array  # of the scaled values
    excuse: Array
    box: Box | None
    accuracy: Accuracy

    @property
    def gradient(self) -> Array:
        return dot(self.weights, self.rows)

    @property
    def value(self) -> Array:
        return jnp.sum(self.weights * self.sizes.values)

    def span(self, mass: Array, floor: Array) -> Array:
        """The least lift of a probe, along which the gradients have this squared length."""
        level = self.accuracy.share * (self.value + mass) + floor + self.excuse
        return self.accuracy.probe * (level + jnp.sum(self.weights * self.sizes.underflow))


class Aim(NamedTuple):
    """What to probe next."""

    direction: Array
    floor: Array
    exists: Array


class Probe(NamedTuple):
    direction: Array  # of length one in the metric
    length: Array  # negative to go the other way
    too_short: Array
    too_long: Array
    floor: Array  # a negligible gain, beyond what this probe sees for itself
    tries: Array

    @classmethod
    def along(cls, site: Site, direction: Array, floor: Array) -> "Probe":
        slopes = dot(site.rows, direction)
        length = jnp.sqrt(10 * site.span(jnp.sum(site.weights * jnp.abs(slopes)) ** 2, floor))
        length = jnp.minimum(length, 0.01 / nonzero(peak(direction / site.sizes.variables)))
        length = jnp.maximum(length, 100 / nonzero(peak(direction / site.sizes.spacing)))
        # Downhill, or else toward zero: that is the way out of a plateau such as exp(−b·t)'s.
        slope = jnp.sum(site.weights * slopes)
        backward = jnp.where(slope == 0, jnp.sum(site.x * direction), slope) > 0
        if site.box is not None:
            ahead, behind = (jnp.min(site.box.reach(site.x, d)) for d in (direction, -direction))
            cramped = jnp.where(backward, behind, ahead) < 100 * length
            backward = jnp.where(cramped, behind > ahead, backward)
        zero = jnp.zeros_like(length)
        length = jnp.where(backward, -length, length)
        return cls(direction, length, zero, zero + jnp.inf, floor, jnp.zeros((), jnp.int32))

    def turned(self, step: Array) -> "Probe":
        zero = jnp.zeros_like(self.length)
        return self._replace(direction=step / self.length, too_short=zero, too_long=zero + jnp.inf)


class Reading(NamedTuple):
    """What a probe found. Each objective's curvature counts by its size: where theirs cancel in
    the sum, a step that lowers them all is still a short one."""

    step: Array
    change: Array  # H·step
    flipped: Array  # a number that tells which objectives had their curvature negated in it
    lift: Array  # step·H·step, or what stands in for it
    unresolved: Array  # it is a stand-in
    grain: Array  # the squared rounding error of x, as this direction sees it
    done: Array  # no other length is to be tried
    clean: Array  # the lift is as large as wanted, and no bound bent the probe
    finite: Array
    coarse: Array  # rounding made the probe so long that the objectives are not quadratic over it
    concave: Array  # some objective with weight curves downward
    lower: Array  # every objective fell here, by more than its slope explains


def read(
    site: Site, probe: Probe, x: Array, rises: Array, rows: Array, mixed: Array
) -> tuple[Reading, Probe]:
    """Read the probe that ended at x, and choose its next length.

    A `mixed` probe serves each variable by itself, so their curvatures must not cancel either.
    """
    weights, intended, step = site.weights, probe.length * probe.direction, x - site.x
    changes = jnp.where(site.free, rows - site.rows, 0)
    finite = jnp.all(jnp.isfinite(dot(weights, changes))) & jnp.all(jnp.isfinite(rises))
    changes = jnp.where(finite, changes, 0)
    slopes, lifts = dot(site.rows, step), dot(changes, step)
    change = dot(jnp.where(lifts < 0, -weights, weights), changes)
    # A linear objective has no curvature. Lend it enough to keep its steps to the size of x.
    reach = site.sizes.values + absolute_dot(site.rows, site.sizes.variables)
    change += dot(weights * (slopes / nonzero(reach)), site.rows)
    lift = jnp.sum(jnp.where(mixed, jnp.abs(change * step), change * step))

    root = nonzero(jnp.sqrt(jnp.abs(lift)))
    grain = (jnp.sum(jnp.abs(change) * site.sizes.spacing) / root) ** 2
    floor, mass = probe.floor + GRAINS * grain, (jnp.sum(weights * jnp.abs(slopes)) / root) ** 2
    span = site.span(mass, floor)
    long, short = ~finite | (lift > 3 * site.accuracy.probe * span), finite & ~(lift > span)

    # A probe need not outgrow the variables, unless its slope has held all the way, or the sum
    # still falls at its end, as −√x does next to zero.
    extent = peak(intended / site.sizes.variables)
    bent = jnp.array(False) if site.box is None else jnp.any(x != site.x + intended)
    slope = jnp.abs(jnp.sum(weights * slopes))
    terms = jnp.sum(weights * absolute_dot(site.rows, step))
    held = (slope > eps(x) ** 0.5 * terms) & (jnp.sum(weights * lifts) < 0.1 * slope)
    falling = jnp.sum(weights * (slopes + lifts)) < -(eps(x) ** 0.5) * terms
    flat = short & (bent | ((extent > 0.99) & ~held & ~falling))
    # Any other slope is rounding. Enough curvature stands in to keep the descent from following it.
    stand_in = jnp.maximum(jnp.where(held, 1, 100) * slope, eps(x) * site.value)
    unresolved = short & ~(lift > stand_in)

    margin, fall = 2 * site.noise + 2 * jnp.abs(slopes), site.span(jnp.zeros_like(floor), floor)
    lower = rises < -margin - fall
    grain = jnp.where(unresolved, 0, grain)
    scale = site.value + 1e-3 * jnp.sum(weights * site.sizes.falls) + jnp.where(unresolved, 0, mass)
    least = site.span(jnp.zeros_like(floor), probe.floor + GRAINS * grain)
    misfit = _misfit(site, rises - slopes - lifts / 2)
    reading = Reading(
        step=intended,
        change=change,
        flipped=jnp.sum(
            jnp.where(lifts < 0, weights * np.sqrt(2 + np.arange(len(weights))).astype(x.dtype), 0)
        ),
        lift=jnp.where(unresolved, stand_in, lift),
        unresolved=unresolved,
        grain=grain,
        done=~(long | short) | flat | (probe.tries >= _MAX_TRIES),
        clean=~long & ~short & ~bent,
        finite=finite,
        coarse=(least > _COARSE * scale) & (misfit > 0.02 * jnp.maximum(lift, least)),
        concave=jnp.any(weights * lifts < -0.01 * jnp.abs(lift)) & ~unresolved,
        lower=finite & jnp.all(lower),
    )
    factor = jnp.where(finite, jnp.where(lift > 0, jnp.sqrt(10 * span) / root, jnp.inf), 0.03)
    factor = jnp.minimum(factor, jnp.where(extent > 0.99, 30, 1 / nonzero(extent)))
    return reading, _retried(probe, reading, short, long, factor)


def _misfit(site: Site, errors: Array) -> Array:
    """How far the values are from a quadratic. On a front, noise that could hide a misfit counts
    as one. At one objective's minimum in float64, where any such probe is local, it is excused."""
    excused = -1 if eps(errors) < 1e-10 else 0
    return jnp.sum(
        site.weights * (jnp.abs(errors) + (1 if len(errors) > 1 else excused) * site.noise)
    )


def _retried(probe: Probe, reading: Reading, short: Array, long: Array, factor: Array) -> Probe:
    """Scale the length by the factor until it is bracketed, and then bisect."""
    size = jnp.abs(probe.length)
    low, high = jnp.where(short, size, probe.too_short), jnp.where(long, size, probe.too_long)
    size *= jnp.clip(factor, 1 / _MAX_FACTOR, _MAX_FACTOR)
    # On a plateau, whatever there is to find lies next to the wall.
    between = jnp.where(reading.unresolved, 0.2 * low + 0.8 * high, jnp.sqrt(low) * jnp.sqrt(high))
    size = jnp.where((low > 0) & (high < jnp.inf), between, size)
    size = jnp.where((probe.tries == _MAX_TRIES - 1) & (low > 0), low, size)
    turn = ~reading.finite & (low == 0)  # the iterate may lie at the edge of the domain
    length = jnp.where(turn == (probe.length > 0), -size, size)
    return probe._replace(length=length, too_short=low, too_long=high, tries=probe.tries + 1)
