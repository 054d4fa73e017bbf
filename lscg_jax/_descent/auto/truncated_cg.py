"""Curvature in a few vectors: a scale factor for each variable, then some conjugate gradient steps.

The scale factors come from differences that move all variables at once, with scattered signs.
Dividing by how much each entry of the gradient changes equilibrates the Hessian (Bradley and
Murray, arXiv 1110.2805). Conjugate gradients on the Newton equation then show how much more there
is to gain than those scale factors suggest.

Conjugate gradients reach the flattest directions last, and those may hold nearly all the gain. So
they confirm a success only once they have converged: either their residual has all but vanished, or
it is a slope that could gain next to nothing over the whole size of x, even with no curvature.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.plan import Traits
from lscg_jax._descent.auto.product import Product, Reading
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.preconditioner import MAX_DENSE
from lscg_jax._runtime.arrays import as_precise, cond, nonzero, safe_norm, scattered

_PRODUCTS = 4  # in a round; they leave an error of a third in the logarithm of a row's norm
_MAX_ROUNDS = 8  # each takes at least the square root of the rows' spread
_SIGNAL = 4  # times the variance of that error: a spread of the rows that is worth adopting
_OUTLIER = 30  # a factor by which the error alone puts few rows in a million off
# Scale factors that fit a passing curvature soon do harm, as on a soap film. So a routine test
# counts only a share of the rows' deviations, unless they differ from the last one's by little.
_PASSING, _PERSISTENT = 0.25, 0.1
_EVEN = 1e-2  # a variance of the logarithms that costs conjugate gradients next to nothing
_SETTLED = 100  # the spread of the rows below which one more round gains little
_LOST = 1e8  # by which a row counts as too small, if its variable did not even move
_STEPS = 10  # of conjugate gradients, at least
_STEPS_EACH, _MOST_STEPS = 4, 2000  # for each variable, as round-off delays them, and in all
_SOLVED = 1e-10  # the squared residual, from one


class TruncatedCG(NamedTuple):
    first: Array  # the sum of a round's estimates of Hⱼⱼ·scalesⱼ², and then the residual
    second: Array  # the sum of their squares, and then the conjugate direction
    earlier: Array  # the logarithms of the rows' deviations, as far as the last round left them
    products: Array  # for the scale factors
    steps: Array  # of conjugate gradients; −1 until they begin
    gain: Array  # that they have found, over the one that the preconditioner promised
    unresolved: Array  # in that unit, what their residual may gain; zero once they have converged
    idle: Array  # a routine test has found nothing to change

    @classmethod
    def blank(cls, x: Array) -> "TruncatedCG":
        zeros, count = jnp.zeros_like(x), jnp.zeros((), jnp.int32)
        return cls(zeros, zeros, zeros, count, count - 1, zeros[0], zeros[0], jnp.array(False))

    @property
    def mixed(self) -> Array:
        return self.steps < 0

    @property
    def traits(self) -> Traits:
        flatness = jnp.maximum(self.gain + self.unresolved, 1)
        return Traits(False, self.mixed, self.idle, self.unresolved == 0, flatness)

    def begin(self, site: Site, preconditioner: Any, whole: Array) -> tuple[Any, "TruncatedCG"]:
        return preconditioner, TruncatedCG.blank(site.x)._replace(earlier=self.earlier)

    def next_direction(
        self, site: Site, preconditioner: Any
    ) -> tuple[Any, "TruncatedCG", Array, Array]:
        u = cond(self.mixed, lambda: scattered(site.x, self.products), lambda: self.second)
        u = jnp.where(site.free, u, 0)
        length = safe_norm(u)
        more = (length > 0) & jnp.any(site.gradient != 0) & ~self.idle
        return preconditioner, self, u * preconditioner.scales / nonzero(length), more

    def turn(self, site: Site, preconditioner: Any, product: Product, reading: Reading) -> None:
        return None

    def absorb(
        self, site: Site, preconditioner: Any, reading: Reading, routine: Array
    ) -> tuple[Any, "TruncatedCG"]:
        scales = preconditioner.scales
        step, change = reading.step / scales, reading.change * scales

        def sampled() -> tuple[Array, TruncatedCG]:
            estimate = change / nonzero(step)
            truncated_cg = self._replace(
                first=self.first + estimate,
                second=self.second + estimate**2,
                products=self.products + 1,
            )
            return cond(
                truncated_cg.products % _PRODUCTS == 0,
                lambda: truncated_cg.equilibrated(site, scales, reading.step, routine),
                lambda: (scales, truncated_cg),
            )

        scales, truncated_cg = cond(
            self.mixed,
            sampled,
            lambda: (scales, self.stepped(site, scales, step, change, reading.lift)),
        )
        return preconditioner._replace(scales=scales), truncated_cg

    def equilibrated(
        self, site: Site, scales: Array, step: Array, routine: Array
    ) -> tuple[Array, "TruncatedCG"]:
        """The scale factors after a round. Scale factors that differ by mere chance would scatter
        the Hessian's eigenvalues, and conjugate gradients live on their clusters."""
        seen = (self.second > 0) & (self.second < jnp.inf)

        def mean(entries: Array) -> Array:
            return jnp.sum(jnp.where(seen, entries, 0)) / nonzero(
                jnp.sum(seen.astype(scales.dtype))
            )

        logs = jnp.log(self.second / _PRODUCTS) / 2
        typical = mean(logs)
        off = jnp.where(seen, logs - typical, 0)
        # The estimates of a diagonal Hessian agree, and have no error.
        variance = mean(1 - self.first**2 / (_PRODUCTS * self.second)) / (2 * (_PRODUCTS - 1))
        first = routine & (self.products == _PRODUCTS)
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
        settled = (largest < math.log(_SETTLED)) | (self.products == _PRODUCTS * _MAX_ROUNDS)
        settled |= site.spent
        residual = site.gradient * scales
        residual = jnp.where(settled, residual / nonzero(safe_norm(residual)), 0)
        steps = jnp.where(settled, 0, self.steps)
        found = self.gain, self.unresolved
        return scales, TruncatedCG(residual, residual, earlier, self.products, steps, *found, idle)

    def stepped(
        self, site: Site, scales: Array, step: Array, change: Array, lift: Array
    ) -> "TruncatedCG":
        """One step of conjugate gradients, from a difference along their direction or against it.
        After the last, the direction is zero."""
        residual, direction, steps, n = self.first, self.second, self.steps + 1, step.size
        square, along = jnp.sum(residual * residual), jnp.sum(step * residual)
        share = along / nonzero(lift)
        residual, gain = residual - share * change, self.gain + share * along
        left = jnp.sum(residual * residual)

        slope = safe_norm(site.gradient * scales)  # which the residual was divided by
        linear = jnp.sum(jnp.abs(residual) * site.sizes.variables / scales)
        harmless = slope * linear <= site.tolerances.gtol * site.value + site.negligible
        converged = harmless | (left <= _SOLVED)
        # With fewer variables, a sweep of the whole Hessian is the cheaper way to go on.
        most = min(_STEPS_EACH * n, _MOST_STEPS) if n > MAX_DENSE else _STEPS
        refuted = gain * slope * slope / 2 > site.spanned
        if as_precise(step, False, True):
            converged &= ~refuted
        settled = converged | refuted | (2 * slope * linear < site.enough)
        ends = ~(left > _SOLVED) | ((steps >= _STEPS) & settled) | (steps >= most) | site.spent
        return self._replace(
            first=residual,
            second=jnp.where(ends, 0, residual + left / nonzero(square) * direction),
            steps=steps,
            gain=gain,
            unresolved=jnp.where(converged, 0, jnp.where(refuted, gain, 2 * linear / slope)),
        )

    def may_hide_a_descent(self, site: Site) -> bool:
        return False

    def measured(self, site: Site) -> Array:
        return site.gradient != 0
