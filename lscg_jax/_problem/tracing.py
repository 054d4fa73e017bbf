"""Tracing the user's functions once, into a program for the values and one for their Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import constraints, kinks, outputs
from lscg_jax._problem.jacobians import autodiff, flat_jacobian
from lscg_jax._problem.objective import Objective, Program
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import xla

Jac = str | Callable[..., Any]


class Form(NamedTuple):
    """The options that say how to read the user's function."""

    jac: Jac
    has_aux: bool
    maximize: outputs.Maximize
    round_kinks: bool


def trace_objective(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    rules: tuple[constraints.Rule, ...],
    layout: Layout,
    form: Form,
    like: Any,
) -> Objective:
    """Trace and check `fun`. Under `shard_map`, x differs between devices wherever `like` does."""
    dtypes = list(layout.dtypes)
    seen: dict[str, Any] = {}

    def limited(x: Array, aux: Any) -> list[Array]:
        tree = layout.unflatten(x)
        parts = [constraints.entries(rule, k, tree, x, aux, args) for k, rule in enumerate(rules)]
        seen["shapes"] = [part.shape for part in parts]
        return [part.ravel() for part in parts]

    def joined(parts: list[Array]) -> Array:
        dtypes.extend(part.dtype for part in parts)
        return jnp.concatenate([part.astype(layout.dtype) for part in parts])

    def evaluate(x: Array) -> tuple[Array, Any]:
        output, aux = outputs.call(fun, form.has_aux, layout.unflatten(x), *args)
        values = outputs.as_values(output)
        seen.update(names=outputs.names_of(output), m=values.size)
        return joined([values, *limited(x, aux)]), jax.tree.map(jnp.asarray, aux)

    x = xla.vary_like(jnp.zeros(layout.size, layout.dtype), like)
    replay, parameters, shapes = xla.trace(evaluate, x)
    if not xla.varying_axes(parameters) <= xla.varying_axes(x):
        x = xla.vary_like(x, parameters)
        replay, parameters, shapes = xla.trace(evaluate, x)
    m, names, size = seen["m"], seen["names"], shapes[0].size

    def exact(x: Array, width: Array | None = None, given: Any = parameters) -> tuple[Array, Any]:
        return replay(given, x)

    width, program = None, lambda given, x, _: replay(given, x)
    if form.round_kinks and not callable(form.jac) and (rounded := kinks.rounded(exact, x)):
        width = xla.vary_like(jnp.zeros((), x.dtype), x)
        program, parameters, _ = xla.trace(rounded, x, width)

    def given_jacobian(x: Array, _: None) -> Array:
        assert callable(form.jac)
        rows = flat_jacobian(form.jac(layout.unflatten(x), *args), layout, m, names, "jac")
        if size == m:
            return rows
        on_aux = any(rule.on_aux for rule in rules)

        def values(x: Array, _: None) -> Array:
            return exact(x)[0][m:] if on_aux else joined(limited(x, None))

        differentiate, given = autodiff(values, x, None, size - m, "auto")
        return jnp.concatenate([rows, differentiate(given, x, None)])

    if callable(form.jac):
        differentiate, jacobian_parameters, _ = xla.trace(given_jacobian, x, None)
    else:
        differentiate, jacobian_parameters = autodiff(
            lambda x, width: program(parameters, x, width)[0], x, width, size, form.jac
        )
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    flags = outputs.maximized(form.maximize, names, m)
    blocks, sides = constraints.layout_rows(rules, seen["shapes"], m, layout.dtype)
    static = Program(layout, m, size, names, flags, blocks, eps, shapes[1], program, differentiate)
    return Objective(static, parameters, jacobian_parameters, sides, width)
