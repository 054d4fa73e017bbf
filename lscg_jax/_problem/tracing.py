"""Tracing the user's functions once, into a program for the values and one for their Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import constraints, kinks, outputs, second_order, sizes, sparsity
from lscg_jax._problem.functions import Functions, Program, Replays
from lscg_jax._problem.jacobians import autodiff, flat_jacobian
from lscg_jax._problem.objective import Objective, Shape
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._runtime import parts, xla

Jac = str | Callable[..., Any]


class Form(NamedTuple):
    """The options that say how to read the user's function."""

    jac: Jac
    has_aux: bool
    maximize: outputs.Maximize
    kinks: bool
    by_position: tuple[str, ...] = ()  # the arguments that rely on the objectives' order
    max_objectives: int | None = None
    hessian: bool = False  # even without constraints or kinks, if it is exact


def trace_problem(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    rules: tuple[constraints.Rule, ...],
    layout: Layout,
    form: Form,
    box: Box | None,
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

    @functools.cache
    def jacobian() -> xla.Traced:
        sizes.check_jacobian(size, layout)
        return xla.trace(given_jacobian, x) if callable(form.jac) else autodiff(values, form.jac, x)

    given = callable(form.jac)
    places = kinks.find(exact.jaxpr.jaxpr) if form.kinks and not given else {}
    source = second_order.Source(exact, x, box, m, str(form.jac), jacobian, given)
    second = second_order.trace(source, places, sides is not None, form.hessian)
    traced = {"values": exact} | (second.traced if second else {"jacobian": jacobian()})

    shape = Shape(layout.size, m, size, flags, blocks, max(float(jnp.finfo(d).eps) for d in dtypes))
    hessian = traced.get("hessian", traced.get("rounded_hessian"))
    derivatives = jax.tree.map(_plain, (traced["jacobian"].shapes, hessian and hessian.shapes))
    if second:
        shape = dataclasses.replace(
            shape,
            storage=second.storage,
            products=second.products,
            corners=second.corners,
            norms=bool(second.corners) and "norm" in places.values(),
            levels="rounded_followed" in traced,
            derivatives=tuple(
                (jax.tree.structure(d), jax.tree.leaves(d)[0].shape) for d in derivatives
            ),
        )
    replays, tracers = (Replays(**{k: t[i] for k, t in traced.items()}) for i in range(2))
    hints = parts.work(exact.jaxpr.jaxpr), sparsity.can_probe(exact.jaxpr, exact.tracers, x.size)
    shapes = exact.shapes[1], derivatives[0], derivatives[1]
    program = Program(layout, shape, names, *shapes, replays, *hints)
    return Functions(program, tracers), Objective(shape, sides, box)


def _plain(shape: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype)
