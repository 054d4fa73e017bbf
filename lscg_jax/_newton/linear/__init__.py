"""Solving the system of a Newton step, in the way that suits its Hessian."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.linear import dense, iterative, sparse
from lscg_jax._newton.linear.iterative import ONE_STEP, ROUGH, SHARP, Inner
from lscg_jax._newton.linear.system import Step, System
from lscg_jax._problem.matrices import Sparse
from lscg_jax._runtime.arrays import while_loop

__all__ = [
    "ONE_STEP",
    "PRODUCTS_PER_ITERATION",
    "ROUGH",
    "SHARP",
    "Step",
    "System",
    "advance",
    "advance_or_finish",
    "blank",
    "next_vector",
]

PRODUCTS_PER_ITERATION = 20  # so many count as one iteration toward `max_iter`
# Variables up to which a sparse system is factored whole. SuperLU would be somewhat faster, but a
# program that calls back to it cannot be kept on disk.
MOST_WHOLE = 1100


def blank(storage: str | None, x: Array, rows: Array) -> Inner | None:
    """The solver's state, from vectors of zeros."""
    return iterative.blank(x, rows) if storage == "products" else None


def next_vector(inner: Inner | None, x: Array) -> Array:
    """What the Hessian is to be multiplied by."""
    return jnp.zeros_like(x) if inner is None else inner.direction[: x.size]


def advance(
    system: System, delta_w: Array, inner: Inner | None, product: Array, effort: Array
) -> tuple[Inner | None, Step]:
    """A factorization is done at once. The `effort` is that of conjugate gradients."""
    if inner is not None:
        return iterative.advance(system, delta_w, inner, product, effort)
    large = isinstance(system.hessian, Sparse) and len(system.pull) > MOST_WHOLE
    v, y, definite = (sparse if large else dense).solve(system, delta_w)
    return None, Step(v, y, definite, jnp.array(True), jnp.array(True), jnp.zeros_like(delta_w))


def advance_or_finish(
    system: System,
    delta_w: Array,
    inner: Inner,
    product: Array,
    effort: Array,
    times: Callable[[Array], Array],
    is_known: Array,
) -> tuple[Inner, Step]:
    """One step of conjugate gradients or, if the matrix `is_known` by `times`, all of them."""

    def step(now: tuple[Inner, Step, Array]) -> tuple[Inner, Step, Array]:
        image = jnp.where(is_known, times(next_vector(now[0], product)), product)
        inner, found = iterative.advance(system, delta_w, now[0], image, effort)
        return inner, found, is_known & ~found.done

    no, n = jnp.array(False), len(system.pull)
    blank = Step(inner.step[:n], inner.step[n:], no, no, no, delta_w)
    return while_loop(lambda now: now[2], step, (inner, blank, ~no))[:2]
