"""Tracing what the Newton engine asks for: Jacobians and Hessians, of the function as written and
of its copy with rounded kinks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import hessians, kinks, sizes, sparsity
from lscg_jax._problem.hessians import Storage
from lscg_jax._problem.jacobians import autodiff
from lscg_jax._problem.variables import Box
from lscg_jax._runtime import xla
from lscg_jax._runtime.arrays import dot
from lscg_jax._runtime.seam import Curvature, Rounding


class Source(NamedTuple):
    """The user's function, as far as it is traced."""

    exact: xla.Traced
    x: Array
    box: Box | None
    m: int
    mode: str  # of autodiff
    jacobian: Callable[[], xla.Traced]  # a dense one
    given: bool  # that is the user's own


class SecondOrder(NamedTuple):
    traced: dict[str, xla.Traced]  # by the names in `Replays`
    storage: Storage
    products: int  # that one Hessian takes
    corners: int


def trace(source: Source, places: kinks.finding.Kinks, constrained: bool) -> SecondOrder | None:
    """None if the problem needs no Newton steps. A copy that JAX cannot rebuild or differentiate is
    left out, and the function is then solved as it is."""
    smooth = not source.given and hessians.is_differentiable(source.exact.jaxpr)
    attempts = [(places, True)] * smooth + [(places, False)] if places else []
    attempts += [({}, True)] * smooth + [({}, False)] if constrained else []
    return hessians.first_that_traces(
        *(lambda attempt=attempt: _trace(source, *attempt, constrained) for attempt in attempts),
        *[lambda: None] * (not constrained),
    )


def _trace(source: Source, places: Any, exact: bool, constrained: bool) -> SecondOrder:
    x, closed, size = source.x, source.exact.jaxpr, source.exact.shapes[0].size
    zeros = xla.vary_like(jnp.zeros(size, x.dtype), x)
    asked = Curvature(jnp.array(True), zeros, x, x, source.box)
    traced: dict[str, xla.Traced] = {}
    forms: dict[str, Any] = {"": (source.exact,)}
    if places:
        copy = kinks.Copy(closed, places)
        blank = Rounding(*[xla.vary_like(jnp.zeros(copy.size, x.dtype), x)] * len(Rounding._fields))
        traced["rounded_values"] = xla.trace(lambda x, model: copy(x, model, "value"), x, blank)
        traced["rounded_model"] = xla.trace(lambda x, model: copy(x, model, "quadratic"), x, blank)
        forms["rounded_"] = traced["rounded_model"], blank

    colourings = None
    if exact and sparsity.can_probe(closed, source.exact.tracers, x.size):
        last, *rest = [*forms.values()][-1]
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (x, (last.tracers, rest))
        )
        colourings = sparsity.find(
            lambda x, others: last.replay(others[0], x, *others[1])[0], *shapes, source.m, size
        )
    storage = "sparse" if colourings else hessians.storage_for(closed, x.size, size, exact)
    if storage == "dense":
        sizes.check_hessian(x.size)

    for prefix, (form, *rest) in forms.items():
        values = _first_output(form)
        if colourings and constrained:
            jacobian = xla.trace(_sparse_jacobian(values, colourings[0]), x, *rest)
        else:
            jacobian = autodiff(values, source.mode, x, *rest) if prefix else source.jacobian()
        traced[prefix + "jacobian"] = jacobian
        if not prefix and not constrained:  # the descent solves that
            continue
        if prefix:
            weigh, gradient = _with_corners(source, copy, exact, zeros, blank)
        else:
            weigh, gradient = None, _gradient(source, values, jacobian, zeros)

        def hessian(x: Array, asked: Curvature, *rest: Any, made: Any = (weigh, gradient)) -> Any:
            weigh, gradient = made
            rest = (*rest, weigh(x, asked.weights, *rest)) if weigh else rest
            product = hessians.product(gradient, exact, x, asked, *rest)
            if colourings:
                return sparsity.hessian(product, colourings[1], x)
            if storage == "dense":
                return hessians.dense(product, x, hessians.batch_size(closed, exact))
            return hessians.one_or_probes(product, asked)

        traced[prefix + "hessian"] = xla.trace(hessian, x, asked, *rest)
    products = x.size if storage == "dense" else hessians.PROBES
    products = colourings[1].count + len(colourings[1].full) if colourings else products
    return SecondOrder(traced, storage, products + (not exact), copy.size if places else 0)


def _first_output(traced: xla.Traced) -> Callable[..., Array]:
    return lambda *given: traced.replay(traced.tracers, *given)[0]


def _sparse_jacobian(values: Callable[..., Array], colouring: sparsity.Colouring) -> Any:
    return lambda x, *rest: sparsity.jacobian(lambda x: values(x, *rest), colouring, x)


def _gradient(
    source: Source, values: Callable[..., Array], jacobian: xla.Traced, weights: Array
) -> hessians.Gradient:
    if source.given:
        return lambda x, weights: dot(weights, jacobian.replay(jacobian.tracers, x))
    return _gradient_of(source, lambda x, weights: dot(weights, values(x)), source.x, weights)


def _with_corners(
    source: Source, copy: kinks.Copy, exact: bool, weights: Array, rounding: Rounding
) -> tuple[Callable[..., Array], hessians.Gradient]:
    """A function for the corners' stiffness, and a gradient that takes it.

    A corner within another counts by the outer one's multiplier. By the outer one's slope, it would
    lose its curvature whenever it lies a few widths behind.
    """
    x = source.x
    linear = xla.trace(
        lambda x, model: copy(x, model, "linear" if exact else "centred"), x, rounding
    )

    def by_duals(offset: Array, x: Array, weights: Array, rounding: Rounding) -> Array:
        model = rounding._replace(slope=rounding.dual, offset=offset)
        return dot(weights, linear.replay(linear.tracers, x, model)[0])

    def total(x: Array, weights: Array, rounding: Rounding, stiffness: Array) -> Array:
        values, arguments = linear.replay(linear.tracers, x, rounding)
        centre = jax.lax.stop_gradient(arguments) if exact else rounding.centre
        moves = jnp.where(jnp.isfinite(centre), arguments - centre, 0)
        return dot(weights, values) + jnp.sum(stiffness * moves**2) / 2

    corners = _gradient_of(source, by_duals, rounding.offset, x, weights, rounding)
    return (
        lambda x, weights, model: model.curvature * corners(model.offset, x, weights, model),
        _gradient_of(source, total, x, weights, rounding, rounding.offset),
    )


def _gradient_of(source: Source, total: Callable[..., Array], *operands: Any) -> hessians.Gradient:
    mode = "forward" if source.mode == "forward" else "reverse first"
    return _first_output(autodiff(lambda *given: total(*given)[None], mode, *operands))
