"""Tracing what the Newton engine asks for: Jacobians and Hessians, of the function as written and
of its copy with smoothed kinks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import constant, hessians, kinks, sizes, sparsity
from lscg_jax._problem.call import Form
from lscg_jax._problem.hessians import Storage
from lscg_jax._problem.jacobians import Values, autodiff, some_rows
from lscg_jax._problem.kinks.abs_terms import Mode
from lscg_jax._problem.variables import Box
from lscg_jax._runtime import jaxprs, parts, xla
from lscg_jax._runtime.arrays import dot
from lscg_jax._runtime.ask_tell import Curvature, Smoothing
from lscg_jax._runtime.warn import warn

# A front with kinks takes thousands of Newton steps. With more variables than this, as many whole
# Hessians would take minutes. The descent then goes first, and Newton steps take products.
_MOST_ON_A_FRONT = 600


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
    abs_terms: int
    quasi: bool


def trace(
    source: Source, places: kinks.finding.Kinks, constrained: bool, form: Form
) -> SecondOrder | None:
    """None if the problem needs no Newton steps. If JAX cannot differentiate the function twice, or
    cannot rebuild it with smoothed kinks, the solve does without that, and the user is warned."""
    twice = not source.given and hessians.is_differentiable(source.exact.jaxpr)
    # The kinks to smooth, and whether Hessians are exact, from the best choice to the last resort.
    attempts = [(places, True)] * twice + [(places, False)] if places else []
    attempts += [({}, True)] * (twice and (constrained or form.hessian)) + [
        ({}, False)
    ] * constrained
    found, failure = None, None
    for attempt in attempts:
        try:
            found = _trace(source, *attempt, constrained, form.on_front)
            break
        except (TypeError, ValueError, NotImplementedError) as error:
            if constrained and attempt is attempts[-1]:
                raise
            failure = f"{type(error).__name__}: {str(error).splitlines()[0]}"
    if failure and places and not (found and found.abs_terms):
        warn(f"JAX cannot smooth the kinks of `fun`, so they are ignored. {failure}")
    elif failure:
        instead = "Hessians are differences of gradients" if found else "no Newton steps are taken"
        warn(f"JAX cannot differentiate `fun` twice, so {instead}. {failure}")
    return found


def _trace(
    source: Source, places: Any, exact: bool, constrained: bool, on_front: bool
) -> SecondOrder:
    x, closed, size = source.x, source.exact.jaxpr, source.exact.shapes[0].size
    asked = Curvature(jnp.array(True), _zeros(size, x), x, x, source.box)
    traced: dict[str, xla.Traced] = {}
    copy = kinks.Copy(closed, places)
    blank = Smoothing.full(_zeros(copy.size, x))
    if places:
        traced["smoothed_values"] = _in_mode(copy, "value", x, blank)
        traced["smoothed_model"] = _in_mode(copy, "quadratic", x, blank)
    if any(isinstance(kind, int) for kind in places.values()):
        traced["smoothed_followed"] = _in_mode(copy, "followed", x, blank)

    colourings = None
    if exact and sparsity.can_probe(closed, source.exact.tracers, x.size):
        form, rest = (traced["smoothed_model"], [blank]) if places else (source.exact, [])
        colourings = _colourings(form, source, rest)
    split = constant.Split([], _first_output(source.exact))
    if exact and not colourings:
        split = constant.Split.of(split.others, x)
    varying = jax.make_jaxpr(split.others)(x)
    quasi = constrained and not (colourings or places)
    quasi = quasi and hessians.is_costly(varying, x.size, exact, on_front)
    slow = (
        on_front and not constrained and bool(places) and split.varies and x.size > _MOST_ON_A_FRONT
    )
    storage = hessians.storage_for(varying, x.size, size, exact and not (quasi or slow))
    storage = "sparse" if colourings else storage
    if storage == "dense":
        sizes.check_hessian(x.size)

    def jacobian(form: xla.Traced, *rest: Smoothing) -> xla.Traced:
        values = _first_output(form)
        if colourings and constrained:
            return xla.trace(_sparse_jacobian(values, colourings[0]), x, *rest)
        return constant.jacobian(values, source.mode, x, *rest) if rest else source.jacobian()

    def hessian(
        gradient: hessians.Gradient, known: Any, x: Array, asked: Curvature, *rest: Any
    ) -> Any:
        product = hessians.product(gradient, exact, x, asked, *rest)
        if colourings:
            return sparsity.hessian(product, colourings[1], x)
        if storage == "dense":
            batch = hessians.batch_for(parts.work(varying.jaxpr)) if exact else 1
            return hessians.dense(product, x, batch) + known(asked.weights, asked.scale_factors)
        return hessians.one_or_row_norms(product, asked)

    splits = exact and storage == "dense"
    split = split if splits else constant.Split([], _first_output(source.exact))
    traced["jacobian"] = jacobian(source.exact)
    loops = any(equation.primitive.name == "while" for equation in jaxprs.equations(closed))
    if quasi and storage == "dense" and exact and not (loops or source.mode == "forward"):
        whole = functools.partial(traced["jacobian"].replay, traced["jacobian"].tracers)
        needed = xla.vary_like(jnp.ones(size, bool), x)
        some = functools.partial(some_rows, _first_output(source.exact), whole)
        traced["some_rows"] = xla.trace(some, x, needed)
    if constrained or not places:  # or else the descent solves the function as written
        plain = _gradient(source, split.others, traced["jacobian"], asked.weights)
        traced["hessian"] = xla.trace(functools.partial(hessian, plain, split.hessian(x)), x, asked)
    if places:
        linear = _in_mode(copy, "linear" if exact else "centred", x, blank)
        split = constant.Split([], _first_output(linear))
        split = constant.Split.of(split.others, x, blank) if splits else split
        stiffness, gradient = _with_abs_terms(
            source, linear, split.others, exact, asked.weights, blank
        )
        known = split.hessian(x, blank)

        def smoothed(x: Array, asked: Curvature, model: Smoothing) -> Any:
            return hessian(gradient, known, x, asked, model, stiffness(x, asked.weights, model))

        traced["smoothed_jacobian"] = jacobian(traced["smoothed_model"], blank)
        traced["smoothed_hessian"] = xla.trace(smoothed, x, asked, blank)
    products = x.size if storage == "dense" else hessians.SAMPLES
    products = colourings[1].count + len(colourings[1].full) if colourings else products
    return SecondOrder(traced, storage, products + (not exact), copy.size, quasi)


def _zeros(size: int, like: Array) -> Array:
    return xla.vary_like(jnp.zeros(size, like.dtype), like)


def _in_mode(copy: kinks.Copy, mode: Mode, x: Array, smoothing: Smoothing) -> xla.Traced:
    return xla.trace(lambda x, smoothing: copy(x, smoothing, mode), x, smoothing)


def _colourings(form: xla.Traced, source: Source, rest: list[Smoothing]) -> Any:
    def values(x: Array, others: Any) -> Array:
        return form.replay(others[0], x, *others[1])[0]

    given = source.x, (form.tracers, rest)
    x, others = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), given)
    return sparsity.find(values, x, others, source.m, form.shapes[0].size)


def _first_output(traced: xla.Traced) -> Callable[..., Array]:
    return lambda *given: traced.replay(traced.tracers, *given)[0]


def _sparse_jacobian(values: Callable[..., Array], colouring: sparsity.Colouring) -> Any:
    return lambda x, *rest: sparsity.jacobian(lambda x: values(x, *rest), colouring, x)


def _gradient(
    source: Source, values: Values, jacobian: xla.Traced, weights: Array
) -> hessians.Gradient:
    if source.given:
        return lambda x, weights: dot(weights, jacobian.replay(jacobian.tracers, x))
    return _gradient_of(source, lambda x, weights: dot(weights, values(x)), source.x, weights)


def _with_abs_terms(
    source: Source,
    linear: xla.Traced,
    values: Values,
    exact: bool,
    weights: Array,
    smoothing: Smoothing,
) -> tuple[Callable[..., Array], hessians.Gradient]:
    """A function for the abs terms' stiffness, and a gradient that takes it.

    An abs term within another counts by the outer one's multiplier. By the outer one's slope, it
    would lose its curvature whenever it lies a few smoothing parameters behind.
    """
    x = source.x

    def by_duals(offset: Array, x: Array, weights: Array, smoothing: Smoothing) -> Array:
        model = smoothing._replace(slope=smoothing.dual, offset=offset)
        return dot(weights, linear.replay(linear.tracers, x, model)[0])

    def total(x: Array, weights: Array, smoothing: Smoothing, stiffness: Array) -> Array:
        arguments = linear.replay(linear.tracers, x, smoothing)[1]
        centre = jax.lax.stop_gradient(arguments) if exact else smoothing.centre
        moves = jnp.where(jnp.isfinite(centre), arguments - centre, 0)
        # The derivatives of moves**2 could overflow before the stiffness scales them.
        return dot(weights, values(x, smoothing)) + jnp.sum(stiffness * moves * moves) / 2

    abs_terms = _gradient_of(source, by_duals, smoothing.offset, x, weights, smoothing)

    def stiffness(x: Array, weights: Array, model: Smoothing) -> Array:
        own = abs_terms(model.offset, x, weights, model)
        return own * jnp.where(own < 0, model.concave, model.curvature)

    return stiffness, _gradient_of(source, total, x, weights, smoothing, smoothing.offset)


def _gradient_of(source: Source, total: Callable[..., Array], *operands: Any) -> hessians.Gradient:
    mode = "forward" if source.mode == "forward" else "reverse first"
    return _first_output(autodiff(lambda *given: total(*given)[None], mode, *operands))
