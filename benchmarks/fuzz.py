"""Random objectives, solved as a single kernel and as an ordinary program, which must agree."""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import lscg_jax as lscg

Layer = Callable[[Array, np.random.Generator], Array]
_SIZES = (1, 2, 3, 7, 8, 33, 130, 1000, 4095, 4096, 9000, 16_000, 32_000, 65_000, 90_000, 140_000)


def _size(rng: np.random.Generator, most: int = _SIZES[-1]) -> int:
    return int(rng.choice([size for size in _SIZES if size <= max(most, 1)]))


def _shrunk(v: Array, rng: np.random.Generator) -> Array:
    """A few entries, or sums over rows or columns."""
    rows = _size(rng, min(v.size, 130))
    table = v[: v.size // rows * rows].reshape(rows, -1)
    return (table[:, 0], table.mean(axis=1), table[:, :130].mean(axis=0))[rng.integers(3)]


def _elementwise(v: Array, rng: np.random.Generator) -> Array:
    rules = (jnp.sin, jnp.arctan, jax.nn.softplus, jax.nn.gelu, jax.nn.sigmoid, jnp.arcsinh)
    rules += (jax.scipy.special.erf, lambda v: jnp.cbrt(2 + v * v), lambda v: (1 + v * v) ** 0.3)
    rules += (lambda v: jnp.arctan2(v, 2.0), lambda v: jnp.where(v > 0.123, v, v * v))
    return rules[rng.integers(len(rules))](v)


def _grown(v: Array, rng: np.random.Generator) -> Array:
    size = _size(rng)
    if rng.random() < 0.5:
        return jnp.resize(v, size) * jnp.cos(np.arange(size, dtype=v.dtype))
    return v[0] * jnp.linspace(0, 1, size, dtype=v.dtype) + v[-1]


def _product(v: Array, rng: np.random.Generator) -> Array:
    matrix = rng.normal(size=(_size(rng, 140_000 // v.size), v.size)).astype(v.dtype)
    return matrix @ v / v.size**0.5


def _square_product(v: Array, rng: np.random.Generator) -> Array:
    side = min(int(v.size**0.5), _size(rng, 130))
    table = v[: side * side].reshape(side, side)
    return (table @ table.T).ravel() / side


def _indexed(v: Array, rng: np.random.Generator) -> Array:
    index = rng.integers(v.size, size=_size(rng, 9000))
    return v[index] if rng.random() < 0.5 else v.at[index].add(v[0] / len(index))


def _reduced(v: Array, rng: np.random.Generator) -> Array:
    rules = (jnp.mean, jax.nn.logsumexp, lambda v: jnp.cumsum(v)[::-1] / v.size, jnp.var)
    rules += (lambda v: jnp.prod(jnp.cos(v / v.size)), lambda v: jnp.pad(v, (1, 0))[:-1])
    return v - 0.5 * rules[rng.integers(len(rules))](v)


def _loop(v: Array, rng: np.random.Generator) -> Array:
    kind = rng.integers(4)
    if kind == 0:  # the array is the only carry
        return lax.while_loop(lambda c: jnp.abs(c[0]) > 0.1234, lambda c: 0.5 * c, jnp.tanh(v))
    if kind == 1:
        return lax.fori_loop(0, 3, lambda _, c: jnp.sin(c) + 0.1 * jnp.roll(c, 1), v)
    if kind == 2:
        return lax.scan(lambda c, item: (0.5 * c + item, c + item), v[0], v)[1]
    return lax.cond(v[0] > 0.1234, jnp.sin, lambda v: jnp.exp(-v * v), v)


def _unused(v: Array, rng: np.random.Generator) -> Array:
    spare = jnp.asarray(rng.normal(size=_size(rng)), v.dtype)
    return (v, spare * v[0], jnp.zeros((0, 2)) + v[0])[0]


def _retyped(v: Array, rng: np.random.Generator) -> Array:
    if rng.random() < 0.3:
        return jnp.exp(1j * v).real
    kind = (jnp.int8, jnp.int32, jnp.uint32, jnp.float16, bool)[rng.integers(5)]
    return v * (1 + (jnp.arange(v.size) % 2).astype(kind).astype(v.dtype))


_LAYERS: tuple[Layer, ...] = (
    *(_elementwise, _grown, _grown, _product, _square_product, _indexed, _reduced),
    *(_loop, _loop, _unused, _retyped, _shrunk),
)


def case(seed: int) -> tuple[Callable[[], lscg.Result], str]:
    """A solve that compiles anew at each call, and its description."""
    rng = np.random.default_rng(seed)
    layers = [_LAYERS[k] for k in rng.integers(len(_LAYERS), size=rng.integers(2, 5))]
    n, m = int(rng.choice([1, 2, 3, 9, 40])), int(rng.choice([1, 2, 2, 3, 5]))
    starts = rng.normal(size=(3, n)).astype(rng.choice([np.float32, np.float64]))
    args = (rng.normal(size=_size(rng)), np.zeros(0), 3)  # all unused
    options: dict[str, Any] = {"max_iter": 1, "bounds": (-4, 4) if rng.random() < 0.2 else None}
    options["scaling"] = "auto" if rng.random() < 0.15 else "paper"
    entry = str(rng.choice(["minimize", "multistart", "vmap"]))

    def solve() -> lscg.Result:
        def fun(x: Array, *_: Any) -> Array:
            v, own = x, np.random.default_rng(seed)
            for layer in layers:
                v = layer(v, own)
            v = jnp.tanh(_shrunk(v, own))
            return jnp.stack([jnp.mean((v - k) ** 2) + jnp.mean((x + k) ** 2) for k in range(m)])

        def one(x0: Array) -> lscg.Result:
            return lscg.minimize(fun, x0, args=args, **options)

        if entry == "multistart":
            return lscg.multistart(fun, starts, args=args, **options)
        return one(starts[0]) if entry == "minimize" else jax.jit(jax.vmap(one))(starts)

    names = " ".join(layer.__name__[1:] for layer in layers)
    return solve, f"seed {seed}: {entry}, n = {n}, m = {m}, {starts.dtype}, {names}"


def check(seed: int) -> None:
    solve, description = case(seed)
    with mock.patch.dict(os.environ, LSCG_JAX_SINGLE_KERNEL="0"):
        plain = jax.block_until_ready(solve())
    fast, tolerance = solve(), 10 * np.finfo(plain.x.dtype).eps ** 0.5
    for ours, theirs in ((fast.x, plain.x), (fast.fun, plain.fun)):
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=description)


def many(seeds: range = range(150)) -> None:
    for seed in seeds:
        print(case(seed)[1], flush=True)  # first, as a fault in XLA may abort the process
        check(seed)
        jax.clear_caches()
    print(f"\nAll {len(seeds)} agree.")
