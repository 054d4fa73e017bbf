"""Each rule, from the gradients to their weights. The factories cite the papers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._descent.subproblem import solve, steepest_direction
from lscg_jax._runtime.arrays import dot, nonzero, norm, while_loop
from lscg_jax._runtime.xla import vary_like
from lscg_jax.optax._gram import Gradients

_BISECTIONS = 60  # of a logarithm, which then has all its digits
_MOST_NEWTON_STEPS = 300
_MOST_PASSES = 5  # for each row; a guard against cycling under round-off


def mgda(gradients: Gradients) -> Array:
    return steepest_direction(gradients.rows).weights


def normalized_mgda(gradients: Gradients) -> Array:
    weights, lengths = steepest_direction(gradients.unit).weights, gradients.lengths
    weights *= jnp.where(lengths > 0, jnp.min(lengths) / nonzero(lengths), 1)
    return weights / jnp.sum(weights)


def upgrad(gradients: Gradients, preferences: Array) -> Array:
    """Project each gradient on the cone in which no loss rises, and average."""
    cosines, own = gradients.cosines, jnp.eye(len(preferences), dtype=preferences.dtype)
    added = jax.vmap(lambda row: _nonnegative(cosines, -row, gradients.noise))(cosines)
    return gradients.from_unit(dot(preferences * gradients.lengths, own + added))


def _nonnegative(matrix: Array, target: Array, noise: float) -> Array:
    """The z ≥ 0 that minimizes zᵀ·matrix·z/2 − target·z, by the active-set method of Lawson and
    Hanson (Solving Least Squares Problems, 1974, chapter 23)."""
    m = len(target)

    def entering(z: Array, free: Array) -> Array:
        gains = jnp.where(free, 0, target - dot(matrix, z))
        best = (gains == jnp.max(gains)) & (gains > noise / m * (1 + jnp.sum(z)))
        return best & (jnp.cumsum(best, dtype=jnp.int32) == 1)

    def one_pass(now: Any) -> Any:
        z, free, _, passes = now
        face = jnp.where(free[:, None] & free[None], matrix, jnp.eye(m, dtype=z.dtype))
        best = jnp.linalg.solve(face, jnp.where(free, target, 0))
        room = jnp.where(free & (best <= 0), z / nonzero(z - best), jnp.inf)
        blocked, share = jnp.min(room) < jnp.inf, jnp.minimum(jnp.min(room), 1)
        free &= room > share
        z = jnp.where(free, z + share * (best - z), 0)
        enters = entering(z, free) & ~blocked
        return z, free | enters, blocked | jnp.any(enters), passes + 1

    start = jnp.zeros_like(target), jnp.zeros(m, bool), jnp.array(True), jnp.int32(0)
    return while_loop(lambda now: now[2] & (now[3] < _MOST_PASSES * m), one_pass, start)[0]


def pcgrad(gradients: Gradients, orders: Array) -> Array:
    """Take from each gradient its conflict with each other one in turn, and sum."""
    cosines, m = gradients.cosines, len(orders)

    def surgery(i: Array, order: Array) -> Array:
        def project(p: Array, j: Array) -> tuple[Array, None]:
            return p.at[j].add(jnp.where(j == i, 0, -jnp.minimum(dot(cosines[j], p), 0))), None

        return lax.scan(project, vary_like(jnp.eye(m, dtype=cosines.dtype)[i], cosines), order)[0]

    return gradients.from_unit(
        dot(gradients.lengths, jax.vmap(surgery)(jnp.arange(m, dtype=orders.dtype), orders))
    )


def cagrad(gradients: Gradients, preferences: Array, c: Array) -> Array:
    """The best update for the worst loss, within c·‖g₀‖ of g₀.

    With a multiplier λ for that ball, w solves the steepest direction's subproblem with offsets,
    and d = g₀ + g_w/λ. The distance falls as λ grows, so bisection finds it.
    """
    rows, lengths = gradients.rows, gradients.lengths
    mean = dot(preferences, rows)
    radius, gains = c * norm(mean), dot(rows, mean)

    def bisect(_: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, weights = now
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        away, found = solve(rows, -middle * gains, weights, None)
        inside = norm(away) <= middle * radius
        return (
            jnp.where(inside, low, middle),
            jnp.where(inside, middle, high),
            jnp.where(inside, found, weights),
        )

    # Below that, g_w would be round-off: the gradients cancel, and the ball does not hold d.
    least = gradients.noise**0.5 * jnp.min(jnp.where(lengths > 0, lengths, 1))
    least = jnp.maximum(least, jnp.finfo(rows.dtype).tiny ** 0.45)  # or its square would underflow
    start = least / nonzero(radius), 2 / nonzero(radius), jnp.zeros_like(lengths)
    _, multiplier, weights = lax.fori_loop(0, _BISECTIONS, bisect, vary_like(start, rows))
    return preferences + jnp.where(radius > 0, weights / multiplier, 0)


def nash_mtl(gradients: Gradients) -> Array:
    """G·α = 1/α, at the minimum of αᵀGα/2 − Σ log αᵢ. That is self-concordant, so damped Newton
    steps reach it. Where gradients cancel it has none, but for a ridge at the level of round-off.
    """
    ridge = jnp.where(gradients.lengths > 0, gradients.noise, 1)
    cosines = gradients.cosines + jnp.diag(ridge)

    def newton(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alpha, _, steps = now
        residual = 1 - alpha * dot(cosines, alpha)
        hessian = jnp.outer(alpha, alpha) * cosines + jnp.eye(len(alpha), dtype=alpha.dtype)
        growth = jnp.linalg.solve(hessian, residual)
        decrement = jnp.sqrt(jnp.abs(jnp.sum(growth * residual)))
        return alpha * (1 + growth / (1 + decrement)), decrement, steps + 1

    def goes_on(now: tuple[Array, Array, Array]) -> Array:
        return (now[1] > gradients.noise**0.5) & (now[2] < _MOST_NEWTON_STEPS)

    ones = jnp.ones_like(ridge)
    alpha = while_loop(goes_on, newton, (ones, ones[0], jnp.int32(0)))[0]
    return gradients.from_unit(alpha) / gradients.longest


def imtl_g(gradients: Gradients) -> Array:
    """v = G⁺·(‖gᵢ‖)ᵢ, over its sum. That makes the same angle with every gradient."""
    q, r = gradients.factored()
    ones = jnp.ones_like(gradients.lengths)
    inside = dot(jnp.stack([gradients.lengths, ones]), q)
    direction, summing = jnp.linalg.solve(r, inside.T).T
    total = jnp.sum(direction * summing)
    exists = jnp.abs(total) > gradients.noise * norm(direction) * norm(summing)
    exists &= jnp.all(norm(inside) > gradients.noise**0.5)
    return gradients.weights_of(jnp.where(exists, direction / nonzero(total), 0))


def config(gradients: Gradients, preferences: Array) -> Array:
    """The direction u whose cosines with the gradients are as the preferences, at length Σ gᵢ·u."""
    direction = dot(gradients.unit_inverse, preferences)
    exists = norm(direction) > gradients.noise**0.5 * norm(preferences)
    direction = jnp.where(exists, direction / nonzero(norm(direction)), 0)
    return gradients.weights_of(jnp.sum(dot(gradients.rows, direction)) * direction)


def aligned_mtl(gradients: Gradients, preferences: Array) -> Array:
    """Combine the rows of the nearest Jacobian whose singular values all equal the least one."""
    q, r = gradients.factored()
    # Only for a CPU can JAX lower an SVD in float64 within a float32 program.
    own = r.dtype if gradients.noise < jnp.finfo(jnp.float32).eps else jnp.float32
    left, singular, right = lax.platform_dependent(
        r, cpu=functools.partial(_svd, r.dtype), default=functools.partial(_svd, own)
    )
    direction = dot(dot(dot(preferences, q), left), right)
    return gradients.weights_of(singular[-1] * direction)


def _svd(dtype: Any, matrix: Array) -> list[Array]:
    return [part.astype(matrix.dtype) for part in jnp.linalg.svd(matrix.astype(dtype))]
