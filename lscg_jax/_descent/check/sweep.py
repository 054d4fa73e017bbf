"""The whole Hessian, from a probe along each axis of the metric.

After each probe, the axes still to come are made conjugate to it (Hestenes' conjugate
Gram-Schmidt). So a flat direction is probed by itself, once the stiff ones are out of it, and not
found as a small difference of large entries.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.check.probe import Aim, Reading, Site
from lscg_jax._descent.metric import Dense
from lscg_jax._descent.stop import GRAINS
from lscg_jax._runtime.arrays import dot, nonzero, peak

_MAX_TURNS = 4


class Sweep(NamedTuple):
    pending: Array  # the axes still to probe
    current: Array  # a mask of the one in hand
    finished: Array  # those with a known curvature
    flipped: Array  # that of each one's reading
    stiffness: Array  # √Hⱼⱼ, so far
    grain: Array

    @classmethod
    def begin(cls, coupled: Array, like: Array) -> "Sweep":
        zeros, none = jnp.zeros_like(like), jnp.zeros_like(coupled)
        return cls(coupled, none, none, zeros, zeros, zeros[0])


def aim(site: Site, metric: Dense, sweep: Sweep) -> tuple[Sweep, Aim]:
    """Take the steepest axis next.

    An axis without slope is passed over if it moves an objective that has no weight.
    """
    slopes = jnp.abs(dot(metric.axes, site.gradient))
    moves_some = dot(jnp.ones_like(site.weights), jnp.abs(site.rows)) > 0
    wanted = sweep.pending & ((slopes > 0) | ~moves_some | (len(site.weights) == 1))
    k = jnp.argmax(jnp.where(wanted, slopes, -1))
    current = jnp.arange(len(slopes), dtype=k.dtype) == k
    sweep = sweep._replace(pending=sweep.pending & ~current, current=current)
    return sweep, Aim(metric.axes[k], GRAINS * sweep.grain, jnp.any(wanted))


def better_step(
    site: Site, metric: Dense, sweep: Sweep, reading: Reading, turns: Array
) -> tuple[Array, Array]:
    """A step to probe in place of the one just read, and whether that is needed."""
    # Rounding leaves a little of the finished axes in this one, which may hide a very flat one.
    # That shows only if both readings have counted the objectives alike.
    alike = sweep.finished & (jnp.abs(sweep.flipped - reading.flipped) < 1e-3)
    leak = jnp.where(alike, dot(metric.axes, reading.change), 0)
    leaky = reading.clean & (jnp.sum(leak * leak) > 0.75 * reading.lift) & (turns < _MAX_TURNS)
    # At a saddle such as that of a·b, no variable has a curvature by itself.
    units = site.sizes.variables
    extent, pull = peak(reading.step / units), reading.change * units
    crossed = reading.unresolved & (extent > 0.99) & (peak(pull) > 0.1 * extent * site.value)
    crossed &= turns == 0
    aside = jnp.where(
        crossed, 0.7 * extent * units * pull / nonzero(peak(pull)), dot(leak, metric.axes)
    )
    return reading.step - aside, leaky | crossed


def absorb(metric: Dense, sweep: Sweep, reading: Reading) -> tuple[Dense, Sweep]:
    """Scale the axis in hand to a curvature of one, and take it out of those to come."""
    root = nonzero(jnp.sqrt(reading.lift))
    axis, image = reading.step / root, jnp.where(reading.unresolved, 0, reading.change / root)
    parts = jnp.where(sweep.pending, dot(metric.axes, image), 0)
    scaled = sweep.current & (reading.lift > 0)
    axes = jnp.where(scaled[:, None], axis, metric.axes - parts[:, None] * axis[None])
    return metric._replace(axes=axes), sweep._replace(
        finished=sweep.finished | (sweep.current & ~reading.unresolved),
        flipped=jnp.where(sweep.current, reading.flipped, sweep.flipped),
        stiffness=jnp.hypot(sweep.stiffness, image),
        grain=sweep.grain + reading.grain,
    )


def new_scales(metric: Dense, sweep: Sweep) -> Array:
    known = (sweep.stiffness > 0) & (sweep.stiffness < jnp.inf)
    return jnp.where(known, 1 / nonzero(sweep.stiffness), metric.scales)
