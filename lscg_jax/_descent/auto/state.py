"""The state that "auto" keeps for itself, and how a check changes it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.check import Check
from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.either import wants_sweep
from lscg_jax._descent.auto.optimality import Optimality
from lscg_jax._descent.auto.probe import Sample
from lscg_jax._descent.auto.scaling import headroom
from lscg_jax._descent.auto.schedule import Schedule
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.states import ESCAPE, PROBE, RESTART, SEARCH, State
from lscg_jax._runtime.arrays import as_precise, first_code, nonzero, peak, when

_MAX_STRETCH = 1e6  # its square, times a gradient's, stays within float32
# In float32, one of many checks on a plateau may look sound by chance. So after this many coarse
# ones in a row, it takes as many sound ones to confirm a success.
_MOST_DOUBTS = 2


class AutoState(NamedTuple):
    typical: Array  # the size of each variable
    optimality: Optimality  # of the iterate
    curvature: Curvature
    holds: Array  # that is trusted, and holds for the iterate
    schedule: Schedule
    check: Check
    doubts: Array  # coarse checks that no later one has made up for
    trend: Any = None  # on a front


def with_own(state: State, **parts: Any) -> State:
    return state._replace(policy=state.policy._replace(**parts))


def after_probe(state: State, site: Site, sample: Sample, max_iter: Array) -> State:
    """Begin a check, or take in its probe. Once it is over, restart in the new metric."""
    own, n_iter = state.policy, state.counts.n_iter
    whole = wants_sweep(state.metric, own.curvature, state.counts.n_jac)
    metric, check = own.check.advance(site, state.metric, sample, state.phase != PROBE, whole)
    traits = check.plan.traits
    measured = check.ended & jnp.logical_not(traits.idle)
    phase = first_code(
        (check.lower & (n_iter < max_iter), ESCAPE),
        (measured, RESTART),
        (check.ended, SEARCH),
        otherwise=PROBE,
    )
    state = with_own(
        state._replace(phase=phase, metric=metric),
        check=check,
        # A solve that has come to a check is not near the neighbour whose curvature it has.
        curvature=own.curvature._replace(trusted=own.curvature.trusted & own.curvature.own),
        schedule=own.schedule.after_check(n_iter, site.x.size, traits.whole),
    )
    return when(measured, lambda state: _adopted(state, site), state)


def _adopted(state: State, site: Site) -> State:
    """Only the ratio of the metric to the objectives' scale matters. So that each stays in range,
    the metric is stretched until x is of size one in it."""
    curvature = state.policy.check.findings(site)
    most = as_precise(site.x, 0, _MOST_DOUBTS)
    doubts = jnp.clip(state.policy.doubts + jnp.where(curvature.coarse, 1, -1), 0, most)
    curvature = curvature._replace(coarse=curvature.coarse | (doubts > 0))
    stretch = peak(jnp.where(curvature.probed, site.sizes.variables / state.metric.scales, 0))
    stretch = jnp.clip(nonzero(stretch), 1 / _MAX_STRETCH, _MAX_STRETCH)
    stretch = jnp.minimum(stretch, jnp.sqrt(jnp.min(headroom(state.iterate.scale))))
    curvature = curvature._replace(weights=curvature.weights / stretch**2)
    iterate = state.iterate._replace(scale=state.iterate.scale * stretch**2)
    metric = state.metric.stretched(stretch)
    return with_own(
        state._replace(iterate=iterate, metric=metric), curvature=curvature, doubts=doubts
    )
