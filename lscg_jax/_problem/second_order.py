"""Tracing what the Newton engine asks for: Jacobians and Hessians, of the function as written and
of its copy with rounded kinks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import hessians, kinks, sizes, sparsity
from lscg_jax._problem.hessians import Storage
from lscg_jax._problem.jacobians import autodiff
from lscg_jax._problem.kinks.corners import Mode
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


def trace(
    source: Source, places: kinks.finding.Kinks, constrained: bool, wanted: bool
) -> SecondOrder | None:
    """None if the problem needs no Newton steps. A copy that JAX cannot rebuild or differentiate is
    left out, and the function is then solved as it is."""
    smooth = not source.given and hessians.is_differentiable(source.exact.jaxpr)
    attempts = [(places, True)] * smooth + [(places, False)] if places else []
    attempts += [({}, True)] * (smooth and (constrained or wanted)) + [({}, False)] * constrained
    for attempt, (rounded, exact) in enumerate(attempts, 1):
        try:
            return _trace(source, rounded, exact, constrained)
        except (TypeError, ValueError, NotImplementedError):
            if constrained and attempt == len(attempts):
                raise
    return None


def _trace(source: Source, places: Any, exact: bool, constrained: bool) -> SecondOrder:
    x, closed, size = source.x, source.exact.jaxpr, source.exact.shapes[0].size
    asked = Curvature(jnp.array(True), _zeros(size, x), x, x, source.box)
    traced: dict[str, xla.Traced] = {}
    copy = kinks.Copy(closed, places)
    blank = Rounding.full(_zeros(copy.size, x))
    if places:
        traced["rounded_values"] = _in_mode(copy, "value", x, blank)
        traced["rounded_model"] = _in_mode(copy, "quadratic", x, blank)
    if any(isinstance(kind, int) for kind in places.values()):
        traced["rounded_followed"] = _in_mode(copy, "followed", x, blank)

    colourings = None
    if exact and sparsity.can_probe(closed, source.exact.tracers, x.size):
        form, rest = (traced["rounded_model"], [blank]) if places else (source.exact, [])
        colourings = _colourings(form, source, rest)
    storage = "sparse" if colourings else hessians.storage_for(closed, x.size, size, exact)
    if storage == "dense":
        sizes.check_hessian(x.size)

    def jacobian(form: xla.Traced, *rest: Rounding) -> xla.Traced:
        values = _first_output(form)
        if colourings and constrained:
            return xla.trace(_sparse_jacobian(values, colourings[0]), x, *rest)
        return autodiff(values, source.mode, x, *rest) if rest else source.jacobian()

    def hessian(gradient: hessians.Gradient, x: Array, asked: Curvature, *rest: Any) -> Any:
        product = hessians.product(gradient, exact, x, asked, *rest)
        if colourings:
            return sparsity.hessian(product, colourings[1], x)
        if storage == "dense":
            return hessians.dense(product, x, hessians.batch_size(closed, exact))
        return hessians.one_or_probes(product, asked)

    traced["jacobian"] = jacobian(source.exact)
    if constrained or not places:  # or else the descent solves the function as written
        plain = _gradient(source, traced["jacobian"], asked.weights)
        traced["hessian"] = xla.trace(functools.partial(hessian, plain), x, asked)
    if places:
        linear = _in_mode(copy, "linear" if exact else "centred", x, blank)
        stiffness, gradient = _with_corners(source, linear, exact, asked.weights, blank)

        def rounded(x: Array, asked: Curvature, model: Rounding) -> Any:
            return hessian(gradient, x, asked, model, stiffness(x, asked.weights, model))

        traced["rounded_jacobian"] = jacobian(traced["rounded_model"], blank)
        traced["rounded_hessian"] = xla.trace(rounded, x, asked, blank)
    products = x.size if storage == "dense" else hessians.PROBES
    products = colourings[1].count + len(colourings[1].full) if colourings else products
    return SecondOrder(traced, storage, products + (not exact), copy.size)


def _zeros(size: int, like: Array) -> Array:
    return xla.vary_like(jnp.zeros(size, like.dtype), like)


def _in_mode(copy: kinks.Copy, mode: Mode, x: Array, rounding: Rounding) -> xla.Traced:
    return xla.trace(lambda x, rounding: copy(x, rounding, mode), x, rounding)


def _colourings(form: xla.Traced, source: Source, rest: list[Rounding]) -> Any:
    def values(x: Array, others: Any) -> Array:
        return form.replay(others[0], x, *others[1])[0]

    given = source.x, (form.tracers, rest)
    x, others = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), given)
    return sparsity.find(values, x, others, source.m, form.shapes[0].size)


def _first_output(traced: xla.Traced) -> Callable[..., Array]:
    return lambda *given: traced.replay(traced.tracers, *given)[0]


def _sparse_jacobian(values: Callable[..., Array], colouring: sparsity.Colouring) -> Any:
    return lambda x, *rest: sparsity.jacobian(lambda x: values(x, *rest), colouring, x)


def _gradient(source: Source, jacobian: xla.Traced, weights: Array) -> hessians.Gradient:
    values = _first_output(source.exact)
    if source.given:
        return lambda x, weights: dot(weights, jacobian.replay(jacobian.tracers, x))
    return _gradient_of(source, lambda x, weights: dot(weights, values(x)), source.x, weights)


def _with_corners(
    source: Source, linear: xla.Traced, exact: bool, weights: Array, rounding: Rounding
) -> tuple[Callable[..., Array], hessians.Gradient]:
    """A function for the corners' stiffness, and a gradient that takes it.

    A corner within another counts by the outer one's multiplier. By the outer one's slope, it would
    lose its curvature whenever it lies a few widths behind.
    """
    x = source.x

    def by_duals(offset: Array, x: Array, weights: Array, rounding: Rounding) -> Array:
        model = rounding._replace(slope=rounding.dual, offset=offset)
        return dot(weights, linear.replay(linear.tracers, x, model)[0])

    def total(x: Array, weights: Array, rounding: Rounding, stiffness: Array) -> Array:
        values, arguments = linear.replay(linear.tracers, x, rounding)
        centre = jax.lax.stop_gradient(arguments) if exact else rounding.centre
        moves = jnp.where(jnp.isfinite(centre), arguments - centre, 0)
        # The derivatives of moves**2 could overflow before the stiffness scales them.
        return dot(weights, values) + jnp.sum(stiffness * moves * moves) / 2

    corners = _gradient_of(source, by_duals, rounding.offset, x, weights, rounding)
    return (
        lambda x, weights, model: model.curvature * corners(model.offset, x, weights, model),
        _gradient_of(source, total, x, weights, rounding, rounding.offset),
    )


def _gradient_of(source: Source, total: Callable[..., Array], *operands: Any) -> hessians.Gradient:
    mode = "forward" if source.mode == "forward" else "reverse first"
    return _first_output(autodiff(lambda *given: total(*given)[None], mode, *operands))
