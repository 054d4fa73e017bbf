"""The conjugacy parameters. With one objective, each is its textbook namesake.

v is d_SD(x), d₋ the last direction, and a minus marks the previous iterate.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._runtime.arrays import norm
from lscg_jax.methods._conjugate import Beta, Slopes


def _gain(s: Slopes) -> Array:
    """D(x₋, v) − D(x, v), which is g·(g − g₋) for one objective."""
    return s.previous_slope(s.steepest) - s.slope(s.steepest)


def _flattening(s: Slopes) -> Array:
    """D(x, d₋) − D(x₋, d₋), which is d₋·(g − g₋) for one objective."""
    return s.slope(s.previous_direction) - s.previous_slope(s.previous_direction)


def _floor(s: Slopes, eta: float) -> Array:
    """ηᵏ of equation (11)."""
    return -1 / (norm(s.previous_direction) * jnp.minimum(eta, norm(s.previous_steepest)))


def zero(s: Slopes) -> Array:
    return jnp.zeros(())


def liu_storey(s: Slopes) -> Array:
    return _gain(s) / -s.previous_slope(s.previous_direction)


def polak_ribiere(s: Slopes) -> Array:
    return _gain(s) / -s.previous_slope(s.previous_steepest)


def hestenes_stiefel(s: Slopes) -> Array:
    return _gain(s) / _flattening(s)


def fletcher_reeves(s: Slopes) -> Array:
    return s.slope(s.steepest) / s.previous_slope(s.previous_steepest)


def conjugate_descent(s: Slopes) -> Array:
    return s.slope(s.steepest) / s.previous_slope(s.previous_direction)


def dai_yuan(s: Slopes) -> Array:
    return -s.slope(s.steepest) / _flattening(s)


@dataclasses.dataclass(frozen=True)
class ModifiedDaiYuan:
    tau: float

    def __call__(self, s: Slopes) -> Array:
        last = s.previous_direction
        return -s.slope(s.steepest) / (s.slope(last) - self.tau * s.previous_slope(last))


@dataclasses.dataclass(frozen=True)
class ModifiedLiuStorey:
    """Equation (11)."""

    t: float
    eta: float

    def __call__(self, s: Slopes) -> Array:
        last = s.previous_direction
        correction = self.t * s.slope(last) * (s.jacobian_change() / s.previous_slope(last)) ** 2
        return jnp.maximum(liu_storey(s) - correction, _floor(s, self.eta))


@dataclasses.dataclass(frozen=True)
class HagerZhang:
    """Gonçalves and Prudente, Comput. Optim. Appl. 76(3), 2020."""

    mu: float
    eta: float
    c: float

    def __call__(self, s: Slopes) -> Array:
        last, steepest = s.previous_direction, s.steepest
        # This is ‖g − g₋‖² for one objective.
        change = _gain(s) + s.slope(s.previous_steepest) - s.previous_slope(s.previous_steepest)
        correction = self.mu * (s.slope(last) / _flattening(s)) * (change / _flattening(s))
        beta = jnp.maximum(hestenes_stiefel(s) - correction, _floor(s, self.eta))
        # No line search can rescue a negative β, so it is shortened to one that descends.
        lacking = s.slope(steepest + beta * last) > self.c * s.slope(steepest)
        shortened = (1 - self.c) * s.slope(steepest) / s.slope(-last)
        return jnp.where((beta < 0) & lacking, shortened, beta)


@dataclasses.dataclass(frozen=True)
class Nonnegative:
    """max(β, 0), as in equation (10)."""

    beta: Beta

    def __call__(self, s: Slopes) -> Array:
        return jnp.maximum(self.beta(s), 0)


@dataclasses.dataclass(frozen=True)
class Fraction:
    """β times a safety factor."""

    beta: Beta
    factor: float

    def __call__(self, s: Slopes) -> Array:
        return self.factor * self.beta(s)
