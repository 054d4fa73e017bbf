"""For a middling number of variables: a sketch, until a sweep is worth its cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.plan import Traits
from lscg_jax._descent.auto.probe import Probe, Reading
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.sketch import Sketch
from lscg_jax._descent.auto.sweep import Sweep
from lscg_jax._descent.metric import Dense
from lscg_jax._runtime.arrays import cond

_TOO_FLAT = 100  # a sketch that finds this much more to gain than its units promise may miss more


def wants_sweep(metric: Any, last: Curvature, n_jac: Array) -> Array:
    """A sweep costs n Jacobians, so it waits until the solve has spent as many."""
    if not isinstance(metric, Dense):
        return jnp.array(False)
    return jnp.any(metric.coupled) | (n_jac >= len(metric.scales)) | (last.flatness > _TOO_FLAT)


class Either(NamedTuple):
    whole: Array
    sweep: Sweep
    sketch: Sketch

    @property
    def traits(self) -> Traits:
        flatness = self.sketch.traits.flatness
        sound = jnp.where(
            self.whole, self.sweep.sound, self.sketch.traits.sound & (flatness <= _TOO_FLAT)
        )
        return Traits(
            self.whole, self.sketch.mixed & ~self.whole, self.sketch.idle, sound, flatness
        )

    def begin(self, site: Site, metric: Dense, whole: Array) -> tuple[Dense, "Either"]:
        blank = Either(whole, self.sweep, self.sketch.begin(site, metric, whole)[1])
        return blank._chosen(lambda plan: plan.begin(site, metric, whole))

    def aim(self, site: Site, metric: Dense) -> Any:
        return self._chosen(lambda plan: plan.aim(site, metric))

    def turn(
        self, site: Site, metric: Dense, probe: Probe, reading: Reading
    ) -> tuple[Array, Array]:
        step, needed = self.sweep.turn(site, metric, probe, reading)
        return step, needed & self.whole

    def absorb(self, site: Site, metric: Dense, reading: Reading, routine: Array) -> Any:
        return self._chosen(lambda plan: plan.absorb(site, metric, reading, routine))

    def may_be_plateau(self, site: Site) -> Array:
        return self.whole & self.sweep.may_be_plateau(site)

    def probed(self, site: Site) -> Array:
        return jnp.where(self.whole, self.sweep.probed(site), self.sketch.probed(site))

    def _chosen(self, act: Callable[[Any], Any]) -> Any:
        def by(name: str) -> Any:
            metric, plan, *rest = act(getattr(self, name))
            return metric, self._replace(**{name: plan}), *rest

        return cond(self.whole, lambda: by("sweep"), lambda: by("sketch"))
