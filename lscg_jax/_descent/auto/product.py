"""One product with the Hessian of Σλᵢ·Fᵢ, as a difference of gradients over a short step.

The step's length is set by the objectives, not by x, much as in Gill, Murray, Saunders and Wright
(SIAM J. Sci. Stat. Comput. 4(2), 1983). It is tried until the curvature along it lifts the sum by a
small multiple of what the stop deems negligible. That is long enough to stand clear of round-off
and to span the step that a success leaves untaken, in any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.optimality import MARGIN
from lscg_jax._descent.auto.site import Site
from lscg_jax._runtime.arrays import absolute_dot, as_precise, dot, eps, nonzero, peak

_MAX_TRIES = 12  # enough to cross the range of the floats, and then to bisect
_AIM = 10  # times the least lift: near that end of the range, but safely inside
_WIDTH = 3  # the range is this many times `Tolerances.span` wide
_LONGEST_FIRST = 0.01  # of the variables' sizes
_SHORTEST_FIRST = 100  # spacings of x, for two digits in the step
_ROOM = 100  # first lengths: with less up to a bound, the difference takes the roomier side
_FULL = 0.99  # of the variables' sizes: all of them, but for round-off
_BLIND = 30  # the factor between lengths, where the last one suggests none
_MAX_FACTOR = 1e3  # where it does
_TOWARD_WALL = 0.8  # of the bracket: on a plateau, whatever there is to find lies next to the wall
_STAND_IN = 100  # times a slope that is only round-off, so that the descent does not follow it
_COARSE = 1e-4  # of the values: a lift that only round-off asks for, and that may be too much
_GROSS = 1e-3  # of the values: in float32, a misfit that is too much whatever the lift
# Of a value's fall since the start, which counts toward its size. In float32 the fall from a far
# start would allow differences that reach across the whole problem.
_FALLS_SHARE = 1e-3
_MISFIT = 0.02  # of the lift: by more the values must not differ from a quadratic's


class Sample(NamedTuple):
    """Where a difference has ended."""

    x: Array
    rises: Array
    rows: Array


class Product(NamedTuple):
    direction: Array  # of length one in the preconditioner
    length: Array  # negative to go the other way
    too_short: Array
    too_long: Array
    tries: Array
    turns: Array

    @property
    def step(self) -> Array:
        return self.length * self.direction

    @classmethod
    def along(cls, site: Site, direction: Array) -> "Product":
        slopes, (_, _, ftol, span) = dot(site.rows, direction), site.tolerances
        negligible = site.negligible + ftol * jnp.sum(site.weights * jnp.abs(slopes)) ** 2
        length = jnp.sqrt(_AIM * span * negligible)
        length = jnp.minimum(
            length, _LONGEST_FIRST / nonzero(peak(direction / site.sizes.variables))
        )
        length = jnp.maximum(
            length, _SHORTEST_FIRST / nonzero(peak(direction / site.sizes.spacing))
        )
        # Downhill, or else toward zero: that is the way out of a plateau such as exp(−b·t)'s.
        slope = jnp.sum(site.weights * slopes)
        backward = jnp.where(slope == 0, jnp.sum(site.x * direction), slope) > 0
        if site.box is not None:
            ahead, behind = (jnp.min(site.box.reach(site.x, d)) for d in (direction, -direction))
            cramped = jnp.where(backward, behind, ahead) < _ROOM * length
            backward = jnp.where(cramped, behind > ahead, backward)
        zero, count = jnp.zeros_like(length), jnp.zeros((), jnp.int32)
        return cls(
            direction, jnp.where(backward, -length, length), zero, zero + jnp.inf, count, count
        )

    def turned(self, step: Array) -> "Product":
        zero = jnp.zeros_like(self.length)
        return Product(
            step / self.length, self.length, zero, zero + jnp.inf, self.tries, self.turns + 1
        )


class Reading(NamedTuple):
    step: Array
    sign: Array  # of the curvature
    change: Array  # sign·H·step
    lift: Array  # |step·H·step|, or what stands in for it
    flat: Array  # it is a stand-in
    full: Array  # the step was as long as the variables are large
    done: Array  # no other length is to be tried
    finite: Array
    coarse: Array  # round-off made the step so long that the objectives are not quadratic over it
    lower: Array  # every objective fell here, by more than its slope explains
    misfits: Array | bool = False  # they are not quadratic over the step, for whatever reason


def read(
    site: Site, product: Product, sample: Sample, mixed: Array | bool
) -> tuple[Reading, Product]:
    """Read a difference, and choose its next length. A `mixed` one serves each variable by itself,
    so their curvatures must not cancel."""
    weights, step, (_, _, ftol, span) = site.weights, sample.x - site.x, site.tolerances
    changes = jnp.where(site.free, sample.rows - site.rows, 0)
    slopes, lifts = dot(site.rows, step), dot(changes, step)
    finite = jnp.all(jnp.isfinite(lifts + sample.rises))
    slope, bend = jnp.sum(weights * slopes), jnp.sum(weights * lifts)
    change = jnp.where(finite, dot(weights, changes), 0)
    # A linear objective has no curvature. It gets enough to keep its steps to the size of x.
    ranges = site.sizes.values + absolute_dot(site.rows, site.sizes.variables)
    change += dot(weights * (slopes / nonzero(ranges)), site.rows)
    curvature = jnp.sum(jnp.where(mixed, jnp.abs(change * step), change * step))
    sign, lift = jnp.where(curvature < 0, -1, 1).astype(step.dtype), jnp.abs(curvature)

    # The least lift, with the gains that are negligible along this direction.
    root = nonzero(jnp.sqrt(lift))
    round_off = MARGIN * (jnp.sum(jnp.abs(change) * site.sizes.spacing) / root) ** 2
    apart = (jnp.sum(weights * jnp.abs(slopes)) / root) ** 2  # what the objectives gain one by one
    least = span * (site.negligible + round_off + ftol * apart)
    long, short = ~finite | (lift > _WIDTH * span * least), finite & ~(lift > least)

    # A difference need not outgrow the variables, unless the sum still falls at its end.
    extent = peak(product.step / site.sizes.variables)
    bent = jnp.array(False) if site.box is None else jnp.any(sample.x != site.x + product.step)
    falling = slope + bend < -(eps(step) ** 0.5) * jnp.sum(weights * absolute_dot(site.rows, step))
    at_end = bent | ((extent > _FULL) & ~falling)
    stand_in = jnp.maximum(
        jnp.where(falling, 1, _STAND_IN) * jnp.abs(slope), eps(step) * site.value
    )
    flat = short & ~(lift > stand_in)

    needed = span * (site.negligible + jnp.where(flat, 0, round_off))
    falls = as_precise(step, _FALLS_SHARE, 0) * jnp.sum(weights * site.sizes.falls)
    size = site.value + falls + jnp.where(flat, 0, apart)
    misfit = jnp.sum(weights * jnp.abs(sample.rises - slopes - lifts / 2))
    # In float64 any such difference is local, so a misfit within the noise says nothing.
    misfit -= as_precise(step, 1, 0) * jnp.sum(weights * site.noise)
    # A misfit that the slopes explain may come from a wrong Jacobian.
    gross = misfit > as_precise(step, jnp.inf, _GROSS) * size + 2 * jnp.sum(weights * abs(slopes))
    visible = (needed > _COARSE * size) | gross
    explained = 2 * (site.noise + jnp.abs(slopes)) + span * (site.negligible + round_off)
    reading = Reading(
        step=product.step,
        sign=sign,
        change=sign * change,
        lift=jnp.where(flat, stand_in, lift),
        flat=flat,
        full=extent > _FULL,
        done=~(long | short) | (short & at_end) | (product.tries >= _MAX_TRIES),
        finite=finite,
        coarse=visible & (misfit > _MISFIT * jnp.maximum(lift, needed)),
        lower=finite & jnp.all(sample.rises < -explained),
        misfits=~(misfit <= _MISFIT * lift + _AIM * site.negligible),
    )
    factor = jnp.where(lift > 0, jnp.sqrt(_AIM * least) / root, jnp.inf)
    factor = jnp.minimum(factor, jnp.where(reading.full, _BLIND, 1 / nonzero(extent)))
    return reading, _retried(product, reading, short, long, jnp.where(finite, factor, 1 / _BLIND))


def _retried(
    product: Product, reading: Reading, short: Array, long: Array, factor: Array
) -> Product:
    """Scale the length by the factor until it is bracketed, and then bisect."""
    size = jnp.abs(product.length)
    low, high = jnp.where(short, size, product.too_short), jnp.where(long, size, product.too_long)
    between = jnp.where(reading.flat, low + _TOWARD_WALL * (high - low), low * jnp.sqrt(high / low))
    size *= jnp.clip(factor, 1 / _MAX_FACTOR, _MAX_FACTOR)
    size = jnp.where((low > 0) & (high < jnp.inf), between, size)
    turn = ~reading.finite & (low == 0)  # the iterate may lie at the edge of the domain
    length = jnp.where(turn == (product.length > 0), -size, size)
    return product._replace(length=length, too_short=low, too_long=high, tries=product.tries + 1)
