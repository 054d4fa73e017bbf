"""A copy of a jaxpr with its kinks rounded off over a given width.

Each rounded operation equals the exact one beyond that width, or all but so for a maximum over an
axis. Within it, its slope is a convex combination of the slopes on the kink's sides. A width of
zero gives the exact function.

Whatever a kink affects is computed twice, exact and rounded. Every integer, and the test of every
loop, comes from the exact values. So the copy takes the same branches and as many steps as the
original. XLA drops the exact values that nothing reads.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from lscg_jax._problem.kinks.finding import Place, only_clips
from lscg_jax._runtime import jaxprs

_SOFTMAX_WIDTHS = 8  # a maximum over an axis has the temperature width / 8, and reaches 8 widths


class _Pair(NamedTuple):
    exact: Any
    rounded: Any  # the same object, if no kink affects it


def rounded(closed: Any, kinks: frozenset[Place], x: Array, width: Array) -> Array:
    """The first output of a closed jaxpr of x, with these kinks rounded."""
    return _Copy(kinks, width).run(closed, [_Pair(x, x)], ())[0].rounded


class _Copy:
    def __init__(self, kinks: frozenset[Place], width: Array) -> None:
        self._kinks, self._width = kinks, width
        self._enclosing = {kink[:k] for kink in kinks for k in range(1, len(kink))}

    def run(self, closed: Any, inputs: list[_Pair], scope: Place) -> list[_Pair]:
        jaxpr, consts = jaxprs.opened(closed), getattr(closed, "consts", [])
        known = {var: _Pair(c, c) for var, c in zip(jaxpr.constvars, consts, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[_Pair]:
            return [_Pair(a.val, a.val) if isinstance(a, Literal) else known[a] for a in atoms]

        for index, equation in enumerate(jaxpr.eqns):
            if not equation.primitive.name.startswith("debug_"):  # the original does the printing
                results = self._apply(equation, read(equation.invars), (*scope, index))
                known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, args: list[_Pair], place: Place) -> list[_Pair]:
        name, params = equation.primitive.name, equation.params
        affected = any(arg.rounded is not arg.exact for arg in args)
        exact_args, rounded_args = [a.exact for a in args], [a.rounded for a in args]
        if place in self._enclosing or affected or equation.effects:
            if name == "remat2":
                body = functools.partial(self.run, params["jaxpr"], scope=(*place, 0))
                return jax.checkpoint(body, policy=params["policy"])(_detached(args))
            if name in jaxprs.CALLS:
                return self.run(jaxprs.callee(equation), args, (*place, 0))
            if name in ("scan", "while") or jaxprs.is_branch(equation):
                return self._control(equation, _detached(args), place)

        exact = jaxprs.bind(equation, exact_args)
        if place in self._kinks:
            width = jnp.asarray(self._width, equation.outvars[0].aval.dtype)
            if name == "custom_jvp_call":
                moved = _norm_with_rule(width, equation, rounded_args)
            else:
                moved = [_ROUNDED[name](width, *rounded_args, **params)]
        elif place in self._enclosing and only_clips(equation):
            moved = [self._clip(equation, args[0], place)]
        elif affected and name not in jaxprs.STAIRCASES and not equation.effects:
            moved = jaxprs.bind(equation, rounded_args)
        else:
            moved = exact
        pairs = zip(exact, moved, equation.outvars, strict=True)
        return [_Pair(a, a if _is_integer(var) else b) for a, b, var in pairs]

    def _control(self, equation: Any, args: list[_Pair], place: Place) -> list[_Pair]:
        params = equation.params

        def body(closed: Any, k: int, *given: _Pair) -> list[_Pair]:
            return _detached(self.run(closed, list(given), (*place, k)))

        if equation.primitive.name == "cond":
            branches = [functools.partial(body, b, k) for k, b in enumerate(params["branches"])]
            return lax.switch(args[0].exact, branches, *args[1:])
        closed, consts, start, rows = jaxprs.loop_parts(equation, args)
        if equation.primitive.name == "while":
            given = args[: params["cond_nconsts"]]
            return lax.while_loop(
                lambda carry: body(params["cond_jaxpr"], 1, *given, *carry)[0].exact,
                lambda carry: body(closed, 0, *consts, *carry),
                start,
            )

        def step(carry: list[_Pair], row: list[_Pair]) -> tuple[list[_Pair], list[_Pair]]:
            results = body(closed, 0, *consts, *carry, *row)
            return results[: len(start)], results[len(start) :]

        carry, stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
        return carry + stacked

    def _clip(self, equation: Any, arg: _Pair, place: Place) -> Array:
        """A clip keeps its own derivative rule. It is rounded only at a kink on both sides of
        which that rule is the true derivative, as `relu`'s is and a straight-through one is not."""

        def with_rule(u: Array) -> Array:
            return jaxprs.bind(equation, [u])[0]

        def without(kinks: frozenset[Place], u: Array) -> Array:
            copy = _Copy(kinks, self._width)
            return copy.run(jaxprs.callee(equation), [_Pair(u, u)], (*place, 0))[0].rounded

        kept, smooth = with_rule(arg.rounded), without(self._kinks, arg.rounded)
        use = smooth != kept
        for side in (-2, 2):
            u = lax.stop_gradient(arg.rounded + jnp.asarray(side * self._width, arg.rounded.dtype))
            rule, true = (
                jax.jvp(fun, (u,), (jnp.ones_like(u),))[1]
                for fun in (with_rule, functools.partial(without, frozenset()))
            )
            use &= rule == true
        return jnp.where(use, smooth, kept)


def _is_integer(var: Any) -> bool:
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.integer))


def _detached(pairs: list[_Pair]) -> list[_Pair]:
    """The exact slope at a kink may be NaN, and must not enter a body's derivative."""
    return [_Pair(lax.stop_gradient(pair.exact), pair.rounded) for pair in pairs]


def _huber(width: Array, inside: Array, square: Array, exact: Array) -> Array:
    width = jnp.where(width > 0, width, 1)
    return jnp.where(inside, square / (2 * width) + width / 2, exact)


def _abs(width: Array, u: Array) -> Array:
    inside = jnp.abs(u) < width
    near = jnp.where(inside, u, 0)
    return _huber(width, inside, jnp.real(near * jnp.conj(near)), jnp.abs(jnp.where(inside, 1, u)))


def _sqrt(width: Array, square: Array, **_: Any) -> Array:
    inside = (square < width**2) & (width > 0)
    return _huber(width, inside, square, jnp.sqrt(jnp.where(inside, 1, square)))


def _norm_with_rule(width: Array, equation: Any, args: list[Any]) -> list[Array]:
    """The rule still gives the slope, except at the tip, where it may be NaN."""
    plain = jaxprs.bind(equation, args)
    tip = plain[0] == 0
    fitting = (jnp.ndim(tip) == 0 or jnp.shape(arg) == tip.shape for arg in args)
    aside = [
        jnp.where(tip, jnp.ones_like(a), a) if fits else a
        for a, fits in zip(args, fitting, strict=True)
    ]
    return [_abs(width, jnp.where(tip, 0, jaxprs.bind(equation, aside)[0])), *plain[1:]]


def _max(width: Array, a: Array, b: Array) -> Array:
    inside = jnp.abs(a - b) < width
    gap = jnp.where(inside, a - b, 0)
    return jnp.where(inside, (a + b + _huber(width, inside, gap**2, gap)) / 2, jnp.maximum(a, b))


def _min(width: Array, a: Array, b: Array) -> Array:
    return -_max(width, -a, -b)


def _reduce_max(width: Array, u: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    top = lax.stop_gradient(jnp.max(u, axes, keepdims=True, initial=-jnp.inf))
    if not u.size:
        return top.squeeze(axes)
    heat = jnp.where(width > 0, width, 1) / _SOFTMAX_WIDTHS
    near = (u - top > -_SOFTMAX_WIDTHS * width) | (u == top)
    terms = jnp.where(near, jnp.exp(jnp.where(near & jnp.isfinite(u), u - top, 0) / heat), 0)
    soft = top.squeeze(axes) + heat * jnp.log(jnp.sum(terms, axes))
    return jnp.where(width > 0, soft, jnp.max(u, axes))


_ROUNDED: dict[str, Callable[..., Array]] = {
    "abs": _abs,
    "sqrt": _sqrt,
    "max": _max,
    "min": _min,
    "clamp": lambda width, low, u, high: _min(width, _max(width, u, low), high),
    "reduce_max": _reduce_max,
    "reduce_min": lambda width, u, **params: -_reduce_max(width, -u, **params),
}
