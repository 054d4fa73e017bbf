"""The second-order test, one finite-difference Hessian product at a time.

A sweep measures the whole Hessian of few variables. For many, diagonal scaling and truncated
conjugate gradients take its place.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.either import Either
from lscg_jax._descent.auto.plan import Plan
from lscg_jax._descent.auto.product import Product, Sample, read
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.sweep import Sweep
from lscg_jax._descent.auto.truncated_cg import TruncatedCG
from lscg_jax._descent.preconditioner import ALWAYS_DENSE, MAX_DENSE
from lscg_jax._runtime.arrays import cond, select, when


class SecondOrderTest(NamedTuple):
    product: Product
    plan: Plan
    routine: Array  # only the preconditioner's age has asked for it
    finite: Array  # every difference so far was
    coarse: Array  # some difference was
    lower: Array  # the last difference has found a lower point
    ended: Array

    @classmethod
    def blank(cls, x: Array) -> "SecondOrderTest":
        zero, count, no = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
        plan: Any = Sweep.blank(x) if x.size <= ALWAYS_DENSE else TruncatedCG.blank(x)
        if ALWAYS_DENSE < x.size <= MAX_DENSE:
            plan = Either(no, Sweep.blank(x), plan)
        return cls(
            Product(jnp.zeros_like(x), zero, zero, zero, count, count), plan, no, no, no, no, no
        )

    def advance(
        self, site: Site, preconditioner: Any, sample: Sample, begins: Array, whole: Array
    ) -> tuple[Any, "SecondOrderTest"]:
        """Begin, with a sweep if `whole` and there is a choice, or else take in a difference."""
        reading, retry = read(site, self.product, sample, self.plan.traits.mixed)
        again, lower = ~reading.done, ~begins & reading.lower
        if (turn := self.plan.turn(site, preconditioner, self.product, reading)) is not None:
            step, needed = turn
            retry, again = select(needed, self.product.turned(step), retry), again | needed
        # A coarse difference counts even if it is turned: that may lead it off a curved valley's
        # floor.
        coarse = ~begins & (self.coarse | (reading.done & reading.coarse))
        product = select(lower, self.product, retry)
        second_order = self._replace(product=product, coarse=coarse, lower=lower, ended=lower)

        def go_on(now: tuple[Any, SecondOrderTest]) -> tuple[Any, SecondOrderTest]:
            preconditioner, second_order = now
            preconditioner, plan = cond(
                begins,
                lambda: second_order.plan.begin(site, preconditioner, whole),
                lambda: second_order.plan.absorb(
                    site, preconditioner, reading, second_order.routine
                ),
            )
            preconditioner, plan, direction, more = plan.next_direction(site, preconditioner)
            return preconditioner, second_order._replace(
                product=Product.along(site, direction),
                plan=plan,
                finite=begins | (second_order.finite & reading.finite),
                ended=~more,
            )

        return when(begins | ~(again | lower), go_on, (preconditioner, second_order))

    def findings(self, site: Site) -> Curvature:
        traits, yes = self.plan.traits, jnp.array(True)
        return Curvature(
            weights=site.weights,
            free=site.free,
            measured=self.plan.measured(site),
            flatness=jnp.asarray(traits.flatness, site.x.dtype),
            coarse=self.coarse | self.plan.may_hide_a_descent(site),
            exists=yes,
            own=yes,
            trusted=self.finite & traits.sound & ~self.lower,
        )
