"""How objectives are scaled, and the measure of criticality that goes with each scaling.

"paper" and "none" fix the scale at the start and stop on θ of equation (7). A far start makes that
stop too early, and "none" depends on the objectives' units.

"auto" divides each objective by its curvature along the last step, plus its slope over the size of
x. That makes d_SD about as long as a Newton step. Its measure is −½(‖Σλᵢ∇Fᵢ‖ / Σλᵢ‖∇Fᵢ‖)², which
is small where the gradients cancel, in any units. Where a gradient vanishes instead, as at the end
of a front, that ratio is of no use, so each ‖∇Fᵢ‖ is raised by how much ∇Fᵢ changes over a very
short distance. The last step suggests that change, and a probe next to the point must confirm it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.point import Point
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import dot, nonzero, norm, peak, row_sums, safe_norm

SCALINGS = ("auto", "paper", "none")


class Accuracy(NamedTuple):
    """What "auto" asks for. Distances are relative to `units`."""

    ratio: float  # how nearly the gradients must cancel
    distance: float  # a gradient is zero if it changes by its own length over this distance
    probe: float  # the distance over which that change is measured

    @classmethod
    def of(cls, eps: float) -> "Accuracy":
        return cls(1e-6, 1e-10, 1e-7) if eps < 1e-10 else cls(1e-4, 8 * eps, 1e-3)


def paper_tolerance(eps: float) -> float:
    return 5 * eps**0.5


def default_tolerance(scaling: str, eps: float) -> float:
    return Accuracy.of(eps).ratio ** 2 / 2 if scaling == "auto" else paper_tolerance(eps)


def paper_divisors(rows: Array) -> Array:
    """1/γ of equation (18)."""
    return jnp.maximum(1, peak(rows))


def unit_floor(size: Array) -> Array:
    """Variables below one count as of size one, unless the largest has only this size."""
    return jnp.minimum(nonzero(size), 1)


def units(x: Array, floor: Array, box: Box | None) -> Array:
    """The size of each variable."""
    if box is not None:
        floor = jnp.minimum(floor, nonzero(box.upper - box.lower))
    return jnp.maximum(jnp.abs(x), floor)


class Secant(NamedTuple):
    """How the gradients changed over a step."""

    step: Array
    change: Array
    lengths: Array  # of the rows of `change`

    @classmethod
    def of(cls, step: Array, change: Array) -> "Secant":
        change = jnp.where(jnp.isfinite(change) & jnp.any(step != 0), change, 0)
        return cls(step, change, safe_norm(change))


def auto_divisors(x: Array, rows: Array, secant: Secant, units: Array, box: Box | None) -> Array:
    if box is not None:  # a slope against a bound may be huge, and says nothing of the rest
        rows = jnp.where(box.blocks(x, -rows), 0, rows)
    return secant.lengths / nonzero(safe_norm(secant.step)) + safe_norm(rows) / safe_norm(units)


def probe_direction(direction: Array, units: Array) -> Array:
    """Move every variable that the direction moves, by irregular shares so that none cancel."""
    shares = 0.5 + jnp.arange(direction.size, dtype=direction.dtype) * 0.381966 % 0.5
    return jnp.where(direction > 0, shares, jnp.where(direction < 0, -shares, 0)) * units


def probed_changes(secant: Secant, weights: Array) -> Array:
    """The change for each variable apart, so that a stiff one hides no slope of a flat one."""
    changes = jnp.abs(secant.change)
    moved = row_sums((changes > 0).astype(changes.dtype))
    # A gradient's typical change, a geometric mean, serves for the variables that it does not have.
    typical = jnp.where(moved > 0, jnp.exp(row_sums(jnp.log(nonzero(changes))) / nonzero(moved)), 0)
    return dot(weights * jnp.sqrt(moved), changes + typical[:, None])


def fixed_theta(point: Point, box: Box | None) -> Array:
    """Equation (7). Without bounds D(x, d_SD) = −‖d_SD‖²."""
    steepest = point.steepest
    pull = steepest if box is None else -dot(point.weights, point.jacobian)
    return jnp.sum(steepest * (steepest / 2 - pull))


def auto_theta(point: Point, floors: Array, units: Array, box: Box | None) -> tuple[Array, Array]:
    """The measure with floors under the gradients, and the larger one without them."""
    rows, residual = point.jacobian, point.steepest
    if box is not None:
        pull = -dot(point.weights, rows)
        blocked = box.blocks(point.x, pull) & (pull != 0)
        rows, residual = jnp.where(blocked, 0, rows), jnp.where(blocked, 0, pull)
    mass = jnp.sum(point.weights * safe_norm(rows))
    slack = jnp.zeros_like(mass)
    if point.offsets is not None:  # the objectives with weight must also tie
        slack = jnp.abs(jnp.sum(point.weights * point.offsets)) / norm(units)

    def measure(sizes: Array) -> Array:
        ratio = norm(residual / nonzero(sizes)) + slack / nonzero(peak(jnp.atleast_1d(sizes)))
        return -(ratio**2) / 2

    return measure(mass + floors), measure(mass)
