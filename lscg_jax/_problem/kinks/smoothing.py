"""A copy of a jaxpr with its kinks smoothed, each abs term as a `Smoothing` says.

Whatever a kink affects is computed twice, exact and smoothed. Every integer, and the test of every
loop, comes from the exact values. So the copy takes the same branches and as many steps as the
original. XLA drops the exact values that nothing reads.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from lscg_jax._problem.kinks import abs_terms, largest
from lscg_jax._problem.kinks.abs_terms import Mode, Slots
from lscg_jax._problem.kinks.finding import Kinks, only_clips
from lscg_jax._problem.kinks.values import Place
from lscg_jax._runtime import jaxprs
from lscg_jax._runtime.ask_tell import Smoothing
from lscg_jax._runtime.sharded import replicated, sharded_as
from lscg_jax._runtime.xla import vary_like

_FEWEST = 32  # abs terms, so that functions with fewer share an engine


class _Pair(NamedTuple):
    exact: Any
    smoothed: Any  # the same object, if no kink affects it


class Copy:
    """Of a closed jaxpr of x.

    Attributes:
        size: the number of abs terms. Those in a `while` loop or a long scan count once. Some
            may be spare, with an argument that is always one.
    """

    _like: Array

    def __init__(self, closed: Any, kinks: Kinks) -> None:
        self._closed, self._kinks = closed, kinks
        self._enclosing = {kink[:k] for kink in kinks for k in range(1, len(kink))}
        self._sizes: dict[Place, int] = {}  # of the bodies
        self._long_scans: set[Place] = set()
        count = self._count(closed, ())
        self.size = max(count, _FEWEST) if count else 0

    def __call__(self, x: Array, smoothing: Smoothing, mode: Mode) -> tuple[Array, Array]:
        """The first output, and the argument of each abs term."""
        run = copy.copy(self)  # x may be a tracer, which must not outlive this call
        run._like = x
        outputs, arguments = run._body(self._closed, (), mode, smoothing, [_Pair(x, x)])
        spare = self.size - len(arguments)
        return outputs[0].smoothed, jnp.pad(arguments, (0, spare), constant_values=1)

    def _count(self, closed: Any, scope: Place) -> int:
        total = 0
        for index, equation in enumerate(jaxprs.opened(closed).eqns):
            place, params = (*scope, index), equation.params
            if isinstance(self._kinks.get(place), int):
                total += equation.invars[0].aval.size
            elif place in self._kinks:
                total += abs_terms.count(equation)
            elif place in self._enclosing:
                bodies = params.get("branches", [params.get("body_jaxpr", jaxprs.callee(equation))])
                inside = sum(self._count(body, (*place, k)) for k, body in enumerate(bodies))
                steps = params.get("length", 1)
                if equation.primitive.name == "scan" and steps * inside > _MOST_IN_A_SCAN:
                    self._long_scans.add(place)
                    steps = 1
                total += steps * inside
        self._sizes[scope] = total
        return total

    def _body(
        self, closed: Any, scope: Place, mode: Mode, smoothing: Smoothing, inputs: list[_Pair]
    ) -> tuple[list[_Pair], Array]:
        slots, dtype = Slots(smoothing, mode), self._like.dtype
        outputs = self._run(closed, scope, slots, inputs)
        arguments = [jnp.zeros(0, dtype), *(part.astype(dtype) for part in slots.arguments)]
        return _detached(outputs), vary_like(jnp.concatenate(arguments), self._like)

    def _run(self, closed: Any, scope: Place, slots: Slots, inputs: list[_Pair]) -> list[_Pair]:
        jaxpr, consts = jaxprs.opened(closed), getattr(closed, "consts", [])
        known = {var: _Pair(c, c) for var, c in zip(jaxpr.constvars, consts, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[_Pair]:
            return [_Pair(a.val, a.val) if isinstance(a, Literal) else known[a] for a in atoms]

        for index, equation in enumerate(jaxpr.eqns):
            if not equation.primitive.name.startswith("debug_"):  # the original does the printing
                results = self._apply(equation, (*scope, index), slots, read(equation.invars))
                known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, place: Place, slots: Slots, args: list[_Pair]) -> list[_Pair]:
        name = equation.primitive.name
        affected = any(arg.smoothed is not arg.exact for arg in args)
        if place in self._enclosing or affected or equation.effects:
            nested = _NESTED.get(name) if name != "cond" or jaxprs.is_branch(equation) else None
            if nested:
                outputs, arguments = nested(self, equation, place, slots, _detached(args))
                slots.report(arguments)
                return outputs
            if name in jaxprs.CALLS:
                return self._run(jaxprs.callee(equation), (*place, 0), slots, args)

        exact, moved = jaxprs.bind(equation, [a.exact for a in args]), [a.smoothed for a in args]
        # The abs terms are whole on every device, as the engine's state is.
        if place in self._kinks and name != "custom_jvp_call":
            args, moved = replicated((args, moved))
        if isinstance(k := self._kinks.get(place), int):
            moved = [largest.smoothed(slots, equation, moved[0], k), *exact[1:]]
        elif place in self._kinks and name == "select_n":
            moved = [_choice(slots, self._kinks[place] == "max", replicated(exact[0]), *args)]
        elif place in self._kinks and name == "custom_jvp_call":
            moved = _norm_with_rule(slots, equation, moved)
        elif place in self._kinks:
            moved = [
                jnp.asarray(a, v.aval.dtype) for a, v in zip(moved, equation.invars, strict=True)
            ]
            moved = [abs_terms.RULES[name](slots, *moved, **equation.params), *exact[1:]]
        elif place in self._enclosing and only_clips(equation):
            moved = [self._clip(equation, place, slots, args[0].smoothed)]
        elif affected and name not in jaxprs.STAIRCASES and not equation.effects:
            moved = jaxprs.bind(equation, moved)
        else:
            moved = exact
        if self._kinks.get(place) == "cusp":
            moved = [slots.raised(moved[0]), *moved[1:]]
        if place in self._kinks:
            moved = [sharded_as(moved[0], equation.outvars[0].aval.sharding), *moved[1:]]
        pairs = zip(exact, moved, equation.outvars, strict=True)
        return [_Pair(a, a if _is_integer(var) else b) for a, b, var in pairs]

    def _inner(
        self, closed: Any, scope: Place, slots: Slots, *steps: int
    ) -> tuple[Callable[..., tuple[list[_Pair], Array]], Smoothing]:
        """A body as a function of its smoothing and its inputs, and that smoothing."""
        smoothing = slots.take(*steps, self._sizes.get(scope, 0))
        return functools.partial(self._body, closed, scope, slots.mode), smoothing

    def _checkpoint(self, equation: Any, place: Place, slots: Slots, args: list[_Pair]) -> Any:
        body, smoothing = self._inner(equation.params["jaxpr"], (*place, 0), slots)
        return jax.checkpoint(body, policy=equation.params["policy"])(smoothing, args)

    def _branch(self, equation: Any, place: Place, slots: Slots, args: list[_Pair]) -> Any:
        """The abs terms of the branches that are not taken are infinitely far."""
        bodies = enumerate(equation.params["branches"])
        cases = [self._inner(body, (*place, k), slots) for k, body in bodies]

        def case(k: int, inputs: list[_Pair]) -> tuple[list[_Pair], Array]:
            outputs, own = cases[k][0](cases[k][1], inputs)
            far = [jnp.full_like(smoothing.epsilon, jnp.inf) for _, smoothing in cases]
            return outputs, jnp.concatenate([*far[:k], own, *far[k + 1 :]])

        branches = [functools.partial(case, k) for k in range(len(cases))]
        return lax.switch(args[0].exact, branches, args[1:])

    def _scan(self, equation: Any, place: Place, slots: Slots, args: list[_Pair]) -> Any:
        closed, consts, start, rows = jaxprs.loop_parts(equation, args)
        length, reverse = equation.params["length"], equation.params["reverse"]
        if place in self._long_scans:
            shared, far = self._shared(closed, place, slots)

            def shared_step(now: Any, row: list[_Pair]) -> Any:
                outputs, nearest = shared([*consts, *now[0], *row], now[1])
                return (outputs[: len(start)], nearest), outputs[len(start) :]

            (carry, nearest), stacked = lax.scan(shared_step, (start, far), rows, length, reverse)
            return carry + stacked, nearest
        body, smoothings = self._inner(closed, (*place, 0), slots, length)

        def step(carry: list[_Pair], given: Any) -> Any:
            outputs, arguments = body(given[0], [*consts, *carry, *given[1]])
            return outputs[: len(start)], (outputs[len(start) :], arguments)

        carry, (stacked, arguments) = lax.scan(step, start, (smoothings, rows), length, reverse)
        return carry + stacked, arguments

    def _while(self, equation: Any, place: Place, slots: Slots, args: list[_Pair]) -> Any:
        closed, consts, start, _ = jaxprs.loop_parts(equation, args)
        (shared, far), params = self._shared(closed, place, slots), equation.params
        given = args[: params["cond_nconsts"]]

        def goes_on(now: Any) -> Array:
            inputs = [_Pair(pair.exact, pair.exact) for pair in given + now[0]]
            return self._run(params["cond_jaxpr"], (*place, 1), slots, inputs)[0].exact

        return lax.while_loop(goes_on, lambda now: shared(consts + now[0], now[1]), (start, far))

    def _shared(self, closed: Any, place: Place, slots: Slots) -> tuple[Callable[..., Any], Array]:
        """A loop's body whose steps share their smoothing parameters, and have no model. It carries
        each abs term's nearest approach, which begins as the second result."""
        smoothing = slots.take(self._sizes.get((*place, 0), 0))

        def body(inputs: list[_Pair], nearest: Array) -> tuple[list[_Pair], Array]:
            outputs, arguments = self._body(closed, (*place, 0), "value", smoothing, inputs)
            arguments = lax.stop_gradient(arguments)
            return outputs, jnp.where(jnp.abs(arguments) < jnp.abs(nearest), arguments, nearest)

        return body, vary_like(jnp.full_like(smoothing.epsilon, jnp.inf), self._like)

    def _clip(self, equation: Any, place: Place, slots: Slots, u: Array) -> Array:
        """A clip keeps its own derivative rule. It is smoothed only where that rule is the true
        derivative on both sides, as `relu`'s is and a straight-through one is not."""

        def with_rule(u: Array) -> Array:
            return jaxprs.bind(equation, [u])[0]

        closed = jaxprs.callee(equation)
        faithful = jnp.array(True)
        for far in (-_FAR, _FAR):
            at = jnp.full_like(u, far)
            rule, true = (
                jax.jvp(fun, (at,), (jnp.ones_like(at),))[1]
                for fun in (with_rule, lambda u: jaxprs.evaluate(closed, u)[0])
            )
            faithful &= jnp.all(rule == true)
        smooth = self._run(closed, (*place, 0), slots, [_Pair(u, u)])[0].smoothed
        return jnp.where(faithful, smooth, with_rule(u))


_MOST_IN_A_SCAN = 100_000  # abs terms. A model for each would undo what a checkpoint saves
_FAR = 1e30  # beyond the sides of any clip
_NESTED = {
    "remat2": Copy._checkpoint,
    "cond": Copy._branch,
    "scan": Copy._scan,
    "while": Copy._while,
}


def _is_integer(var: Any) -> bool:
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.integer))


def _detached(pairs: list[_Pair]) -> list[_Pair]:
    """The exact slope at a kink may be NaN, and must not enter a body's derivative."""
    return [_Pair(lax.stop_gradient(pair.exact), pair.smoothed) for pair in pairs]


def _choice(slots: Slots, larger: bool, exact: Array, test: _Pair, a: _Pair, b: _Pair) -> Array:
    """A `where` that takes the larger of two values, or the smaller, wherever it does so."""
    smooth = (abs_terms.maximum if larger else abs_terms.minimum)(slots, a.smoothed, b.smoothed)
    holds = exact == (jnp.maximum if larger else jnp.minimum)(a.exact, b.exact)
    return jnp.where(holds, smooth, jnp.where(test.exact, b.smoothed, a.smoothed))


def _norm_with_rule(slots: Slots, equation: Any, args: list[Any]) -> list[Array]:
    """The rule still gives the slope, except at the tip, where it may be NaN."""
    plain = jaxprs.bind(equation, args)
    tip = plain[0] == 0
    fitting = (jnp.ndim(tip) == 0 or jnp.shape(arg) == tip.shape for arg in args)
    aside = [
        jnp.where(tip, jnp.ones_like(a), a) if fits else a
        for a, fits in zip(args, fitting, strict=True)
    ]
    size = jnp.where(tip, 0, jaxprs.bind(equation, aside)[0])
    return [abs_terms.RULES["abs"](slots, replicated(size)), *plain[1:]]
