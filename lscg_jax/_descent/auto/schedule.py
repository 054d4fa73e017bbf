"""When steps have stopped paying, and when the preconditioner is due to be measured anew."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.preconditioner import ALWAYS_DENSE

_PATIENCE = 4  # steps without progress, and
_PATIENCE_SHARE = 4  # one more for so many since the restart: long runs converge more slowly
_SLACK = 5  # steps beyond the n in which conjugate gradients finish a quadratic
_FIRST_CG = 15  # steps: by then its differences add little to the work
_CG_GROWTH = 3  # truncated CG learns little from being renewed, so it comes ever more seldom
# From a neighbour, a solve that takes so many steps, and one for two variables, is not near it.
_WARM_STEPS, _MOST_WARM_STEPS = 8, 72


class Schedule(NamedTuple):
    """All but the last are numbers of iterations."""

    restarted: Array
    improved: Array  # a value fell, or the gain was halved
    due: Array
    least_gain: Array  # since the restart

    @classmethod
    def begin(cls, x: Array, warm: Array) -> "Schedule":
        cold = x.size + _SLACK if x.size <= ALWAYS_DENSE else _FIRST_CG
        due = jnp.where(warm, min(_WARM_STEPS + x.size // 2, _MOST_WARM_STEPS), cold)
        zero = jnp.zeros((), jnp.int32)
        return cls(zero, zero, due.astype(jnp.int32), jnp.zeros((), x.dtype))

    def after_step(self, n_iter: Array, gain: Array, fell: Array, restarts: Array) -> "Schedule":
        halved = restarts | (gain < self.least_gain / 2)
        return self._replace(
            restarted=jnp.where(restarts, n_iter, self.restarted),
            improved=jnp.where(fell | halved, n_iter, self.improved),
            least_gain=jnp.where(halved, gain, self.least_gain),
        )

    def stagnates(self, n_iter: Array) -> Array:
        idle, age = n_iter - self.improved, n_iter - self.restarted
        return _PATIENCE_SHARE * (idle - _PATIENCE) >= age

    def after_test(self, n_iter: Array, n: int, whole: Array | bool) -> "Schedule":
        truncated_cg = _CG_GROWTH * n_iter + _FIRST_CG
        return self._replace(due=jnp.where(whole, n_iter + n + _SLACK, truncated_cg))
