"""From the recordings of the user's functions to programs for their values and derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem import constant, constraints, kinks, outputs, second_order, sizes, sparsity
from lscg_jax._problem.call import Call, Form, Parts
from lscg_jax._problem.functions import Functions, Program, Replays
from lscg_jax._problem.hessians import is_differentiable
from lscg_jax._problem.jacobians import autodiff
from lscg_jax._problem.objective import Objective, Shape
from lscg_jax._problem.variables import Box
from lscg_jax._runtime import parts, xla


@xla.full_precision()
def trace_problem(
    call: Call, parameters: Parts, limits: Any, form: Form, box: Box | None, x: Array
) -> tuple[Functions, Objective]:
    """`limits` has the sides of each constraint, and x the type of the points to evaluate."""
    layout, m, names, recordings = call.layout, call.m, call.names, call.recordings
    if m > (form.max_objectives or m):
        raise ValueError(f"`fun` returns {m} objectives; the limit here is {form.max_objectives}.")
    exact = xla.trace(functools.partial(recordings.values, parameters.values), x)
    given, repeats = recordings.jacobian is not None, None
    signs = np.pad(constraints.single_sides(limits, call.shapes), (m, 0))
    if form.kinks and not given and (split := kinks.split(exact.jaxpr, signs)):
        tree, repeats = jax.tree.structure(exact.shapes), split[1][m:]
        exact = xla.trace(lambda x: jax.tree.unflatten(tree, split[0](x)), x)
    size, flags = exact.shapes[0].size, outputs.maximized(form.maximize, names, m)
    blocks, sides = constraints.layout_rows(limits, call.shapes, repeats, m, layout.dtype)
    if form.limited:
        blocks, sides = constraints.with_limits(blocks, sides, flags, layout.dtype)

    def values(x: Array) -> Array:
        return exact.replay(exact.tracers, x)[0]

    def entries(x: Array) -> Array:
        alone = recordings.constraints
        return values(x)[m:] if alone is None else alone(parameters.constraints, x)

    def given_jacobian(x: Array) -> Array:
        rows = recordings.jacobian(parameters.jacobian, x)
        if size == m:
            return rows
        rest = autodiff(entries, "auto", x)
        return jnp.concatenate([rows, rest.replay(rest.tracers, x)])

    @functools.cache
    def jacobian() -> xla.Traced:
        sizes.check_jacobian(size, layout)
        return xla.trace(given_jacobian, x) if given else constant.jacobian(values, form.jac, x)

    places = kinks.find(exact.jaxpr.jaxpr) if form.kinks and not given else {}
    source = second_order.Source(exact, x, box, m, form.jac, jacobian, given)
    second = second_order.trace(source, places, sides is not None, form)
    traced = {"values": exact} | (second.traced if second else {"jacobian": jacobian()})

    shape = Shape(layout.size, m, size, flags, blocks, call.eps, repeats, limited=form.limited)
    hessian = traced.get("hessian", traced.get("smoothed_hessian"))
    derivatives = jax.tree.map(_plain, (traced["jacobian"].shapes, hessian and hessian.shapes))
    if second:
        shape = dataclasses.replace(
            shape,
            storage=second.storage,
            products=second.products,
            abs_terms=second.abs_terms,
            quasi=second.quasi,
            screened="some_rows" in traced,
            norms=bool(second.abs_terms) and "norm" in places.values(),
            epigraphs="smoothed_followed" in traced,
            derivatives=tuple(
                (jax.tree.structure(d), jax.tree.leaves(d)[0].shape) for d in derivatives
            ),
        )
    replays, tracers = (Replays(**{k: t[i] for k, t in traced.items()}) for i in range(2))
    hints = parts.work(exact.jaxpr.jaxpr), sparsity.can_probe(exact.jaxpr, exact.tracers, x.size)
    shapes = exact.shapes[1], derivatives[0], derivatives[1]
    program = Program(
        layout,
        shape,
        names,
        constraints.names_of(call.shapes),
        *shapes,
        replays,
        *hints,
        is_differentiable(exact.jaxpr),
    )
    return Functions(program, tracers), Objective(shape, sides, box)


def _plain(shape: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype)
