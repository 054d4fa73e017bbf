"""Curvature in a few vectors: a unit for each variable, then some conjugate gradient steps.

The units come from probes that move all variables at once, with scattered signs. Dividing by how
much each entry of the gradient changes equilibrates the Hessian (Bradley and Murray,
arXiv 1110.2805). Conjugate gradients on the Newton equation then show how much more there is to
gain than those units suggest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.check.probe import Aim, Reading, Site
from lscg_jax._descent.metric import Dense, Diagonal
from lscg_jax._descent.stop import GRAINS
from lscg_jax._runtime.arrays import cond, nonzero, norm, safe_norm, scattered

_PROBES, _ROUNDS = 4, 8  # for the units
_STEPS = 10  # of conjugate gradients
_NOISY = 10  # a unit that scattered signs show to be off by less is left alone


class Sketch(NamedTuple):
    first: Array  # the sum of a round's estimates of Hⱼⱼ·scalesⱼ², and then the residual
    second: Array  # the sum of their squares, and then the conjugate direction
    probes: Array  # for the units
    steps: Array  # of conjugate gradients; −1 until they begin
    doubt: Array  # the gain found, over the gain that the metric promised

    @classmethod
    def begin(cls, like: Array) -> "Sketch":
        zeros, count = jnp.zeros_like(like), jnp.zeros((), jnp.int32)
        return cls(zeros, zeros, count, count - 1, zeros[0])

    @property
    def mixed(self) -> Array:
        return self.steps < 0


def aim(site: Site, metric: Diagonal | Dense, sketch: Sketch) -> Aim:
    mass = jnp.sum(site.weights * safe_norm(site.rows * metric.scales[None]))
    grain = norm(jnp.where(site.gradient == 0, 0, site.sizes.spacing / metric.scales))
    signs = jnp.sign(scattered(site.x, sketch.probes))
    u = jnp.where(sketch.mixed, signs, sketch.second)
    u = jnp.where(site.free, u, 0)
    more = (sketch.steps < _STEPS) & jnp.any(u != 0) & jnp.any(site.gradient != 0)
    floor = site.accuracy.share * mass**2 + GRAINS * grain**2
    return Aim(metric.expand(u / nonzero(safe_norm(u))), floor, more)


def absorb(
    site: Site, scales: Array, sketch: Sketch, length: Array, reading: Reading
) -> tuple[Array, Sketch]:
    return cond(
        sketch.mixed,
        lambda: _equilibrate(site, scales, sketch, reading),
        lambda: (
            scales,
            _step(
                sketch,
                reading.change * scales / length,
                reading.lift / length / length,
            ),
        ),
    )


def _equilibrate(
    site: Site, scales: Array, sketch: Sketch, reading: Reading
) -> tuple[Array, Sketch]:
    estimate = reading.change * scales / nonzero(reading.step / scales)
    total, squares, count = sketch.first + estimate, sketch.second + estimate**2, sketch.probes + 1
    taken = ((count - 1) % _PROBES + 1).astype(scales.dtype)
    size = jnp.sqrt(squares / taken)
    seen = (size > 0) & (size < jnp.inf)
    logs = jnp.log(jnp.where(seen, size, 1))
    typical = jnp.sum(logs) / nonzero(jnp.sum(seen.astype(scales.dtype)))
    off = jnp.where(seen, jnp.abs(logs - typical), 0)
    # A variable with a slope whose probe was lost in rounding needs a larger unit.
    lost = (size == 0) & (site.gradient != 0) & (site.x + reading.step == site.x)
    even = (jnp.max(off) < jnp.log(_NOISY) / 2) & ~jnp.any(lost)
    steady = (taken > 1) & (jnp.abs(total) > 0.9 * taken * size)
    # Scatter alone puts about one estimate in a hundred this far off.
    rough = 30 * jnp.sum((off > jnp.log(3)).astype(off.dtype)) > jnp.sum(seen.astype(off.dtype))
    logs = jnp.where(seen & (rough | steady | (off > jnp.log(_NOISY))), logs, typical)
    logs = jnp.where(lost, typical - jnp.log(1e8), logs)

    ends = even | (taken == _PROBES)
    settled = (
        (jnp.max(off) < 2 * jnp.log(_NOISY)) & (~rough | jnp.all(steady | ~seen)) & ~jnp.any(lost)
    ) | (count > _PROBES * (_ROUNDS - 1))
    scales = jnp.where(ends, scales * jnp.exp(-logs / 2), scales)
    residual = site.gradient * scales
    residual = jnp.where(settled, residual / nonzero(safe_norm(residual)), 0)
    return scales, Sketch(
        jnp.where(ends, residual, total),
        jnp.where(ends, residual, squares),
        count,
        jnp.where(ends & settled, 0, sketch.steps),
        sketch.doubt,
    )


def _step(sketch: Sketch, change: Array, curvature: Array) -> Sketch:
    """One step of conjugate gradients, from a first residual of length one."""
    residual, direction = sketch.first, sketch.second
    square = jnp.sum(residual * residual)
    slope = square / nonzero(norm(direction))
    length = slope / nonzero(curvature)
    residual = residual - length * change
    left = jnp.sum(residual * residual)
    over = ~(left > 1e-10)
    return sketch._replace(
        first=residual,
        second=residual + left / nonzero(square) * direction,
        steps=jnp.where(over, _STEPS, sketch.steps + 1),
        doubt=sketch.doubt + length * slope,
    )
