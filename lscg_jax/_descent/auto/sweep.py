"""The whole Hessian, from a difference along each axis of the preconditioner.

After each difference, the axes still to come are made conjugate to it (Hestenes' conjugate
Gram-Schmidt). So a flat direction is measured by itself, once the stiff ones are out of it, and not
found as a small difference of large entries.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.plan import Traits
from lscg_jax._descent.auto.product import Product, Reading
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.preconditioner import Dense
from lscg_jax._runtime.arrays import as_precise, column_peaks, dot, eps, nonzero, peak

_LEAK = 0.75  # of the lift: with this much from earlier axes, less than half the step is new
_VALLEY = 0.05  # of the lift. A step off a curved valley's floor has up to half from earlier axes
_MAX_TURNS = 4  # each gains the digits of one difference
_COUPLING = 0.1  # of the value: a cross term that is worth a look
_ASIDE = 0.7  # of the difference's length, and not all of it, which might meet another symmetry


class Sweep(NamedTuple):
    pending: Array  # the axes still to measure
    current: Array  # a mask of the one in hand
    signs: Array  # of the curvature along those where it was measured, and else zero
    stiffness: Array  # √Hⱼⱼ, so far
    leaked: Array  # the share of each axis that later ones have held
    sound: Array  # no axis has stayed nearly in the span of the others, and so hidden a direction
    flat: Array | bool = False  # along some axis or curved valley, no curvature has shown
    misfits: Array | bool = False  # along some axis, the objective has not been quadratic

    @property
    def traits(self) -> Traits:
        return Traits(whole=True, sound=self.sound)

    @classmethod
    def blank(cls, x: Array) -> "Sweep":
        none = jnp.zeros(x.size, bool)
        zeros, no = jnp.zeros_like(x), jnp.array(False)
        return cls(none, none, zeros, zeros, zeros, ~no, no, no)

    def begin(self, site: Site, preconditioner: Dense, whole: Array) -> tuple[Dense, "Sweep"]:
        preconditioner = preconditioner.couple(site.free)
        return preconditioner, Sweep.blank(site.x)._replace(pending=preconditioner.coupled)

    def next_direction(
        self, site: Site, preconditioner: Dense
    ) -> tuple[Dense, "Sweep", Array, Array]:
        """The steepest axis, and whether any is left. One without slope is passed over if it moves
        an objective that has no weight. After the last, the diagonal gives the variables' scale
        factors."""
        slopes, wanted = jnp.abs(dot(preconditioner.axes, site.gradient)), self.pending
        if len(site.weights) > 1:
            wanted &= (slopes > 0) | (column_peaks(site.rows) == 0)
        k, more = jnp.argmax(jnp.where(wanted, slopes, -1)), jnp.any(wanted)
        current = jnp.arange(len(slopes), dtype=k.dtype) == k
        usable = ~more & (self.stiffness > 0) & (self.stiffness < jnp.inf)
        preconditioner = preconditioner._replace(
            scales=jnp.where(usable, 1 / self.stiffness, preconditioner.scales)
        )
        sweep = self._replace(pending=self.pending & ~current, current=current)
        return preconditioner, sweep, preconditioner.axes[k], more

    def turn(
        self, site: Site, preconditioner: Dense, product: Product, reading: Reading
    ) -> tuple[Array, Array]:
        # Reorthogonalization: what round-off has left of earlier axes may hide a very flat one.
        leak, leaks = self._leak(preconditioner, reading)
        # At a saddle such as that of a·b, no variable has a curvature by itself.
        sizes = site.sizes.variables
        pull = reading.change * sizes
        crossed = reading.flat & reading.full & (peak(pull) > _COUPLING * site.value)
        aside = jnp.where(
            crossed, _ASIDE * sizes * pull / peak(pull), dot(leak, preconditioner.axes)
        )
        needed = (reading.done & leaks & (product.turns < _MAX_TURNS)) | (
            crossed & (product.turns == 0)
        )
        return reading.step - aside, needed

    def _leak(self, preconditioner: Dense, reading: Reading) -> tuple[Array, Array]:
        """The step's parts along the earlier axes, and whether they are most of it."""
        leak = reading.sign * self.signs * dot(preconditioner.axes, reading.change)
        return leak, ~reading.flat & (jnp.sum(leak * leak) > _LEAK * reading.lift)

    def absorb(
        self, site: Site, preconditioner: Dense, reading: Reading, routine: Array
    ) -> tuple[Dense, "Sweep"]:
        """Scale the axis in hand to a curvature of one, and take it out of those to come."""
        root = nonzero(jnp.sqrt(reading.lift))
        axis, image = reading.step / root, jnp.where(reading.flat, 0, reading.change / root)
        parts = jnp.where(self.pending, dot(preconditioner.axes, image), 0)
        scaled = self.current & (reading.lift > 0)
        axes = jnp.where(scaled[:, None], axis, preconditioner.axes - parts[:, None] * axis[None])
        signs = jnp.where(self.current & ~reading.flat, reading.sign, self.signs)
        leak, leaks = self._leak(preconditioner, reading)
        valley = reading.misfits & (jnp.sum(leak * leak) > _VALLEY * reading.lift)
        leaked = self.leaked + jnp.where(reading.flat | reading.full, 0, (leak / root) ** 2)
        # Axes that depend on each other understate the gain. The tolerance of float64 has ten
        # digits to spare for that, and a curved valley would often fail the test.
        independent = as_precise(root, jnp.array(True), peak(leaked) <= _LEAK)
        return preconditioner._replace(axes=axes), self._replace(
            leaked=leaked,
            sound=self.sound & (~leaks | _hides_nothing(site, reading)) & independent,
            signs=signs,
            stiffness=jnp.hypot(self.stiffness, image),
            flat=self.flat | reading.flat | valley,
            misfits=self.misfits | reading.misfits,
        )

    def may_hide_a_descent(self, site: Site) -> Array:
        """Whether a flat direction may lead somewhere lower, by a slope that float32 cannot show.

        A few among directions that are all quadratic are taken for redundant variables. With
        m objectives flat directions are the rule, and the sign is a saddle instead: at a minimum,
        the weighted sum has negative curvature only along the m − 1 directions of the front.
        """
        if as_precise(site.x, True, False):
            return jnp.array(False)
        if len(site.weights) > 1:
            return jnp.count_nonzero(self.signs < 0) >= len(site.weights)
        blind = (jnp.all(self.signs == 0) & jnp.all(site.free)) | (eps(site.x) * site.value == 0)
        curved, sloped = jnp.count_nonzero(self.signs), site.free & (site.gradient != 0)
        return self.flat & (self.misfits | blind | (2 * curved < jnp.count_nonzero(sloped)))

    def measured(self, site: Site) -> Array:
        return self.stiffness > 0


def _hides_nothing(site: Site, reading: Reading) -> Array:
    """Whether an axis has no gain to offer within the size of x. It has none if it is flat all that
    way. In float64 it is enough that its slope would gain next to nothing there, as along the
    minimizers of a model with a redundant parameter."""
    if as_precise(site.x, False, True):
        return reading.full
    slope, extent = jnp.sum(site.gradient * reading.step), peak(reading.step / site.sizes.variables)
    return reading.full | (jnp.abs(slope) < extent * site.tolerances.span * site.negligible)
