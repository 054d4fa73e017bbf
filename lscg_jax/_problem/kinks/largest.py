"""The sum of the k largest of many entries, such as a maximum or a conditional value at risk.

It is the least of k·t + Σ max(u − t, 0) over an epigraph variable t (Rockafellar and Uryasev, J.
Risk 2(3), 2000). So each entry has one abs term, and none lies within another. The epigraph
variable is one more variable, which is condensed out of the system.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._problem.kinks.abs_terms import Slots, abs_term
from lscg_jax._problem.kinks.values import Value
from lscg_jax._runtime.arrays import nonzero

_FEW = 32  # entries, up to which abs terms within abs terms take as few steps


def count(value: Value, users: dict[Value, list[Value]]) -> int | None:
    """k, if all that is read of this kink is the sum of its k largest entries, or of the others."""
    name, shape = value.operation, value.equation.invars[0].aval.shape
    if name in ("reduce_max", "reduce_min"):
        return 1 if math.prod(shape[a] for a in value.equation.params["axes"]) > _FEW else None
    if name not in ("sort", "top_k") or len(shape) > 1 or shape[0] <= _FEW:
        return None
    ranks = np.arange(value.atom.aval.size)[:: -1 if name == "sort" else 1]
    while len(readers := users.get(value, [])) == 1:
        value = readers[0]
        if value.operation == "slice":
            given = value.equation.params
            ranks = ranks[given["start_indices"][0] : given["limit_indices"][0]]
        elif value.operation == "rev":
            ranks = ranks[::-1]
        elif value.operation != "neg":
            break
        if value.atom.aval.size != len(ranks):  # a stride
            return None
    if value.operation != "reduce_sum" or not 0 < len(ranks) < shape[0]:
        return None
    if ranks.min() == 0:
        return len(ranks)
    return int(ranks.min()) if ranks.max() == shape[0] - 1 else None


def smoothed(slots: Slots, equation: Any, u: Array, k: int) -> Array:
    """The equation's output. Of a sort, each of the two parts holds its mean."""
    name, axes = equation.primitive.name, equation.params.get("axes", (0,))
    u = jnp.moveaxis(u, axes, range(len(axes)))
    u = u.reshape(-1, *u.shape[len(axes) :])
    if name == "reduce_min":
        return -_sum(slots, -u, 1)
    total = _sum(slots, u, k)
    if name == "sort":
        rest = len(u) - k
        return jnp.where(np.arange(len(u)) < rest, (jnp.sum(u) - total) / rest, total / k)
    return jnp.full(k, total / k) if name == "top_k" else total


def _sum(slots: Slots, u: Array, k: int) -> Array:
    """Along the first axis. For a value the epigraph variable is the best one. Otherwise it follows
    u from the abs terms' centres, as it would in a Newton step."""
    smoothing, fixed = slots.take(*u.shape), lax.stop_gradient(u)
    epsilon, centre, _, curvature, *_ = (part.astype(u.dtype) for part in smoothing)
    if slots.mode == "value":
        epigraph = _best_epigraph(fixed, epsilon, k)
    else:
        known = jnp.isfinite(centre) & jnp.isfinite(fixed)
        curvature = jnp.where(known, curvature, 0)
        shares = curvature / nonzero(jnp.sum(curvature, axis=0, keepdims=True))
        epigraph = jnp.sum(shares * jnp.where(known, u - centre, 0), axis=0)
    epigraph = jnp.where(jnp.any(epsilon > 0, axis=0), epigraph, _exact_epigraph(fixed, k))
    slots.report(excesses := u - epigraph[None])
    above, rest = abs_term(smoothing, slots.mode, excesses)
    return k * epigraph + jnp.sum(jnp.where(above, excesses, 0) + rest / 2, axis=0)


def _best_epigraph(u: Array, epsilon: Array, k: int) -> Array:
    """Where the slopes of the smoothed max(u − t, 0) add up to k, by bisection."""

    def halve(_: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sides[0] / 2 + sides[1] / 2
        v = u - middle[None]
        slopes = jnp.where(v > -jnp.inf, v / nonzero(epsilon + jnp.hypot(v, epsilon)), -1)
        low = jnp.sum(slopes, axis=0) > 2 * k - len(u)
        return jnp.where(low, middle, sides[0]), jnp.where(low, sides[1], middle)

    # So far beyond all entries, their slopes are 0 or 1 within less than one in all.
    reach, least = (
        2 * jnp.sum(epsilon, axis=0),
        jnp.min(jnp.where(u > -jnp.inf, u, jnp.inf), axis=0),
    )
    sides = least - reach, jnp.max(u, axis=0) + reach
    return lax.fori_loop(0, jnp.finfo(u.dtype).bits, halve, sides)[0]


def _exact_epigraph(u: Array, k: int) -> Array:
    """Halfway between the k-th entry and the next."""
    if k > 1:
        last, following = lax.top_k(u, k + 1)[0][-2:]
    else:  # a sort would not fit one kernel
        top = lax.broadcasted_iota(jnp.int32, u.shape, 0) == lax.argmax(u, 0, jnp.int32)[None]
        last, following = jnp.max(u, axis=0), jnp.max(jnp.where(top, -jnp.inf, u), axis=0)
    return jnp.where(following > -jnp.inf, last / 2 + following / 2, last)
