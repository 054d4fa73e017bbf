"""For a middling number of variables: truncated CG, until a sweep is worth its cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.plan import Traits
from lscg_jax._descent.auto.product import Product, Reading
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.sweep import Sweep
from lscg_jax._descent.auto.truncated_cg import TruncatedCG
from lscg_jax._descent.preconditioner import Dense
from lscg_jax._runtime.arrays import cond

# A run of truncated CG that finds this much more to gain than its scale factors promise may miss
# more.
_TOO_FLAT = 100


def wants_sweep(preconditioner: Any, last: Curvature, n_jac: Array) -> Array:
    """A sweep costs n Jacobians, so it waits until the solve has spent as many."""
    if not isinstance(preconditioner, Dense):
        return jnp.array(False)
    return (
        jnp.any(preconditioner.coupled)
        | (n_jac >= len(preconditioner.scales))
        | (last.flatness > _TOO_FLAT)
    )


class Either(NamedTuple):
    whole: Array
    sweep: Sweep
    truncated_cg: TruncatedCG

    @property
    def traits(self) -> Traits:
        flatness = self.truncated_cg.traits.flatness
        sound = jnp.where(
            self.whole, self.sweep.sound, self.truncated_cg.traits.sound & (flatness <= _TOO_FLAT)
        )
        return Traits(
            self.whole,
            self.truncated_cg.mixed & ~self.whole,
            self.truncated_cg.idle,
            sound,
            flatness,
        )

    def begin(self, site: Site, preconditioner: Dense, whole: Array) -> tuple[Dense, "Either"]:
        blank = Either(whole, self.sweep, self.truncated_cg.begin(site, preconditioner, whole)[1])
        return blank._chosen(lambda plan: plan.begin(site, preconditioner, whole))

    def next_direction(self, site: Site, preconditioner: Dense) -> Any:
        return self._chosen(lambda plan: plan.next_direction(site, preconditioner))

    def turn(
        self, site: Site, preconditioner: Dense, product: Product, reading: Reading
    ) -> tuple[Array, Array]:
        step, needed = self.sweep.turn(site, preconditioner, product, reading)
        return step, needed & self.whole

    def absorb(self, site: Site, preconditioner: Dense, reading: Reading, routine: Array) -> Any:
        return self._chosen(lambda plan: plan.absorb(site, preconditioner, reading, routine))

    def may_hide_a_descent(self, site: Site) -> Array:
        return self.whole & self.sweep.may_hide_a_descent(site)

    def measured(self, site: Site) -> Array:
        return jnp.where(self.whole, self.sweep.measured(site), self.truncated_cg.measured(site))

    def _chosen(self, act: Callable[[Any], Any]) -> Any:
        def by(name: str) -> Any:
            preconditioner, plan, *rest = act(getattr(self, name))
            return preconditioner, self._replace(**{name: plan}), *rest

        return cond(self.whole, lambda: by("sweep"), lambda: by("truncated_cg"))
