"""A check, one probe at a time: a sweep for few variables, a sketch for many, or both."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.check import probe as probes
from lscg_jax._descent.check import sketch as sketches
from lscg_jax._descent.check import sweep as sweeps
from lscg_jax._descent.check.probe import Probe, Reading, Site
from lscg_jax._descent.check.sketch import Sketch
from lscg_jax._descent.check.sweep import Sweep
from lscg_jax._descent.metric import ALWAYS_DENSE, MAX_DENSE
from lscg_jax._runtime.arrays import cond, select, when

_HARD = 100  # a sketch that finds this much more to gain than its units promise is not enough


class Check(NamedTuple):
    probe: Probe
    sweep: Sweep | None
    sketch: Sketch | None
    whole: Array  # whether the sweep is in use
    turns: Array  # of the probe in hand
    finite: Array  # every probe so far was
    coarse: Array  # some probe was
    concave: Array  # some probe found an objective so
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
        step, turns = sweeps.better_step(site, metric, check.sweep, reading, check.turns)
        turns &= check.whole
        following, again = select(turns, probe.turned(step), following), again | turns
        check = check._replace(turns=check.turns + turns.astype(jnp.int32))
    lower = probed & reading.lower
    check = check._replace(probe=select(lower, probe, following), lower=lower, finished=lower)

    def go_on(carry: tuple[Any, Check]) -> tuple[Any, Check]:
        metric, check = carry
        if check.sweep is not None:
            # Axes that are conjugate under an indefinite Hessian may be nearly parallel, and each
            # sweep that began from them would make that worse.
            metric = metric._replace(coupled=metric.coupled & (probed | ~check.concave))
        so_far = check._replace(
            finite=check.finite & reading.finite,
            coarse=check.coarse | reading.coarse,
            concave=check.concave | reading.concave,
        )
        check = select(probed, so_far, blank_check(site.x))
        return _next_direction(site, metric, check, probe.length, reading, probed, hard)

    return when(~probed | (~again & ~lower), go_on, (metric, check))


def _next_direction(
    site: Site,
    metric: Any,
    check: Check,
    length: Array,
    reading: Reading,
    probed: Array,
    hard: Array,
) -> tuple[Any, Check]:
    aims, sweep_begins = [], ~probed
    if (sketch := check.sketch) is not None:
        scales, sketch = cond(
            probed & ~check.whole,
            lambda: sketches.absorb(site, metric.scales, sketch, length, reading),
            lambda: (metric.scales, sketch),
        )
        metric, check = metric._replace(scales=scales), check._replace(sketch=sketch)
        aims.append(sketches.aim(site, metric, sketch))
        falls_short = ~check.whole & ~aims[0].exists & (sketch.doubt > _HARD)
        sweep_begins = jnp.where(probed, falls_short, hard)
    if (sweep := check.sweep) is not None:
        metric, sweep = when(check.whole, lambda c: sweeps.absorb(*c, reading), (metric, sweep))
        metric = when(sweep_begins, lambda metric: metric.couple(site.free), metric)
        sweep = select(sweep_begins, Sweep.begin(metric.coupled, site.x), sweep)
        whole = check.whole | sweep_begins
        sweep, aim = sweeps.aim(site, metric, sweep)
        scales = jnp.where(whole & ~aim.exists, sweeps.new_scales(metric, sweep), metric.scales)
        metric, check = metric._replace(scales=scales), check._replace(sweep=sweep, whole=whole)
        aims.append(aim)
    aim = select(check.whole, aims[-1], aims[0])
    probe = Probe.along(site, aim.direction, aim.floor)
    return metric, check._replace(probe=probe, turns=0 * check.turns, finished=~aim.exists)
