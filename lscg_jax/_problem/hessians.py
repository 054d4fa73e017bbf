"""The Hessian of a weighted sum of the values, in variables that are measured in their scale
factors."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime import jaxprs, parts, xla
from lscg_jax._runtime.arrays import nonzero, peak, scattered
from lscg_jax._runtime.ask_tell import Curvature

Storage = Literal["dense", "sparse", "products"]
Gradient = Callable[..., Array]
"""`gradient(x, weights, *smoothing)`, of the weighted sum."""

SAMPLES = 4  # products, from which the size of each row is estimated
_FEW = 32  # variables, up to which a whole Hessian always pays
MOST_DENSE = 2500  # variables: a factorization then takes a good part of a second
_MOST_WORK = 2e9  # numbers that the products of one Hessian read, which is about a second's worth
# The work of the products of one Hessian, when they are batched: about a tenth of a second. Some
# hundred gradients then cost less than the ten Hessians of a Newton solve.
_COSTLY_WORK = 1e8
_ON_A_FRONT = 0.3  # of that work. A front's many solves sooner repay compiling both kinds of step
_FEW_ROWS = 64  # conjugate gradients factor a matrix of this order at each step
_BATCH_NUMBERS = 3e7  # that the products in hand may hold


def is_differentiable(closed: Any) -> bool:
    """Whether JAX can be relied on to differentiate the function twice."""
    names = {equation.primitive.name for equation in jaxprs.equations(closed.jaxpr)}
    return not any("custom_vjp" in name or "callback" in name for name in names)


def is_costly(closed: Any, n: int, exact: bool, on_front: bool) -> bool:
    """Whether a solve should begin with quasi-Newton steps, for a problem that is not sparse."""
    most = _COSTLY_WORK * (_ON_A_FRONT if on_front else 1)
    costly = n * parts.work(closed.jaxpr, batched=True) > most
    return n > _FEW and (costly or not _is_affordable(closed, n, exact))


def _is_affordable(closed: Any, n: int, exact: bool) -> bool:
    return exact and n <= MOST_DENSE and n * parts.work(closed.jaxpr) <= _MOST_WORK


def storage_for(closed: Any, n: int, rows: int, exact: bool) -> Storage:
    """For a problem that is not sparse. Differences are taken one at a time, and cost the most."""
    many = rows > max(_FEW_ROWS, n // 50)
    return "dense" if n <= _FEW or many or _is_affordable(closed, n, exact) else "products"


def product(gradient: Gradient, exact: bool, x: Array, asked: Curvature, *rest: Any) -> Gradient:
    """v ↦ H·v."""
    scale_factors, box = asked.scale_factors, asked.box

    def at(x: Array) -> Array:
        return gradient(x, asked.weights, *rest) * scale_factors

    if exact:
        return lambda v: jax.jvp(at, (x,), (v * scale_factors,))[1]
    here = at(x)

    def difference(v: Array) -> Array:
        step = jnp.finfo(x.dtype).eps ** 0.5 / nonzero(peak(v))
        if box is None:
            return (at(x + step * v * scale_factors) - here) / step
        ahead, behind = (jnp.min(box.reach(x, side * v * scale_factors)) for side in (1, -1))
        step = jnp.where(ahead < jnp.minimum(step, behind), -step, step)
        return (at(box.project(x + step * v * scale_factors)) - here) / step

    return difference


def dense(product: Gradient, x: Array, batch: int) -> Array:
    n = x.size
    batches = -(-n // batch)
    indices = jnp.minimum(jnp.arange(batches * -(-n // batches), dtype=jnp.int32), n - 1)

    def column(k: Array) -> Array:
        return product(xla.vary_like((jnp.arange(n, dtype=jnp.int32) == k).astype(x.dtype), x))

    if batch == 1:
        columns = lax.map(column, indices)
    elif batches == 1:
        columns = jax.vmap(column)(indices)
    else:
        columns = lax.map(jax.vmap(column), indices.reshape(batches, -1)).reshape(-1, n)[:n]
    return (columns + columns.T) / 2


def batch_for(numbers: float) -> int:
    """How many products to take together, if each holds so many numbers."""
    return max(int(_BATCH_NUMBERS / (numbers + 1)), 1)


def one_or_row_norms(product: Gradient, asked: Curvature) -> Array:
    """H·direction. With a direction of zero, an estimate of the length of each row of H, from
    products with scattered signs (Bradley and Murray, arXiv 1110.2805)."""
    sampling = jnp.all(asked.direction == 0)

    def add(k: Array, total: Array) -> Array:
        image = product(jnp.where(sampling, jnp.sign(scattered(total, k)), asked.direction))
        return jnp.where(sampling, total + image**2 / SAMPLES, image)

    count = jnp.where(sampling, SAMPLES, 1).astype(jnp.int32)
    total = lax.fori_loop(jnp.int32(0), count, add, jnp.zeros_like(asked.direction))
    return jnp.where(sampling, jnp.sqrt(jnp.abs(total)), total)
