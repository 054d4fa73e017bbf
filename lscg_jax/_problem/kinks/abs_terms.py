"""Each kind of kink, written with the one abs term |u|, and that abs term made smooth.

Lift |u| to a variable t ≥ ±u with a logarithmic barrier of weight ε, and minimize over t. That
gives t = ε + √(u² + ε²), and leaves

    ψ(u) = t − 2ε − ε·log(t / 2ε),   ψ′(u) = u / t.

ψ is convex and at most |u|, so it never makes a convex problem infeasible. A norm is the same, with
the second-order cone's barrier. A smoothing parameter ε of zero gives the exact function.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._runtime.arrays import nonzero
from lscg_jax._runtime.ask_tell import Smoothing

Mode = Literal["value", "followed", "quadratic", "linear", "centred"]
"""ψ itself, in two ways that `largest` tells apart; or the engine's model of it around the argument
at hand. The last two leave out the curvature of plain abs terms, and the last is around the
`centre`, for differences of derivatives."""
_MODELS = "quadratic", "linear", "centred"


class Slots:
    """Hands each abs term in turn its part of a `Smoothing`, and collects the abs terms' arguments.
    Without one, it only counts."""

    def __init__(self, smoothing: Smoothing | None, mode: Mode) -> None:
        self._rounding, self.mode = smoothing, mode
        self.used = 0
        self.arguments: list[Array] = []

    def take(self, *shape: int) -> Smoothing:
        first, self.used = self.used, self.used + math.prod(shape)
        if self._rounding is None:
            return Smoothing.full(jnp.zeros(shape))
        return Smoothing(*(part[first : self.used].reshape(shape) for part in self._rounding))

    def raised(self, value: Array) -> Array:
        """The value of the latest abs terms, kept above zero, where a root of it has no slope."""
        assert self._rounding is not None
        epsilons = self._rounding.epsilon[self.used - value.size : self.used]
        return value + 2 * epsilons.reshape(value.shape).astype(value.dtype)

    def report(self, arguments: Array) -> None:
        self.arguments.append(arguments.ravel())

    def abs_term(self, u: Array) -> tuple[Array, Array]:
        self.report(u)
        return abs_term(self.take(*u.shape), self.mode, u)


def abs_term(smoothing: Smoothing, mode: Mode, u: Array) -> tuple[Array, Array]:
    """The side of the abs term, and the excess of ψ over ±u. Their sum would lose a far smaller
    operand of a maximum."""
    epsilon, centre, slope, curvature, _, _, offset, _ = (p.astype(u.dtype) for p in smoothing)
    centre = _around(mode, u, centre)
    above, smooth = centre >= 0, jnp.isfinite(centre) & (epsilon > 0)
    size = jnp.where(smooth, jnp.where(above, centre, -centre), 0)
    epsilon = jnp.where(smooth, epsilon, 1)
    longer = jnp.maximum(lax.stop_gradient(size), epsilon)  # keeps the squares in range
    root = longer * jnp.sqrt((size / longer) ** 2 + (epsilon / longer) ** 2)
    excess = epsilon * (
        epsilon / (root + size) - 1 - jnp.log(epsilon + root) + jnp.log(2 * epsilon)
    )
    if mode in _MODELS:
        du = jnp.where(smooth, u - centre, 0)
        excess += offset + du * (slope - jnp.where(above, 1, -1).astype(u.dtype))
        excess += curvature * du * du / 2 if mode == "quadratic" else 0
    return above, jnp.where(smooth, excess, 0)


def _around(mode: Mode, u: Array, centre: Array) -> Array:
    return u if mode not in _MODELS else centre if mode == "centred" else lax.stop_gradient(u)


def _abs(slots: Slots, u: Array) -> Array:
    if jnp.iscomplexobj(u):
        return _sqrt(slots, u.real**2 + u.imag**2)
    above, excess = slots.abs_term(u)
    return jnp.where(above, u, -u) + excess


def _sqrt(slots: Slots, square: Array, **params: Any) -> Array:
    """Of a sum of squares, whose terms are not at hand."""
    slots.report(jnp.sqrt(lax.stop_gradient(square)))
    epsilon, centre, _, along, across, *_ = (
        p.astype(square.dtype) for p in slots.take(*square.shape)
    )
    at = _around(slots.mode, square, centre**2)
    smooth = epsilon > 0
    exact, epsilon = jnp.sqrt(jnp.where(smooth, 1, square)), jnp.where(smooth, epsilon, 1)
    lifted = epsilon + jnp.sqrt(at + epsilon**2)
    value = lifted - 2 * epsilon - epsilon * jnp.log(lifted / (2 * epsilon))
    if slots.mode in _MODELS:
        radial = (square - at) / nonzero(2 * jnp.sqrt(at))
        value += across * (square - at) / 2 + jnp.where(at > 0, along - across, 0) * radial**2 / 2
    return jnp.where(smooth, value, exact)


def maximum(slots: Slots, a: Array, b: Array) -> Array:
    a, b = jnp.broadcast_arrays(a, b)
    above, excess = slots.abs_term(a - b)
    return jnp.where(above | jnp.isnan(a), a, b) + excess / 2


def minimum(slots: Slots, a: Array, b: Array) -> Array:
    return -maximum(slots, -a, -b)


def _reduce_max(slots: Slots, u: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    """A tournament."""
    if not u.size:
        return jnp.max(u, axes, initial=-jnp.inf)
    u = jnp.moveaxis(u, axes, range(len(axes)))
    u = u.reshape(-1, *u.shape[len(axes) :])
    while half := len(u) // 2:
        u = jnp.concatenate([u[2 * half :], maximum(slots, u[:half], u[half : 2 * half])])
    return u[0]


def _cummax(slots: Slots, u: Array, *, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(functools.partial(maximum, slots), u, reverse, axis)


def _sort(slots: Slots, u: Array, *, dimension: int, **_: Any) -> Array:
    u = jnp.moveaxis(u, dimension, -1)
    partners = _sorting_network(u.shape[-1])

    def exchange(u: Array, stage: Any) -> tuple[Array, Array]:
        other = u[..., stage[0]]
        later = jnp.broadcast_to(stage[0] < np.arange(u.shape[-1], dtype=np.int32), u.shape)
        gap = jnp.where(later, u - other, other - u)
        in_order, excess = abs_term(stage[1], slots.mode, gap)
        return jnp.where(in_order, u, other) + jnp.where(later, excess, -excess) / 2, gap

    u, gaps = lax.scan(exchange, u, (partners, slots.take(len(partners), *u.shape)))
    slots.report(gaps)
    return jnp.moveaxis(u, -1, dimension)


def _sorting_network(n: int) -> np.ndarray:
    """Each entry's partner at each stage of a bitonic sort (Batcher, AFIPS 1968), or itself."""
    places, stages = np.arange(n, dtype=np.int32), []
    for merge in range((n - 1).bit_length()):
        for mask in ((2 << merge) - 1, *(1 << k for k in reversed(range(merge)))):
            stages.append(np.where(places ^ mask < n, places ^ mask, places))
    return np.array(stages)


def _top_k(slots: Slots, u: Array, *, k: int, axis: int = -1, **_: Any) -> Array:
    axis %= u.ndim
    return -lax.slice_in_dim(_sort(slots, -u, dimension=axis), 0, k, axis=axis)


def _mirrored(rule: Callable[..., Array]) -> Callable[..., Array]:
    return lambda slots, u, **params: -rule(slots, -u, **params)


RULES: dict[str, Callable[..., Array]] = {
    "abs": _abs,
    "sqrt": _sqrt,
    "max": maximum,
    "min": minimum,
    "clamp": lambda slots, low, u, high: minimum(slots, maximum(slots, u, low), high),
    "reduce_max": _reduce_max,
    "reduce_min": _mirrored(_reduce_max),
    "cummax": _cummax,
    "cummin": _mirrored(_cummax),
    "sort": _sort,
    "top_k": _top_k,
}


def count(equation: Any) -> int:
    """The abs terms of a kink."""
    if (rule := RULES.get(equation.primitive.name)) is None:
        return int(equation.outvars[0].aval.size)

    def one_for_each(*operands: Array) -> Array:
        rule(slots := Slots(None, "value"), *operands, **equation.params)
        return jnp.zeros(slots.used)

    shapes = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars)
    return int(jax.eval_shape(one_for_each, *shapes).size)
