"""The corners |u| of a function's kinks, as variables t ≥ ±u that are condensed out of the system.

Each keeps a multiplier: its slope p, between −1 and 1. Its curvature comes from that, not from u
alone, which is what lets Newton's method take long steps across kinks (Chan, Golub and Mulet, SIAM
J. Sci. Comput. 20(6), 1999). The widths fall with μ. `_problem.kinks.corners` has the formulas.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.state import Kinks
from lscg_jax._runtime.arrays import eps, nonzero
from lscg_jax._runtime.seam import Rounding, Values

# The range of the share of the way to ±1 that a slope may go in one step. Within it, that is the
# step size: a slope that runs ahead of x would leave the corners inside it without weight.
_TO_BOUNDARY = 0.5, 0.99
_LEAST_CURVATURE = 0.1  # of that on the central path


def followed(kinks: Kinks, values: Values) -> Array:
    """The values that the solve lowers. Rounded ones count only where the exact are finite."""
    if values.rounded is None:
        return values.exact
    return jnp.where(kinks.on & jnp.isfinite(values.exact), values.rounded, values.exact)


def seen(kinks: Kinks, values: Values) -> Kinks:
    return kinks if values.arguments is None else kinks._replace(arguments=values.arguments)


def sized(kinks: Kinks, values: Values, step: float) -> Kinks:
    """With what a step of this length has shown of the arguments' sizes."""
    if values.arguments is None:
        return kinks
    changes = jnp.abs(values.arguments - kinks.arguments) / step
    return kinks._replace(sizes=jnp.maximum(kinks.sizes, jnp.where(changes < jnp.inf, changes, 0)))


def are_near(kinks: Kinks, share: float) -> Array:
    return jnp.any((jnp.abs(kinks.arguments) <= share * kinks.sizes) & (kinks.sizes > 0))


def are_crossed(kinks: Kinks, values: Values) -> Array:
    """Whether a step has passed over a corner, or by the tip of a norm."""
    if values.arguments is None:
        return jnp.array(False)
    return jnp.any((_cosines(kinks, values) < 0) & jnp.isfinite(kinks.arguments * values.arguments))


def narrowed(kinks: Kinks, barrier: Array | float) -> Kinks:
    """A corner that has been infinitely far, as in a branch not taken, has shown no size."""
    sizes = jnp.where(jnp.isinf(kinks.arguments) & (kinks.sizes == 0), 1, kinks.sizes)
    return kinks._replace(widths=jnp.where(kinks.on, barrier * sizes, 0))


def centred(kinks: Kinks, values: Values) -> Kinks:
    kinks = seen(kinks, values)
    u, lifted = _lifted(kinks)
    return kinks._replace(slopes=_inside(u / lifted))


def rounding(kinks: Kinks) -> Rounding:
    (u, lifted), p = _lifted(kinks), kinks.slopes
    # The minimum keeps XLA from multiplying the two divisors, whose product can underflow.
    central = jnp.minimum(kinks.widths / lifted, 1) / nonzero(lifted - kinks.widths)
    curvature = jnp.maximum((1 - p * p) / nonzero(lifted + p * u), _LEAST_CURVATURE * central)
    return Rounding(kinks.widths, kinks.arguments, u / lifted, curvature, 1 / lifted, p, 0 * p)


def at_solution(kinks: Kinks, share: float) -> Rounding:
    """For the derivative of a solution: the multipliers are the slopes, and a corner that holds is
    as stiff as one of this width."""
    model, most = rounding(kinks), 1 / nonzero(share * kinks.sizes)
    curvature, across = (jnp.minimum(part, most) for part in (model.curvature, model.across))
    return model._replace(slope=kinks.slopes, curvature=curvature, across=across)


def stepped(kinks: Kinks, values: Values, step_size: Array) -> Kinks:
    """The slopes after a whole Newton step, of which x has taken this share."""
    if values.arguments is None:
        return kinks
    # Resetting a level is no part of that step, and would upset the slopes of all that tie.
    moved = values.arguments if values.followed is None else values.followed
    model, cosines = rounding(kinks), _cosines(kinks, values._replace(arguments=moved))
    old, new = _finite(kinks.arguments), _finite(moved)
    # The parts of the new slope along the old vector u and across it, and then along the new one.
    along = jnp.abs(model.slope) + model.curvature * (cosines * abs(new) - abs(old)) / step_size
    sines = jnp.sqrt(1 - cosines**2)
    across = model.across * abs(new) * sines / step_size
    slopes, length = along * cosines + across * sines, jnp.sqrt(along**2 + across**2)
    # One that is too long pulls u off a norm's tip. With its part along u, steps spiral into that.
    slopes = jnp.where(new < 0, -1, 1) * jnp.where((length > 1) & (slopes > 0), length, slopes)
    share, p = jnp.clip(step_size, *_TO_BOUNDARY), kinks.slopes
    slopes = _inside(jnp.clip(slopes, p - share * (1 + p), p + share * (1 - p)))
    return sized(kinks, values, 1)._replace(arguments=values.arguments, slopes=slopes)


def _lifted(kinks: Kinks) -> tuple[Array, Array]:
    """u and t."""
    u = _finite(kinks.arguments)
    longer = jnp.maximum(jnp.abs(u), kinks.widths)  # keeps the squares in range
    ratio = jnp.minimum(jnp.abs(u), kinks.widths) / nonzero(longer)
    return u, nonzero(kinks.widths + longer * jnp.sqrt(1 + ratio * ratio))


def _finite(arguments: Array) -> Array:
    """A corner that is infinitely far counts as flat."""
    return jnp.where(jnp.isfinite(arguments), arguments, 0)


def _inside(slopes: Array) -> Array:
    return jnp.clip(slopes, eps(slopes) - 1, 1 - eps(slopes))


def _cosines(kinks: Kinks, values: Values) -> Array:
    """Of the angle between a corner's old and new argument. Of a norm only lengths are known."""
    assert values.arguments is not None
    old, new = kinks.arguments, values.arguments
    signs = jnp.where((old < 0) == (new < 0), 1, -1).astype(old.dtype)
    if values.midway is None:
        return signs
    total = abs(old) + abs(new)
    old, middle, new = (abs(part) / total for part in (old, values.midway, new))
    cosines = (4 * middle**2 - old**2 - new**2) / (2 * old * new)
    return jnp.where(jnp.isfinite(cosines) & (signs > 0), jnp.clip(cosines, -1, 1), signs)
