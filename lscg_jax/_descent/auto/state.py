"""The state that "auto" keeps for itself, and how a second-order test changes it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.either import wants_sweep
from lscg_jax._descent.auto.optimality import Optimality
from lscg_jax._descent.auto.product import Sample
from lscg_jax._descent.auto.scaling import headroom
from lscg_jax._descent.auto.schedule import Schedule
from lscg_jax._descent.auto.second_order import SecondOrderTest
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.states import ESCAPE, PRODUCT, RESTART, SEARCH, State
from lscg_jax._runtime.arrays import as_precise, first_code, nonzero, peak, when

_MAX_STRETCH = 1e6  # its square, times a gradient's, stays within float32
# In float32, one of many tests on a plateau may look sound by chance. So after this many coarse
# ones in a row, it takes as many sound ones to confirm a success.
_MOST_DOUBTS = 2


class AutoState(NamedTuple):
    typical: Array  # the size of each variable
    optimality: Optimality  # of the iterate
    curvature: Curvature
    holds: Array  # that is trusted, and holds for the iterate
    schedule: Schedule
    second_order: SecondOrderTest
    doubts: Array  # coarse tests that no later one has made up for
    trend: Any = None  # on a front


def with_own(state: State, **parts: Any) -> State:
    return state._replace(policy=state.policy._replace(**parts))


def after_product(state: State, site: Site, sample: Sample, max_iter: Array) -> State:
    """Begin a test, or take in its product. After it, restart in the new preconditioner."""
    own, n_iter = state.policy, state.counts.n_iter
    whole = wants_sweep(state.preconditioner, own.curvature, state.counts.n_jac)
    preconditioner, second_order = own.second_order.advance(
        site, state.preconditioner, sample, state.phase != PRODUCT, whole
    )
    traits = second_order.plan.traits
    has_measured = second_order.ended & jnp.logical_not(traits.idle)
    phase = first_code(
        (second_order.lower & (n_iter < max_iter), ESCAPE),
        (has_measured, RESTART),
        (second_order.ended, SEARCH),
        otherwise=PRODUCT,
    )
    state = with_own(
        state._replace(phase=phase, preconditioner=preconditioner),
        second_order=second_order,
        # A solve that has come to a test is not near the neighbour whose curvature it has.
        curvature=own.curvature._replace(trusted=own.curvature.trusted & own.curvature.own),
        schedule=own.schedule.after_test(n_iter, site.x.size, traits.whole),
    )
    return when(has_measured, lambda state: _adopted(state, site), state)


def _adopted(state: State, site: Site) -> State:
    """Only the ratio of the preconditioner to the objectives' scale matters. So that each stays in
    range, the preconditioner is stretched until x is of size one in it."""
    curvature = state.policy.second_order.findings(site)
    most = as_precise(site.x, 0, _MOST_DOUBTS)
    doubts = jnp.clip(state.policy.doubts + jnp.where(curvature.coarse, 1, -1), 0, most)
    curvature = curvature._replace(coarse=curvature.coarse | (doubts > 0))
    stretch = peak(
        jnp.where(curvature.measured, site.sizes.variables / state.preconditioner.scales, 0)
    )
    stretch = jnp.clip(nonzero(stretch), 1 / _MAX_STRETCH, _MAX_STRETCH)
    stretch = jnp.minimum(stretch, jnp.sqrt(jnp.min(headroom(state.iterate.scale))))
    curvature = curvature._replace(weights=curvature.weights / stretch**2)
    iterate = state.iterate._replace(scale=state.iterate.scale * stretch**2)
    preconditioner = state.preconditioner.stretched(stretch)
    return with_own(
        state._replace(iterate=iterate, preconditioner=preconditioner),
        curvature=curvature,
        doubts=doubts,
    )
