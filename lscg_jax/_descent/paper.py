"""The policy of the paper: a fixed scaling, and a stop on the θ of equation (7)."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search import Line
from lscg_jax._descent.points import Move
from lscg_jax._descent.policy import Policy, Secant, Verdict
from lscg_jax._descent.preconditioner import Identity
from lscg_jax._descent.states import RESTART, SEARCH, START, State
from lscg_jax._runtime.arrays import cond, dot, nonzero, norm, peak

_TOLERANCE = 5  # times √eps, as in the paper's Section 5
_MAX_STALLS = 3  # the second restart knows the noise that the first has met
_TINY_STEP = 2  # spacings of x, as each of its two ends is rounded


class Unscaled(Policy):
    """`scaling="none"`. The state of its own is θ at the start."""

    @property
    def tolerance(self) -> Array | float:
        return _TOLERANCE * self.task.eps**0.5 if self.task.tol is None else self.task.tol

    def begin(self, x: Array) -> tuple[Identity, Array, Array]:
        return (
            Identity(),
            jnp.ones(self.task.objective.n_objectives, x.dtype),
            jnp.zeros((), x.dtype),
        )

    def sizes(self, state: State, x: Array) -> Array:
        least, box = jnp.minimum(nonzero(state.start.size), 1), self.task.objective.box
        if box is not None:
            least = jnp.minimum(least, nonzero(box.upper - box.lower))
        return jnp.maximum(jnp.abs(x), least)

    def spacing(self, state: State) -> Array:
        return self.task.eps * self.sizes(state, state.iterate.point.x)

    def divisors(self, state: State, secant: Secant) -> Array:
        return jnp.ones_like(state.iterate.scale)

    def with_theta(self, state: State) -> State:
        point = state.iterate.point
        # Without bounds D(x, d_SD) = −‖d_SD‖².
        pull = point.steepest if point.room is None else -dot(point.weights, point.jacobian)
        theta = jnp.sum(point.steepest * (point.steepest / 2 - pull))  # (7)
        first = jnp.where(state.phase == START, theta, state.policy)
        return state._replace(iterate=state.iterate._replace(theta=theta), policy=first)

    def begin_search(self, state: State, move: Move) -> Line:
        guess = jnp.maximum(1, 1 / nonzero(norm(move.point.steepest)))
        return self.search.begin(move, state.iterate.direction, guess, state.line.memory)

    def review(self, before: State, state: State, fell: Array) -> tuple[State, Verdict]:
        moved = jnp.abs(state.iterate.point.x - before.iterate.point.x)
        searched, theta = before.phase == SEARCH, jnp.abs(state.iterate.theta)
        stalled = searched & jnp.all(moved <= _TINY_STEP * self.spacing(state))
        stalled |= ~state.line.descends
        progress, critical = state.progress.after_stall(stalled), theta <= self.tolerance
        exhausted = ~searched & (progress.stalls >= _MAX_STALLS)
        near = _TOLERANCE * self.task.eps**0.5 * jnp.maximum(1, jnp.abs(state.policy))
        phase = jnp.where(stalled, RESTART, SEARCH).astype(jnp.int32)
        verdict = Verdict(critical, critical, exhausted, theta <= near)
        return state._replace(phase=phase, progress=progress), verdict

    def recovery(self, state: State) -> int:
        return RESTART


class Paper(Unscaled):
    """`scaling="paper"`."""

    def divisors(self, state: State, secant: Secant) -> Array:
        ones = super().divisors(state, secant)
        return cond(
            state.phase == START, lambda: jnp.maximum(1, peak(secant.rows)), lambda: ones
        )  # (18)
