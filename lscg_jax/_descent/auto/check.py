"""A check of the curvature, one probe at a time: a sweep for few variables, a sketch for many."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.either import Either
from lscg_jax._descent.auto.plan import Plan
from lscg_jax._descent.auto.probe import Probe, Sample, read
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.sketch import Sketch
from lscg_jax._descent.auto.sweep import Sweep
from lscg_jax._descent.metric import ALWAYS_DENSE, MAX_DENSE
from lscg_jax._runtime.arrays import cond, select, when


class Check(NamedTuple):
    probe: Probe
    plan: Plan
    routine: Array  # only the metric's age has asked for it
    finite: Array  # every probe so far was
    coarse: Array  # some probe was
    lower: Array  # the last probe has found a lower point
    ended: Array

    @classmethod
    def blank(cls, x: Array) -> "Check":
        zero, count, no = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
        plan: Any = Sweep.blank(x) if x.size <= ALWAYS_DENSE else Sketch.blank(x)
        if ALWAYS_DENSE < x.size <= MAX_DENSE:
            plan = Either(no, Sweep.blank(x), plan)
        return cls(
            Probe(jnp.zeros_like(x), zero, zero, zero, count, count), plan, no, no, no, no, no
        )

    def advance(
        self, site: Site, metric: Any, sample: Sample, begins: Array, whole: Array
    ) -> tuple[Any, "Check"]:
        """Begin, with a sweep if `whole` and there is a choice, or else take in a probe."""
        reading, retry = read(site, self.probe, sample, self.plan.traits.mixed)
        again, lower = ~reading.done, ~begins & reading.lower
        if (turn := self.plan.turn(site, metric, self.probe, reading)) is not None:
            step, needed = turn
            retry, again = select(needed, self.probe.turned(step), retry), again | needed
        # A coarse probe counts even if it is turned: that may lead it off a curved valley's floor.
        coarse = ~begins & (self.coarse | (reading.done & reading.coarse))
        probe = select(lower, self.probe, retry)
        check = self._replace(probe=probe, coarse=coarse, lower=lower, ended=lower)

        def next_direction(now: tuple[Any, Check]) -> tuple[Any, Check]:
            metric, check = now
            metric, plan = cond(
                begins,
                lambda: check.plan.begin(site, metric, whole),
                lambda: check.plan.absorb(site, metric, reading, check.routine),
            )
            metric, plan, direction, more = plan.aim(site, metric)
            return metric, check._replace(
                probe=Probe.along(site, direction),
                plan=plan,
                finite=begins | (check.finite & reading.finite),
                ended=~more,
            )

        return when(begins | ~(again | lower), next_direction, (metric, check))

    def findings(self, site: Site) -> Curvature:
        traits, yes = self.plan.traits, jnp.array(True)
        return Curvature(
            weights=site.weights,
            free=site.free,
            probed=self.plan.probed(site),
            flatness=jnp.asarray(traits.flatness, site.x.dtype),
            coarse=self.coarse | self.plan.may_be_plateau(site),
            exists=yes,
            own=yes,
            trusted=self.finite & traits.sound & ~self.lower,
        )
