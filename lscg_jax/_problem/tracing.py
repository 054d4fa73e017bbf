"""Tracing the user's functions once, into a program for the values and one for their Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import constraints, kinks, outputs, sizes
from lscg_jax._problem.functions import Functions, Program, Replays
from lscg_jax._problem.jacobians import autodiff, flat_jacobian
from lscg_jax._problem.objective import Objective, Shape
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import xla

Jac = str | Callable[..., Any]


class Form(NamedTuple):
    """The options that say how to read the user's function."""

    jac: Jac
    has_aux: bool
    maximize: outputs.Maximize
    kinks: bool
    by_position: tuple[str, ...] = ()  # the arguments that rely on the objectives' order
    max_objectives: int | None = None


def trace_problem(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    rules: tuple[constraints.Rule, ...],
    layout: Layout,
    form: Form,
    like: Any,
) -> tuple[Functions, Objective]:
    """Trace and check `fun`. Under `shard_map`, x differs between devices wherever `like` does."""
    dtypes = list(layout.dtypes)
    seen: dict[str, Any] = {}

    def limited(x: Array, aux: Any) -> list[Array]:
        tree = layout.unflatten(x)
        found = [constraints.entries(rule, k, tree, x, aux, args) for k, rule in enumerate(rules)]
        seen["shapes"] = [shape for _, shape in found]
        return [values for values, _ in found]

    def joined(parts: list[Array]) -> Array:
        dtypes.extend(part.dtype for part in parts)
        return jnp.concatenate([part.astype(layout.dtype) for part in parts])

    def evaluate(x: Array) -> tuple[Array, Any]:
        tree = layout.unflatten(x)
        output, aux = outputs.call(fun, form.has_aux, tree, *args)
        if form.by_position:
            outputs.check_order("`fun`", form.by_position[0], output, fun, tree, *args)
        values = outputs.as_values(output)
        seen.update(names=outputs.names_of(output), m=values.size)
        return joined([values, *limited(x, aux)]), jax.tree.map(jnp.asarray, aux)

    x = xla.vary_like(jnp.zeros(layout.size, layout.dtype), like)
    exact = xla.trace(evaluate, x)
    if not xla.varying_axes(exact.tracers) <= xla.varying_axes(x):
        x = xla.vary_like(x, exact.tracers)
        exact = xla.trace(evaluate, x)
    m, names, size = seen["m"], seen["names"], exact.shapes[0].size
    if m > (form.max_objectives or m):
        raise ValueError(f"`fun` returns {m} objectives; the limit here is {form.max_objectives}.")
    sizes.check_jacobian(size, layout)
    flags = outputs.maximized(form.maximize, names, m)
    blocks, sides = constraints.layout_rows(rules, seen["shapes"], m, layout.dtype)

    def values(x: Array) -> Array:
        return exact.replay(exact.tracers, x)[0]

    def given_jacobian(x: Array) -> Array:
        assert callable(form.jac)
        rows = flat_jacobian(form.jac(layout.unflatten(x), *args), layout, m, names, "jac")
        if size == m:
            return rows
        on_aux = any(rule.on_aux for rule in rules)
        rest = autodiff(lambda x: values(x)[m:] if on_aux else joined(limited(x, None)), "auto", x)
        return jnp.concatenate([rows, rest.replay(rest.tracers, x)])

    if callable(form.jac):
        traced = [exact, xla.trace(given_jacobian, x)]
    else:
        traced = [exact, autodiff(values, form.jac, x)]
        traced += _rounded_copy(exact.jaxpr, form.jac, x) if form.kinks else []
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    program = Program(layout, size, names, exact.shapes[1], Replays(*(t.replay for t in traced)))
    shape = Shape(layout.size, m, size, flags, blocks, eps, kinked=len(traced) > 2)
    return Functions(program, Replays(*(t.tracers for t in traced))), Objective(shape, sides)


def _rounded_copy(closed: Any, mode: str, x: Array) -> list[xla.Traced]:
    """Its values and its Jacobian. Nothing if there are no kinks, or if JAX cannot rebuild or
    differentiate the copy: the function is then solved as it is."""
    places = kinks.find(closed.jaxpr)
    if not places:
        return []
    width = xla.vary_like(jnp.zeros((), x.dtype), x)
    try:
        copy = xla.trace(lambda x, width: kinks.rounded(closed, places, x, width), x, width)
        return [copy, autodiff(lambda *given: copy.replay(copy.tracers, *given), mode, x, width)]
    except (TypeError, ValueError, NotImplementedError):
        return []
