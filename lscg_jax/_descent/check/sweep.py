"""The whole Hessian, from a probe along each axis of the metric.

After each probe, the axes still to come are made conjugate to it (Hestenes' conjugate
Gram-Schmidt). So a flat direction is probed by itself, once the stiff ones are out of it, and not
found as a small difference of large entries. A negative curvature counts by its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.check.probe import Probe, Reading, Site
from lscg_jax._descent.metric import Dense
from lscg_jax._descent.stop import GRAINS
from lscg_jax._runtime.arrays import dot, nonzero


class Sweep(NamedTuple):
    pending: Array  # the axes still to probe
    current: Array  # a mask of the one in hand
    inverses: Array  # of the curvatures along the finished ones
    stiffness: Array  # Hⱼⱼ·scalesⱼ², so far
    grain: Array

    @classmethod
    def begin(cls, coupled: Array, like: Array) -> "Sweep":
        zeros = jnp.zeros_like(like)
        return cls(coupled, jnp.zeros_like(coupled), zeros, zeros, zeros[0])


def aim(site: Site, metric: Dense, sweep: Sweep) -> tuple[Sweep, Array, Array, Array]:
    """Take the steepest axis next. Returns it, a floor for its probe, and whether one was left.

    An axis without slope is passed over if it moves an objective that has no weight.
    """
    slopes = jnp.abs(dot(metric.axes, site.gradient))
    moves_some = dot(jnp.ones_like(site.weights), jnp.abs(site.rows)) > 0
    wanted = sweep.pending & ((slopes > 0) | ~moves_some | (len(site.weights) == 1))
    k = jnp.argmax(jnp.where(wanted, slopes, -1))
    current = jnp.arange(len(slopes), dtype=k.dtype) == k
    sweep = sweep._replace(pending=sweep.pending & ~current, current=current)
    return sweep, metric.axes[k], GRAINS * sweep.grain, jnp.any(wanted)


def straighten(metric: Dense, sweep: Sweep, probe: Probe, reading: Reading) -> tuple[Array, Array]:
    """The probe's direction without what it has of finished axes, and whether that was most of
    its curvature. Rounding leaves such a part, which would hide a very flat direction."""
    overlaps = dot(metric.axes, reading.change)
    leak = sweep.inverses * overlaps
    leaky = jnp.sum(jnp.abs(leak * overlaps)) > 0.75 * _pivot(reading)
    return probe.direction - dot(leak, metric.axes), leaky


def absorb(metric: Dense, sweep: Sweep, probe: Probe, reading: Reading) -> tuple[Dense, Sweep]:
    pivot = nonzero(_pivot(reading))
    axis, image = probe.direction / jnp.sqrt(pivot), reading.change / jnp.sqrt(pivot)
    inverse = jnp.where(reading.curvature == 0, 0, pivot / nonzero(reading.curvature))
    parts = jnp.where(sweep.pending, inverse * dot(metric.axes, image), 0)
    axes = jnp.where(sweep.current[:, None], axis, metric.axes - parts[:, None] * axis)
    return metric._replace(axes=axes), sweep._replace(
        inverses=jnp.where(sweep.current, inverse, sweep.inverses),
        stiffness=sweep.stiffness + (image * metric.scales) ** 2,
        grain=sweep.grain + reading.grain,
    )


def _pivot(reading: Reading) -> Array:
    """Where the objectives' curvatures cancel, a step that lowers them all is still a short one."""
    return jnp.maximum(jnp.abs(reading.curvature), reading.bend)


def new_scales(metric: Dense, sweep: Sweep) -> Array:
    known = (sweep.stiffness > 0) & (sweep.stiffness < jnp.inf)
    return metric.scales / jnp.sqrt(jnp.where(known, sweep.stiffness, 1))
