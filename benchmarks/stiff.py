"""Stiff convex problems of hundreds of variables, whose minima are known from a linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import lscg_jax as lscg
from benchmarks.judge import Run

KINDS, SIZES = ("first differences", "second differences", "valley"), (200, 500, 2000)


def smoothing(x: Any, data: Any, weight: Any, order: int) -> Any:
    """Whittaker's smoother on a ring, whose Hessian the Fourier transform makes diagonal."""
    rough = x
    for _ in range(order):
        rough = jnp.roll(rough, 1) - rough
    return jnp.sum((x - data) ** 2) + weight * jnp.sum(rough**2)


def valley(x: Any, data: Any, roots: Any, axes: Any) -> Any:
    """A quadratic with oblique axes, and a minimum of one."""
    return 1 + jnp.sum((roots * (axes @ (x - data))) ** 2)


def run(kind: str, n: int, seed: int, dtype: Any, method: str = "ls+", **options: Any) -> Run:
    """A success is false if it is over 1% above the minimum, and round-off does not explain that.
    Condition numbers go up to 1e16 in float64, and 1e11 in float32."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    stiffness = 10 ** rng.uniform(2, 15 if dtype == np.float64 else 10)
    data = np.sin(rng.uniform(2, 20) * t) + 3 * t + 0.1 * rng.normal(size=n)
    start = [np.zeros(n), np.ones(n), data, rng.normal(size=n)][seed % 4]
    if kind == "valley":
        # A few flat directions, among stiff ones that are spread over one to three decades.
        squares = stiffness * 10 ** rng.uniform(-rng.uniform(1, 3), 0, n)
        squares[: rng.integers(1, 6)] = 1
        fun, args, least = valley, (data, squares**0.5, scipy.fft.dct(np.eye(n), norm="ortho").T), 1
        start = start + (seed % 4 == 2)
    else:
        order = {"first differences": 1, "second differences": 2}[kind]
        squares = stiffness * (2 * np.sin(np.pi * np.arange(n) / n)) ** (2 * order)
        least = np.sum(np.abs(np.fft.fft(data)) ** 2 * squares / (1 + squares)) / n
        fun, args = lambda x, *given: smoothing(x, *given, order), (data, stiffness)

    args = tuple(np.asarray(arg, dtype) for arg in args)
    with jax.enable_x64(dtype == np.float64):
        result = lscg.minimize(fun, start.astype(dtype), method, args=args, **options)
    # Moving each variable by four units in the last place would cost about this much.
    round_off = np.mean(squares) * np.sum((4 * np.spacing(np.asarray(result.x), dtype=dtype)) ** 2)
    false = result.success and float(result.fun[0]) > 1.01 * least + round_off
    share = np.asarray(result.fun) / least
    return Run(lscg.Status(int(result.status)), bool(false), int(result.n_jac), share)
