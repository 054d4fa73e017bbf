"""A solve among the many of a front. It begins with a neighbour's preconditioner, and may stop once
more work would not show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.optimality import Optimality
from lscg_jax._descent.auto.policy import Auto
from lscg_jax._descent.auto.schedule import Schedule
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.state import AutoState, with_own
from lscg_jax._descent.policy import Verdict
from lscg_jax._descent.preconditioner import (
    ALWAYS_DENSE,
    Dense,
    Diagonal,
    Preconditioner,
    first_preconditioner,
)
from lscg_jax._descent.states import START, State
from lscg_jax._problem.task import Enough
from lscg_jax._problem.trend import Trend
from lscg_jax._runtime.arrays import dot, select
from lscg_jax.result import Status

# Steps before their decrease tells of the error: in a preconditioner that has seen the whole
# Hessian nearby, and in any other, where the first ones only remove the stiff part of the error.
_LEAST_STEPS, _LEAST_BLIND_STEPS = 2, 30
_LEAST_PRODUCTS = 100  # of second-order tests, before a solve that need not succeed cuts them short
# Of the accuracy. The error of a slope is the root of that of the values, so on a curve a solve
# goes so much further for its rate, unless that takes more than so many steps.
_FOR_A_RATE, _STEPS_FOR_A_RATE = 0.01, 250
_CUT_SHORT = Status.WITHIN_ACCURACY, Status.MAX_ITER, Status.RUNNING
_HARMLESS = 1e-3  # of the values: what a slope may gain over the size of x, if it has no curvature


class WarmStart(NamedTuple):
    preconditioner: Diagonal | Dense
    curvature: Curvature

    @classmethod
    def blank(cls, x: Array, n_objectives: int) -> "WarmStart":
        return cls(first_preconditioner(x, None), Curvature.blank(x, n_objectives))

    @property
    def weights(self) -> Array:
        return self.curvature.weights

    @property
    def exists(self) -> Array:
        return self.curvature.exists

    def changed(self, weights: Array, exists: Array, trusted: Array) -> "WarmStart":
        trusted = trusted & self.curvature.trusted
        curvature = self.curvature._replace(weights=weights, exists=exists, trusted=trusted)
        return self._replace(curvature=curvature)


class OnFront(Auto):
    def begin(self, x: Array) -> tuple[Preconditioner, Array, AutoState]:
        (preconditioner, scale, own), warm = super().begin(x), self.task.warm.start
        # One scale for all objectives, under which the curvature's weights are convex.
        given = warm.preconditioner, jnp.full_like(scale, 1 / jnp.sum(warm.weights)), warm.curvature
        preconditioner, scale, curvature = select(
            warm.exists, given, (preconditioner, scale, own.curvature)
        )
        return (
            preconditioner,
            scale,
            own._replace(
                curvature=curvature._replace(own=jnp.array(False)),
                schedule=Schedule.begin(x, warm.exists),
                trend=Trend.begin(x.dtype),
            ),
        )

    def covers(self, state: State, found: Optimality) -> Array:
        """A neighbour with other weights may not have measured all that matters here. If it has
        only run truncated CG, it has not seen how flat that is along the slope that is left here.
        """
        curvature, here = state.policy.curvature, state.iterate
        covered = jnp.all(curvature.measured | (here.point.steepest == 0))
        # The tolerance grows with the gradients' lengths in the preconditioner. In one that was
        # measured next to an infinite slope, they may be so long that any point would pass. The
        # objectives here are scaled to the front's ranges.
        covered &= found.negligible * jnp.min(here.scale) <= self.task.eps**0.5
        if here.point.x.size > ALWAYS_DENSE:
            weights = here.point.weights / here.scale
            slopes = jnp.where(here.point.steepest == 0, 0, dot(weights, here.gradients))
            linear = jnp.sum(jnp.abs(slopes) * self.sizes(state, here.point.x))
            value = jnp.sum(weights * self.task.objective.magnitudes(here.fun))
            swept = isinstance(state.preconditioner, Dense) and jnp.any(
                state.preconditioner.coupled
            )
            covered &= swept | (linear <= _HARMLESS * value)
        return curvature.own | covered

    def review(self, before: State, state: State, fell: Array) -> tuple[State, Verdict]:
        state, verdict = super().review(before, state, fell)
        here, n_iter, enough = state.iterate, state.counts.n_iter, self._wanted
        largest = jnp.max(self.task.objective.ordered(here.fun) + self._idle())
        state = with_own(state, trend=state.policy.trend.after_step(largest, n_iter))
        allowed = self._enough(state) * jnp.min(here.scale)
        if self.task.objective.n_objectives == 2:
            has_rate = jnp.all(here.point.weights > 0)
            allowed *= jnp.where(has_rate & (n_iter < _STEPS_FOR_A_RATE), _FOR_A_RATE, 1).astype(
                allowed.dtype
            )
        suffices = self._estimate(state) <= allowed
        suffices &= (state.counts.n_jac >= enough.n_iter) & (before.phase != START)
        return state, verdict._replace(suffices=suffices)

    def limited(self, state: State, site: Site) -> Site:
        """A solve that need not succeed spends on tests about what it does on steps."""
        counts, free = state.counts, self._wanted.n_iter
        enough = jnp.where(free < np.iinfo(np.int32).max, self._enough(state), 0)
        spent = counts.n_jac - 2 * counts.n_iter - _LEAST_PRODUCTS > free
        return site._replace(enough=enough, spent=spent & (enough > 0))

    @property
    def _wanted(self) -> Enough:
        assert self.task.enough is not None
        return self.task.enough

    def _enough(self, state: State) -> Array:
        """The gain that does not show on the front, in the iterate's scaling."""
        here = state.iterate
        return jnp.sum(here.point.weights * self._wanted.gaps) / jnp.min(here.scale)

    def _idle(self) -> Array | int:
        repeated = self.task.objective.repeated
        return (
            0 if repeated is None else jnp.where(repeated, -jnp.inf, 0).astype(self.task.x0.dtype)
        )

    def _estimate(self, state: State) -> Array:
        """How far the largest objective can still fall, or NaN if it is too soon to tell."""
        own, n_iter, scale = state.policy, state.counts.n_iter, jnp.min(state.iterate.scale)
        curvature, sure = own.curvature, n_iter >= _LEAST_BLIND_STEPS
        if isinstance(state.preconditioner, Dense):  # the whole Hessian is in reach, so wait for it
            near = (curvature.own | curvature.trusted) & (n_iter >= _LEAST_STEPS)
            sure = (sure | near) & jnp.any(state.preconditioner.coupled) & ~curvature.coarse
        estimate = jnp.maximum(own.trend.left, own.optimality.gain * scale)
        # A descent that has stalled has no trend, but its own test has bounded the gain.
        tested = curvature.own & ~curvature.coarse & (state.progress.stalls > 0)
        tested &= not isinstance(state.preconditioner, Dense)
        bound = jnp.where(tested, own.optimality.gain * scale, jnp.nan)
        return jnp.fmin(jnp.where(sure, estimate, jnp.nan), bound)

    def gap(self, state: State) -> Array:
        here, own = state.iterate, state.policy
        noise = jnp.sum(here.point.weights * here.noise)
        found, scale = own.optimality, jnp.min(here.scale)
        # The tolerance grows with what each objective could gain by itself. Where the weighted sum
        # has next to no curvature, that seems to be far more than its range, which is one.
        excess = jnp.maximum(jnp.sum(here.point.weights * found.lengths) ** 2 - 1 / scale, 0)
        negligible = jnp.maximum(found.negligible - self.tolerances.ftol * excess, found.round_off)
        least = (found.gain + negligible + noise) * scale
        stuck = jnp.where(own.curvature.own & ~own.curvature.coarse, least, jnp.nan)
        cut_short = jnp.isin(state.status, np.array(_CUT_SHORT, np.int32))
        return jnp.where(
            state.status == int(Status.CONVERGED),
            least,
            jnp.where(cut_short, self._estimate(state), stuck),
        )

    def warm_start(self, state: State) -> WarmStart:
        """After a long fall, the tolerance may be mostly that of a short step. The test has then
        taken directions for flat that a neighbour, with its finer tolerance, must resolve."""
        curvature, found = state.policy.curvature, state.policy.optimality
        trusted = state.policy.holds & ~curvature.coarse & (2 * found.short_step < found.negligible)
        return WarmStart(state.preconditioner, curvature._replace(trusted=trusted))
