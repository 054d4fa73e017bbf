"""A check, one probe at a time: a sweep for few variables, a sketch for many, or both."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.check import probe as probes
from lscg_jax._descent.check import sketch as sketches
from lscg_jax._descent.check import sweep as sweeps
from lscg_jax._descent.check.probe import Probe, Site
from lscg_jax._descent.check.sketch import Sketch
from lscg_jax._descent.check.sweep import Sweep
from lscg_jax._descent.metric import ALWAYS_DENSE, MAX_DENSE
from lscg_jax._runtime.arrays import cond, select, when

_MAX_STRAIGHTENINGS = 6
_HARD = 100  # a sketch that finds this much more to gain than its units promise is not enough


class Check(NamedTuple):
    probe: Probe
    sweep: Sweep | None
    sketch: Sketch | None
    whole: Array  # whether the sweep is in use
    straightenings: Array
    finite: Array  # every probe so far was
    coarse: Array  # some probe was
    lower: Array  # the last probe found a lower point
    finished: Array

    @property
    def doubt(self) -> Array:
        """How much flatter than the metric the objectives are, at least."""
        one = jnp.ones_like(self.probe.length)
        if self.sketch is None:
            return one
        return jnp.where(self.whole, one, jnp.maximum(self.sketch.doubt, one))

    def probed(self, site: Site) -> Array:
        """The variables whose curvature was measured."""
        sloping = site.gradient != 0
        if self.sweep is None:
            return sloping
        return jnp.where(self.whole, self.sweep.stiffness > 0, sloping)


def blank_check(x: Array) -> Check:
    zero, count, no = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    return Check(
        Probe(jnp.zeros_like(x), zero, zero, zero, zero, count),
        Sweep.begin(jnp.zeros(x.size, bool), x) if x.size <= MAX_DENSE else None,
        Sketch.begin(x) if x.size > ALWAYS_DENSE else None,
        no,
        count,
        ~no,
        no,
        no,
        no,
    )


def advance(
    site: Site,
    metric: Any,
    check: Check,
    seen: tuple[Array, Array, Array],
    probed: Array,
    hard: Array,
) -> tuple[Any, Check]:
    """Take in the point, rises and rows `seen` if they come from a probe, and plan the next one.

    Otherwise begin. A solve that has proved `hard` gets a sweep if it can.
    """
    mixed = jnp.array(False) if check.sketch is None else check.sketch.mixed & ~check.whole
    probe = check.probe
    reading, following = probes.read(site, probe, *seen, mixed)
    again = ~reading.done
    if check.sweep is not None:
        direction, leaky = sweeps.straighten(metric, check.sweep, probe, reading)
        leaky &= check.whole & reading.clean
        hopeless = leaky & (check.straightenings >= _MAX_STRAIGHTENINGS)
        reading, leaky = reading._replace(coarse=reading.coarse | hopeless), leaky & ~hopeless
        straighter = probe._replace(direction=direction, too_long=probe.too_long + jnp.inf)
        following, again = select(leaky, straighter, following), again | leaky
        check = check._replace(straightenings=check.straightenings + leaky.astype(jnp.int32))
    lower = probed & reading.lower
    check = check._replace(probe=select(lower, probe, following), lower=lower, finished=lower)

    def next_direction(carry: tuple[Any, Check]) -> tuple[Any, Check]:
        metric, check = carry
        check = check._replace(
            finite=check.finite & reading.finite, coarse=check.coarse | reading.coarse
        )
        check = select(probed, check, blank_check(site.x))
        aims, start_sweep = [], ~probed
        if check.sketch is not None:
            sketch = check.sketch
            scales, sketch = cond(
                probed & ~check.whole,
                lambda: sketches.absorb(site, metric.scales, sketch, probe, reading),
                lambda: (metric.scales, sketch),
            )
            metric, check = metric._replace(scales=scales), check._replace(sketch=sketch)
            aims.append(sketches.aim(site, metric, sketch))
            falls_short = ~check.whole & ~aims[0][2] & (sketch.doubt > _HARD)
            start_sweep = jnp.where(probed, falls_short, hard)
        if check.sweep is not None:
            metric, sweep = when(
                check.whole, lambda c: sweeps.absorb(*c, probe, reading), (metric, check.sweep)
            )
            metric = when(start_sweep, lambda metric: metric.couple(site.free), metric)
            sweep = select(start_sweep, Sweep.begin(metric.coupled, site.x), sweep)
            whole = check.whole | start_sweep
            sweep, *aim = sweeps.aim(site, metric, sweep)
            scales = jnp.where(whole & ~aim[2], sweeps.new_scales(metric, sweep), metric.scales)
            metric, check = metric._replace(scales=scales), check._replace(sweep=sweep, whole=whole)
            aims.append((aim[0], aim[1], aim[2]))
        direction, floor, more = select(check.whole, aims[-1], aims[0])
        return metric, check._replace(
            probe=Probe.along(site, direction, floor),
            straightenings=jnp.zeros_like(check.straightenings),
            finished=~more,
        )

    return when(~probed | (~again & ~lower), next_direction, (metric, check))
