"""One measurement of curvature: the change of Σλᵢ∇Fᵢ over a short step from the iterate.

A probe's length is set by the objectives, not by x. It is tried until the curvature along it lifts
the weighted sum by a small multiple of what the stop deems negligible. That is long enough to
stand clear of rounding and to span the step that a success leaves untaken, in any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.stop import GRAINS, Accuracy, Sizes
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import dot, eps, nonzero, peak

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


class Reading(NamedTuple):
    """What a probe found, for each unit of its length."""

    change: Array  # H·direction
    curvature: Array  # direction·H·direction, or what stands in for it where that is unresolved
    bend: Array  # Σλᵢ times the size of each objective's own curvature
    grain: Array  # the squared rounding error of x, as this direction sees it
    done: Array  # no other length is to be tried
    clean: Array  # the curvature is resolved, and no bound bent the probe
    finite: Array
    coarse: Array  # rounding made the probe so long that the objectives are not quadratic over it
    lower: Array  # every objective fell here, by more than its slope explains


def read(
    site: Site, probe: Probe, x: Array, rises: Array, rows: Array, mixed: Array
) -> tuple[Reading, Probe]:
    """Read the probe that ended at x, and choose its next length.

    A `mixed` probe serves each variable by itself, so curvatures of both signs must not cancel.
    """
    step, weights, size = x - site.x, site.weights, jnp.abs(probe.length)
    changes = jnp.where(site.free, rows - site.rows, 0)
    change = dot(weights, changes)
    finite = jnp.all(jnp.isfinite(change)) & jnp.all(jnp.isfinite(rises))
    change = jnp.where(finite, change, 0)
    slopes = dot(site.rows, step)
    slope, own = jnp.sum(weights * slopes), jnp.sum(change * step)
    # Along a straight front the weighted sum has no curvature. Lend it some along each gradient.
    reach = site.sizes.values + dot(jnp.abs(site.rows), site.sizes.variables)
    change += dot(weights * (slopes / nonzero(reach)), site.rows)
    lift = jnp.where(mixed, jnp.sum(jnp.abs(change * step)), jnp.sum(change * step))

    height, root = jnp.abs(lift), nonzero(jnp.sqrt(jnp.abs(lift)))
    grain = (jnp.sum(jnp.abs(change) * site.sizes.spacing) / root) ** 2
    floor = probe.floor + GRAINS * grain
    mass = (jnp.sum(weights * jnp.abs(slopes)) / root) ** 2
    span = site.span(mass, floor)
    long, short = ~finite | (height > 3 * site.accuracy.probe * span), finite & ~(height > span)

    # A probe need not outgrow the variables, unless its slope has held all the way.
    extent = peak(probe.length * probe.direction / site.sizes.variables)
    bent = (
        jnp.array(False)
        if site.box is None
        else jnp.any(x != site.x + probe.length * probe.direction)
    )
    real = jnp.abs(slope) > eps(x) ** 0.5 * jnp.sum(
        weights * dot(jnp.abs(site.rows), jnp.abs(step))
    )
    held = real & (own < 0.1 * jnp.abs(slope))
    flat = short & (bent | ((extent > 0.99) & ~held))
    done = ~(long | short) | flat | (probe.tries >= _MAX_TRIES)
    # There a slope is rounding. Enough curvature stands in to keep the descent from following it.
    stand_in = jnp.maximum(jnp.where(held, 1, 100) * jnp.abs(slope), eps(x) * site.value)
    lift = jnp.where(short & (height < stand_in), stand_in, lift)

    too_short = jnp.where(short, size, probe.too_short)
    too_long = jnp.where(long, size, probe.too_long)
    factor = jnp.where(finite, jnp.sqrt(10 * span) / root, 0.03)
    factor = jnp.clip(
        jnp.where(finite & (height == 0), jnp.inf, factor), 1 / _MAX_FACTOR, _MAX_FACTOR
    )
    size *= jnp.where(
        extent > 0.99, jnp.minimum(factor, 30), jnp.minimum(factor, 1 / nonzero(extent))
    )
    inside = (too_short < size) & (size < too_long) & ((too_short == 0) | (too_long == jnp.inf))
    size = jnp.where(inside, size, jnp.sqrt(too_short) * jnp.sqrt(too_long))
    size = jnp.where((probe.tries == _MAX_TRIES - 1) & (too_short > 0), too_short, size)
    turn = ~finite & (too_short == 0)  # the iterate may lie at the edge of the domain
    following = probe._replace(
        length=jnp.where(turn == (probe.length > 0), -size, size),
        too_short=too_short,
        too_long=too_long,
        tries=probe.tries + 1,
    )

    margin = 2 * site.noise + 2 * jnp.abs(slopes) + site.span(jnp.zeros_like(floor), floor)
    own_lifts = dot(changes, step)
    bend = jnp.where(finite, jnp.sum(weights * jnp.abs(own_lifts)), 0)
    # On a front the gradients are long, and values too noisy to show a misfit are a bad sign.
    noise = site.noise if len(weights) > 1 else -site.noise
    misfit = jnp.sum(weights * (jnp.abs(rises - slopes - own_lifts / 2) + noise))
    scale = site.value + 1e-3 * jnp.sum(weights * site.sizes.falls) + mass
    reading = Reading(
        change / probe.length,
        lift / probe.length / probe.length,
        bend / probe.length / probe.length,
        grain,
        done,
        ~long & ~short & ~bent,
        finite,
        (span > _COARSE * scale) & (misfit > 0.02 * jnp.maximum(bend, height)),
        finite & jnp.all(rises < -margin),
    )
    return reading, following
