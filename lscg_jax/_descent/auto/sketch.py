"""Curvature in a few vectors: a unit for each variable, then some conjugate gradient steps.

The units come from probes that move all variables at once, with scattered signs. Dividing by how
much each entry of the gradient changes equilibrates the Hessian (Bradley and Murray,
arXiv 1110.2805). Conjugate gradients on the Newton equation then show how much more there is to
gain than those units suggest.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.plan import Traits
from lscg_jax._descent.auto.probe import Probe, Reading
from lscg_jax._descent.auto.site import Site
from lscg_jax._runtime.arrays import cond, nonzero, safe_norm, scattered

_PROBES = 4  # in a round; they leave an error of a third in the logarithm of a row's norm
_MAX_ROUNDS = 8  # each takes at least the square root of the rows' spread
_SIGNAL = 4  # times the variance of that error: a spread of the rows that is worth adopting
_OUTLIER = 30  # a factor by which the error alone puts few rows in a million off
# Units that fit a passing curvature soon do harm, as on a soap film. So a routine check counts only
# a share of the rows' deviations, unless they differ from the last one's by little.
_PASSING, _PERSISTENT = 0.25, 0.1
_EVEN = 1e-2  # a variance of the logarithms that costs conjugate gradients next to nothing
_SETTLED = 100  # the spread of the rows below which one more round gains little
_LOST = 1e8  # by which a row counts as too small, if its variable did not even move
_STEPS = 10  # of conjugate gradients
_SOLVED = 1e-10  # the squared residual, from one


class Sketch(NamedTuple):
    first: Array  # the sum of a round's estimates of Hⱼⱼ·scalesⱼ², and then the residual
    second: Array  # the sum of their squares, and then the conjugate direction
    earlier: Array  # the logarithms of the rows' deviations, as far as the last round left them
    probes: Array  # for the units
    steps: Array  # of conjugate gradients; −1 until they begin
    gain: Array  # that they have found, over the one that the metric promised
    idle: Array  # a routine check has found nothing to change

    @classmethod
    def blank(cls, x: Array) -> "Sketch":
        zeros, count = jnp.zeros_like(x), jnp.zeros((), jnp.int32)
        return cls(zeros, zeros, zeros, count, count - 1, zeros[0], jnp.array(False))

    @property
    def mixed(self) -> Array:
        return self.steps < 0

    @property
    def traits(self) -> Traits:
        return Traits(mixed=self.mixed, idle=self.idle, flatness=jnp.maximum(self.gain, 1))

    def begin(self, site: Site, metric: Any, whole: Array) -> tuple[Any, "Sketch"]:
        return metric, Sketch.blank(site.x)._replace(earlier=self.earlier)

    def aim(self, site: Site, metric: Any) -> tuple[Any, "Sketch", Array, Array]:
        u = cond(self.mixed, lambda: scattered(site.x, self.probes), lambda: self.second)
        u = jnp.where(site.free, u, 0)
        length = safe_norm(u)
        more = (self.steps < _STEPS) & (length > 0) & jnp.any(site.gradient != 0) & ~self.idle
        return metric, self, u * metric.scales / nonzero(length), more

    def turn(self, site: Site, metric: Any, probe: Probe, reading: Reading) -> None:
        return None

    def absorb(
        self, site: Site, metric: Any, reading: Reading, routine: Array
    ) -> tuple[Any, "Sketch"]:
        scales = metric.scales
        step, change = reading.step / scales, reading.change * scales

        def sampled() -> tuple[Array, Sketch]:
            estimate = change / nonzero(step)
            sketch = self._replace(
                first=self.first + estimate,
                second=self.second + estimate**2,
                probes=self.probes + 1,
            )
            return cond(
                sketch.probes % _PROBES == 0,
                lambda: sketch.equilibrated(site, scales, reading.step, routine),
                lambda: (scales, sketch),
            )

        scales, sketch = cond(
            self.mixed, sampled, lambda: (scales, self.stepped(step, change, reading.lift))
        )
        return metric._replace(scales=scales), sketch

    def equilibrated(
        self, site: Site, scales: Array, step: Array, routine: Array
    ) -> tuple[Array, "Sketch"]:
        """The units after a round. Units that differ by mere chance would scatter the Hessian's
        eigenvalues, and conjugate gradients live on their clusters."""
        seen = (self.second > 0) & (self.second < jnp.inf)

        def mean(entries: Array) -> Array:
            return jnp.sum(jnp.where(seen, entries, 0)) / nonzero(
                jnp.sum(seen.astype(scales.dtype))
            )

        logs = jnp.log(self.second / _PROBES) / 2
        typical = mean(logs)
        off = jnp.where(seen, logs - typical, 0)
        # The estimates of a diagonal Hessian agree, and have no error.
        variance = mean(1 - self.first**2 / (_PROBES * self.second)) / (2 * (_PROBES - 1))
        first = routine & (self.probes == _PROBES)
        passing = first & (mean((off - self.earlier) ** 2) > _PERSISTENT * mean(off**2))
        sure = jnp.where(passing, _PASSING * off, off)
        adopts = mean(sure**2) > _SIGNAL * variance + _EVEN
        adopts |= jnp.abs(sure) > math.log(_OUTLIER)
        off, earlier = jnp.where(adopts, off, 0), jnp.where(adopts, 0, off)
        lost = (self.second == 0) & (site.gradient != 0) & (site.x + step == site.x)
        off = jnp.where(lost, -math.log(_LOST), off)

        largest = jnp.max(jnp.abs(off))
        idle = first & (largest == 0)
        scales = jnp.where(idle, scales, scales * jnp.exp(-(typical + off) / 2))
        settled = (largest < math.log(_SETTLED)) | (self.probes == _PROBES * _MAX_ROUNDS)
        residual = site.gradient * scales
        residual = jnp.where(settled, residual / nonzero(safe_norm(residual)), 0)
        steps = jnp.where(settled, 0, self.steps)
        return scales, Sketch(residual, residual, earlier, self.probes, steps, self.gain, idle)

    def stepped(self, step: Array, change: Array, lift: Array) -> "Sketch":
        """One step of conjugate gradients, from a probe along their direction or against it."""
        residual, direction = self.first, self.second
        square, along = jnp.sum(residual * residual), jnp.sum(step * residual)
        share = along / nonzero(lift)
        residual = residual - share * change
        left = jnp.sum(residual * residual)
        return self._replace(
            first=residual,
            second=residual + left / nonzero(square) * direction,
            steps=jnp.where(left > _SOLVED, self.steps + 1, _STEPS),
            gain=self.gain + share * along,
        )

    def probed(self, site: Site) -> Array:
        return site.gradient != 0
