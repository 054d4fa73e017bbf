"""The policy behind "auto".

A small θ is only a claim. It becomes a success at an iterate for which a second-order test holds. A
test also runs when the descent is stuck or slow, since the preconditioner that it leaves is the
cure.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto import optimality, scaling
from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.optimality import MARGIN, Optimality, Sizes, Tolerances
from lscg_jax._descent.auto.product import Sample
from lscg_jax._descent.auto.schedule import Schedule
from lscg_jax._descent.auto.second_order import SecondOrderTest
from lscg_jax._descent.auto.site import Site, site_at
from lscg_jax._descent.auto.state import AutoState, after_product, with_own
from lscg_jax._descent.line_search import InterpolatingWolfe, Line, LineSearch, Wolfe
from lscg_jax._descent.points import Move
from lscg_jax._descent.policy import Policy, Secant, Verdict
from lscg_jax._descent.preconditioner import Preconditioner, first_preconditioner
from lscg_jax._descent.states import (
    PRODUCT,
    RENEW,
    RESTART,
    SEARCH,
    START,
    TEST,
    Evaluation,
    State,
)
from lscg_jax._descent.status import is_running
from lscg_jax._runtime.arrays import (
    absolute_dot,
    column_peaks,
    eps,
    first_code,
    peak,
    safe_norm,
    when,
)

# Stalls since a value last fell. The first asks for a test, and the second is in its
# preconditioner: so round-off is the cause. A few more give that a chance to pass.
_STUCK, _MAX_STALLS = 2, 6
_NEARLY = 10  # times the gain that is negligible or within the noise


class Auto(Policy):
    @property
    def tolerances(self) -> Tolerances:
        return Tolerances.of(self.task.eps)

    @property
    def tolerance(self) -> Array | float:
        return self.tolerances.theta if self.task.tol is None else self.task.tol

    @property
    def span(self) -> Array | float:
        """The differences need not span a gain that the user's `tol` allows."""
        span, tol = self.tolerances.span, self.task.tol
        return span if tol is None else jnp.maximum(span, tol / self.tolerances.theta)

    @functools.cached_property
    def search(self) -> LineSearch:
        given = self.task.method.search
        return InterpolatingWolfe(**dataclasses.asdict(given)) if type(given) is Wolfe else given

    def begin(self, x: Array) -> tuple[Preconditioner, Array, AutoState]:
        objective, zero, no = self.task.objective, jnp.zeros((), x.dtype), jnp.array(False)
        ones = jnp.ones(objective.n_objectives, x.dtype)
        own = AutoState(
            typical=scaling.within_box(jnp.full_like(x, peak(x)), objective.box),
            optimality=Optimality(zero, ones, zero, zero, zero, zero, no),
            curvature=Curvature.blank(x, len(ones)),
            holds=no,
            schedule=Schedule.begin(x, no),
            second_order=SecondOrderTest.blank(x),
            doubts=jnp.zeros((), jnp.int32),
        )
        return first_preconditioner(x, objective.box), ones, own

    def distrusting(self, state: State) -> State:
        """For objectives that have changed. The preconditioner stays."""
        curvature, no = state.policy.curvature, jnp.array(False)
        return with_own(state, curvature=curvature._replace(trusted=no), holds=no)

    # Units

    def before_trial(self, state: State, found: Evaluation) -> State:
        cold = (state.phase == START) & ~state.policy.curvature.exists
        return when(cold, lambda state: self.with_first_scales(state, found), state)

    def with_first_scales(self, state: State, found: Evaluation) -> State:
        objective = self.task.objective
        values = objective.magnitudes(found.fun)
        typical = scaling.typical_sizes(found.x, values, found.gradients, objective.box)
        return with_own(state, typical=typical)

    def sizes(self, state: State, x: Array) -> Array:
        """A start may be far too large, so its size counts only up to one."""
        return jnp.maximum(jnp.abs(x), jnp.minimum(state.policy.typical, 1))

    def spacing(self, state: State) -> Array:
        x = state.iterate.point.x
        # Values in half precision do not make x any coarser.
        least = max(eps(x), min(self.task.eps, float(jnp.finfo(jnp.float32).eps)))
        return least * jnp.maximum(jnp.abs(x), least * self.sizes(state, x))

    def just_inside(self, state: State, x: Array) -> Array:
        """A root such as x^0.1 is far from zero even there, which would falsify the other slopes.
        Its variable goes as near to zero as squares allow. A high power would underflow there."""
        objective, here, inside = self.task.objective, state.iterate, super().just_inside(state, x)
        if objective.box is None:
            return inside
        shown = self.tolerances.ftol * peak(objective.magnitudes(here.fun))
        steep = (x == 0) & (column_peaks(here.gradients) * jnp.abs(inside) > shown)
        return jnp.where(
            steep, inside * (float(jnp.finfo(x.dtype).tiny) ** 0.5 / eps(x) ** 2), inside
        )

    def divisors(self, state: State, secant: Secant) -> Array:
        """The curvature along the last step, plus the slope over the size of x. That makes d_SD
        about as long as a Newton step. The scaling for which a preconditioner was measured stays.
        """
        old, curvature, starting = state.iterate, state.policy.curvature, state.phase == START
        slopes, curvatures = scaling.slopes_and_curvatures(secant, old.point)
        divisors = curvatures + slopes / safe_norm(
            self.sizes(state, secant.x) / state.preconditioner.scales
        )
        if old.point.offsets is not None:  # the largest of several needs one scale for all
            weights = jnp.where(starting, 1 / len(divisors), old.point.weights)
            divisors = jnp.full_like(divisors, jnp.sum(weights * divisors))
        stays = jnp.where(starting, curvature.exists, secant.fresh | curvature.trusted)
        divisors = jnp.where(~stays & (old.scale * divisors > 0), divisors, 1)
        if old.point.offsets is None and len(divisors) > 1:
            divisors *= scaling.excess(slopes / divisors, old.point.weights)
        return jnp.minimum(divisors, scaling.headroom(old.scale))

    def begin_search(self, state: State, move: Move) -> Line:
        one = jnp.ones_like(move.step_size)
        return self.bounded(
            state, self.search.begin(move, state.iterate.direction, one, state.line.memory)
        )

    # The stop

    def falls(self, state: State) -> Array:
        return jnp.abs(self.task.objective.mapped(state.start.fun - state.iterate.fun))

    def _sizes(self, state: State) -> Sizes:
        here, objective = state.iterate, self.task.objective
        x, limits = here.point.x, jnp.finfo(here.point.x.dtype)
        least = jnp.full_like(here.scale, limits.tiny / limits.eps)
        if objective.box is not None:  # at a bound of zero, slopes are those of a point beside it
            aside = jnp.where(x == 0, self.just_inside(state, x), 0)
            least += MARGIN * absolute_dot(here.gradients, aside)
        values = objective.magnitudes(here.fun)
        return Sizes(values, least, self.falls(state), self.sizes(state, x), self.spacing(state))

    def with_theta(self, state: State) -> State:
        here, curvature, tolerances = state.iterate, state.policy.curvature, self.tolerances
        sizes = self._sizes(state)
        sizes = sizes._replace(spacing=jnp.where(curvature.measured, sizes.spacing, 0))
        found = optimality.measure(
            here, state.preconditioner, sizes, curvature.flatness, tolerances
        )

        first = self.task.objective.magnitudes(state.start.fun)
        tolerances = tolerances._replace(span=self.span)
        holds = curvature.trusted & curvature.holds(here, found, sizes, first, tolerances)
        holds &= self.covers(state, found)
        # A neighbour's curvature is meant for where this solve will arrive, not for its start.
        curvature = curvature._replace(trusted=holds | (curvature.trusted & ~curvature.own))

        theta = found.theta(tolerances, holds & (state.progress.stalls >= _STUCK))
        state = state._replace(iterate=here._replace(theta=theta))
        return with_own(state, optimality=found, curvature=curvature, holds=holds)

    def covers(self, state: State, found: Optimality) -> Array | bool:
        """Whether the test has measured all the variables that matter here."""
        return True

    def review(self, before: State, state: State, fell: Array) -> tuple[State, Verdict]:
        own, here, n_iter = state.policy, state.iterate, state.counts.n_iter
        found, searched = own.optimality, before.phase == SEARCH
        schedule = own.schedule.after_step(n_iter, found.gain / found.negligible, fell, ~searched)

        stuck = own.holds & (state.progress.stalls >= _STUCK)
        tolerance = self.tolerance * jnp.where(stuck, 1, self.task.tightening).astype(
            here.theta.dtype
        )
        critical = jnp.abs(here.theta) <= tolerance
        stalled = critical | schedule.stagnates(n_iter) | ~state.line.descends
        state = state._replace(progress=state.progress.after_stall(stalled))
        renews = (n_iter >= schedule.due) & (n_iter < self.task.max_iter)
        phase = first_code((stalled, self.recovery(state)), (renews, RENEW), otherwise=SEARCH)

        exhausted = ~searched & (state.progress.stalls >= _MAX_STALLS)
        noise = jnp.sum(here.point.weights * here.noise)
        in_one_step = found.gain / own.curvature.flatness
        by_round_off = own.curvature.coarse | (in_one_step <= _NEARLY * (found.negligible + noise))
        verdict = Verdict(critical, critical & own.holds, exhausted, by_round_off)
        return with_own(state._replace(phase=phase), schedule=schedule), verdict

    def recovery(self, state: State) -> Array:
        """A neighbour's preconditioner is measured anew before the solve gives up in it."""
        own = state.policy
        suffices = own.holds & (own.curvature.own | (state.progress.stalls <= _STUCK))
        return jnp.where(suffices, RESTART, TEST).astype(jnp.int32)

    # The test

    def limited(self, state: State, site: Site) -> Site:
        """With what lets the test end early."""
        return site

    def product(self, state: State) -> Array:
        return state.policy.second_order.product.step

    def after_trial(self, state: State, found: Evaluation) -> State:
        under_way = (state.phase == TEST) | (state.phase == RENEW) | (state.phase == PRODUCT)
        return when(under_way & is_running(state), lambda state: self._test(state, found), state)

    def _test(self, state: State, found: Evaluation) -> State:
        own, here, objective = state.policy, state.iterate, self.task.objective
        routine = jnp.where(state.phase == PRODUCT, own.second_order.routine, state.phase == RENEW)
        known = own.optimality, self._sizes(state), objective.box
        site = site_at(here, state.preconditioner, *known, routine, self.tolerances, self.span)
        site = self.limited(state, site)
        sample = Sample(found.x, objective.mapped(found.fun - here.fun), found.gradients)
        state = with_own(state, second_order=own.second_order._replace(routine=routine))
        return after_product(state, site, sample, self.task.max_iter)
