"""The abs terms |u| of a function's kinks, as variables t ≥ ±u that are condensed out of the
system.

Each keeps a multiplier: its slope p, between −1 and 1. Its curvature comes from that, not from u
alone, which is what lets Newton's method take long steps across kinks (Chan, Golub and Mulet, SIAM
J. Sci. Comput. 20(6), 1999). With a smoothing parameter ε, which falls with μ, t = ε + √(u² + ε²),
and on the central path p = u / t.
"""

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.state import Kinks
from lscg_jax._problem.kinks import nearness
from lscg_jax._runtime.arrays import eps, nonzero
from lscg_jax._runtime.ask_tell import Smoothing, Values

# In one step, a slope may go a share of the way to ±1. That share is the step size, within this
# range. A slope that ran ahead of x would leave the terms nested in its own without weight.
_TO_BOUNDARY = 0.5, 0.99
_LEAST_CURVATURE = 0.1  # of that on the central path
_RELAXED = 0.1  # of its size: the smoothing parameter whose curvature a relaxed term has at most
_SMOOTH_CURVATURE = 1  # the size of the Hessian's smooth part, in the scaled variables and rows


def followed(kinks: Kinks, values: Values) -> Array:
    """The values that the solve lowers. Smoothed ones count only where the exact are finite."""
    if values.smoothed is None:
        return values.exact
    return jnp.where(kinks.on & jnp.isfinite(values.exact), values.smoothed, values.exact)


def seen(kinks: Kinks, values: Values) -> Kinks:
    return kinks if values.arguments is None else kinks._replace(arguments=values.arguments)


def sized(kinks: Kinks, values: Values, step: float) -> Kinks:
    """The kinks with their arguments' sizes raised to what a step of this length has shown."""
    if values.arguments is None:
        return kinks
    changes = jnp.abs(values.arguments - kinks.arguments) / step
    return kinks._replace(sizes=jnp.maximum(kinks.sizes, jnp.where(changes < jnp.inf, changes, 0)))


def are_met(kinks: Kinks) -> Array:
    return nearness.is_near(kinks.arguments, kinks.sizes, nearness.met_share(kinks.sizes))


def are_crossed(kinks: Kinks, values: Values) -> Array:
    """Whether a step has passed over an abs term, or by the tip of a norm."""
    if values.arguments is None:
        return jnp.array(False)
    return jnp.any((_cosines(kinks, values) < 0) & jnp.isfinite(kinks.arguments * values.arguments))


def narrowed(kinks: Kinks, barrier: Array | float) -> Kinks:
    """The kinks with the smoothing parameters for this μ. A term that has been infinitely far, as
    in a branch not taken, has shown no size, and gets one."""
    sizes = jnp.where(jnp.isinf(kinks.arguments) & (kinks.sizes == 0), 1, kinks.sizes)
    return kinks._replace(epsilons=jnp.where(kinks.on, barrier * sizes, 0))


def centred(kinks: Kinks, values: Values) -> Kinks:
    kinks = seen(kinks, values)
    u, lifted = _lifted(kinks)
    return kinks._replace(slopes=_inside(u / lifted))


def smoothing(kinks: Kinks) -> Smoothing:
    (u, lifted), p = _lifted(kinks), kinks.slopes
    # The minimum keeps XLA from multiplying the two divisors, whose product can underflow.
    central = jnp.minimum(kinks.epsilons / lifted, 1) / nonzero(lifted - kinks.epsilons)
    curvature = jnp.maximum((1 - p * p) / nonzero(lifted + p * u), _LEAST_CURVATURE * central)
    most = jnp.where(kinks.relaxed, 1 / nonzero(_RELAXED * kinks.sizes), jnp.inf)
    model = u / lifted, curvature, 1 / lifted, p, 0 * p, jnp.minimum(curvature, most)
    return Smoothing(kinks.epsilons, kinks.arguments, *model)


def relaxed(kinks: Kinks, delta_w: Array) -> Kinks:
    """Relax the concave terms once the inertia correction outweighs the Hessian's smooth part.

    On the ridge of a term −|u|, the curvature across it grows as 1/ε. A correction that large
    shortens the steps along the ridge alike, and by symmetry the solve may never leave it.
    """
    return kinks._replace(relaxed=kinks.relaxed | (kinks.on & (delta_w > _SMOOTH_CURVATURE)))


def at_solution(kinks: Kinks, share: float) -> Smoothing:
    """The model for the derivative of a solution. The multipliers are the slopes, and an active
    kink is as stiff as one whose smoothing parameter is this share of its size."""
    model, most = smoothing(kinks), 1 / nonzero(share * kinks.sizes)
    curvature, across = (jnp.minimum(part, most) for part in (model.curvature, model.across))
    return model._replace(slope=kinks.slopes, curvature=curvature, concave=curvature, across=across)


def stepped(kinks: Kinks, values: Values, step_size: Array) -> Kinks:
    """The slopes after a whole Newton step, of which x has taken this share."""
    if values.arguments is None:
        return kinks
    # The epigraph variable of a long maximum is reset to its best value at each point. That is no
    # part of the Newton step, and would upset the slopes of all the entries that tie.
    moved = values.arguments if values.followed is None else values.followed
    model, cosines = smoothing(kinks), _cosines(kinks, values._replace(arguments=moved))
    old, new = _finite(kinks.arguments), _finite(moved)
    # The slope of a norm is a vector. Take its parts along the old argument u and across it, and
    # then project it on the new argument.
    along = jnp.abs(model.slope) + model.curvature * (cosines * abs(new) - abs(old)) / step_size
    sines = jnp.sqrt(1 - cosines**2)
    across = model.across * abs(new) * sines / step_size
    slopes, length = along * cosines + across * sines, jnp.sqrt(along**2 + across**2)
    # A slope longer than one means that u should leave zero. Keep its whole length then: with only
    # its part along u, the steps spiral into zero.
    slopes = jnp.where(new < 0, -1, 1) * jnp.where((length > 1) & (slopes > 0), length, slopes)
    share, p = jnp.clip(step_size, *_TO_BOUNDARY), kinks.slopes
    slopes = _inside(jnp.clip(slopes, p - share * (1 + p), p + share * (1 - p)))
    return sized(kinks, values, 1)._replace(arguments=values.arguments, slopes=slopes)


def _lifted(kinks: Kinks) -> tuple[Array, Array]:
    """The argument u, and the variable t ≥ |u| on the central path."""
    u = _finite(kinks.arguments)
    longer = jnp.maximum(jnp.abs(u), kinks.epsilons)  # keeps the squares in range
    ratio = jnp.minimum(jnp.abs(u), kinks.epsilons) / nonzero(longer)
    return u, nonzero(kinks.epsilons + longer * jnp.sqrt(1 + ratio * ratio))


def _finite(arguments: Array) -> Array:
    """An abs term that is infinitely far counts as flat."""
    return jnp.where(jnp.isfinite(arguments), arguments, 0)


def _inside(slopes: Array) -> Array:
    return jnp.clip(slopes, eps(slopes) - 1, 1 - eps(slopes))


def _cosines(kinks: Kinks, values: Values) -> Array:
    """The cosine of the angle between each term's old and new argument. For a norm only lengths are
    known, so the length half-way gives the angle."""
    assert values.arguments is not None
    old, new = kinks.arguments, values.arguments
    signs = jnp.where((old < 0) == (new < 0), 1, -1).astype(old.dtype)
    if values.midway is None:
        return signs
    total = abs(old) + abs(new)
    old, middle, new = (abs(part) / total for part in (old, values.midway, new))
    cosines = (4 * middle**2 - old**2 - new**2) / (2 * old * new)
    return jnp.where(jnp.isfinite(cosines) & (signs > 0), jnp.clip(cosines, -1, 1), signs)
