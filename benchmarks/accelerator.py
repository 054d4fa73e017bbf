"""The path for accelerators: what can be counted without one, and what to time with one."""

import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import lscg_jax as lscg
from benchmarks import engineering
from benchmarks.measure import header, in_fresh_process, row, timed
from lscg_jax._runtime import lanes

Case = tuple[Callable[..., Any], list[tuple[int, ...]], dict[str, Any]]
"""A function, the shapes of the starts and of its data, and options."""


def _named(name: str, n: int | None, count: int, **options: Any) -> Case:
    problem = lscg.problems.get(name, n)
    return problem.fun, [(count, problem.n)], options


def _design(job: dict[str, Any]) -> Case:
    return job.pop("fun"), [(20_000, *np.shape(job["bounds"][0]))], job


def _residuals(x: Array, data: Array, targets: Array) -> tuple[Array, Array]:
    errors = data @ x - targets
    return jnp.mean(errors**2), jnp.mean(jnp.log1p(errors**2))


def _network(w: Array, inputs: Array) -> Array:
    hidden = jnp.tanh(inputs @ w[:4096].reshape(64, 64))
    return jnp.mean((hidden @ w[4096:].reshape(64, 2) - inputs[:, :2]) ** 2, axis=0)


CASES: dict[str, Callable[[], Case]] = {
    "KW2": partial(_named, "KW2", None, 10**6),
    "FDS, n = 50": partial(_named, "FDS", 50, 10**6),
    "ZDT1, n = 1,000, L-BFGS": partial(_named, "ZDT1", 1000, 10**5, bounds=(0, 1), method="lbfgs"),
    "A million variables": lambda: (lambda x: (x @ x, jnp.sum(jnp.cos(x))), [(256, 10**6)], {}),
    "A heat exchanger": lambda: _design(engineering.exchanger()),
    "A portfolio with kinks": lambda: _design(engineering.pension()),
    "A truss with 780 limits": lambda: _design(engineering.gantry(20, 2.5e8)),
    "A heated plate": lambda: _design(engineering.heat()),
    "A network on 20,000 rows": lambda: (_network, [(4096, 4224), (20_000, 64)], {}),
    "80 MB of data": lambda: (_residuals, [(4096, 20), (10**6, 20), (10**6,)], {}),
}


def _batch(name: str, **more: Any) -> tuple[Any, list[Any]]:
    fun, shapes, options = CASES[name]()
    solve = jax.jit(lambda x, *args: lscg.multistart(fun, x, args=args, **options, **more))
    return solve, [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]


def lanes_and_memory(name: str, gib: float) -> tuple[int, float]:
    """Of the default batch on a device of this size, in float32: its lanes, and the GiB of scratch
    that XLA compiles it to. Nothing is allocated."""
    solve, shapes = _batch(name, lanes=lanes.DEFAULT_LANES)
    with jax.enable_x64(False), mock.patch.dict(os.environ, LSCG_JAX_DEVICE_GIB=str(gib)):
        with mock.patch.object(lanes, "while_loop", wraps=lanes.while_loop) as loop:
            lowered = solve.lower(*shapes)
        width = max(len(call.args[2].members) for call in loop.call_args_list)
        return width, lowered.compile().memory_analysis().temp_size_in_bytes / 2**30


def memory() -> None:
    header("problem", "lanes on 16 GiB", "GiB of scratch")
    for name in CASES:
        row(name, *in_fresh_process(lanes_and_memory, name, 16))


def exported(name: str) -> dict[str, int]:
    """Of a batch of 64, as it is exported for CUDA. The host waits at each loop. Only a
    GPU's compiler could tell its kernels, so the fusions of XLA:CPU stand in for those."""
    texts = []
    for more in ({}, {"lanes": 64}):
        solve, (starts, *args) = _batch(name, **more)
        traced = solve.trace(starts.update(shape=(64, *starts.shape[1:])), *args)
        cuda = traced.lower(lowering_platforms=("cpu" if more else "cuda",))
        texts.append(cuda.compile().as_text() if more else cuda.as_text())
    words = {"loops": "stablehlo.while", "callbacks": "_callback"}
    counts = {key: texts[0].count(word) for key, word in words.items()}
    return counts | {"fusions": len(re.findall(r" fusion\(", texts[1]))}


def kernels() -> None:
    header("problem", "loops", "callbacks", "fusions")
    for name in ("KW2", "FDS, n = 50", "A heat exchanger"):
        row(name, *exported(name).values())


def _logistic(w: Array, features: Array, labels: Array) -> Array:
    scores = features @ w
    return jnp.mean(jax.nn.softplus(scores) - labels * scores, axis=1) + 1e-5 * w @ w


def _two_groups(rows: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    features, truths = rng.normal(size=(2, rows, 500)) / 500**0.5, rng.normal(size=(3, 500))
    scores = np.einsum("grn,gn->gr", features, 3 * truths[0] + 2 * truths[1:])
    return jnp.asarray(features), jnp.asarray(1.0 * (rng.logistic(size=scores.shape) < scores))


def _by_optax(share: Array, data: Any) -> Array:
    def total(w: Array) -> Array:
        return jnp.stack([share, 1 - share]) @ _logistic(w, *data)

    def step(now: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(total)(now[0], state=now[1])
        given = {"value": value, "grad": grad, "value_fn": total}
        updates, state = optax.lbfgs().update(grad, now[1], now[0], **given)
        return now[0] + updates, state, jnp.linalg.norm(grad), now[3] + 1

    start = jnp.zeros(500), optax.lbfgs().init(jnp.zeros(500)), jnp.inf, 0
    return jax.lax.while_loop(lambda now: (now[2] > 1e-5) & (now[3] < 300), step, start)[2] <= 1e-5


def _preferred(share: Array, data: Any) -> Array:
    weights = jnp.stack([share, 1 - share])
    return lscg.minimize_toward(_logistic, jnp.zeros(500), 0.3, weights, args=data).success


def _swept(data: Any) -> Array:
    return lscg.sweep_front(_logistic, x0=jnp.zeros(500), args=data, n_points=25).success


def timings(platform: str, x64: bool, size: float = 1) -> dict[str, str]:
    """Warm seconds, first seconds, and the share of successes. `size` scales the work."""
    with jax.default_device(jax.devices(platform)[0]), jax.enable_x64(x64):
        problem, data = lscg.problems.get("KW2"), _two_groups(int(20_000 * size))
        starts = jnp.asarray(problem.starts(int(1e6 * size)))
        over_shares = (jax.jit(jax.vmap(each, (0, None))) for each in (_preferred, _by_optax))
        calls = {
            "A million starts of KW2": lambda: lscg.multistart(problem.fun, starts).success,
            "256 preferences": partial(next(over_shares), jnp.linspace(0.3, 0.7, 256), data),
            "sweep_front, 25 points": partial(jax.jit(_swept), data),
            "optax.lbfgs, 25 weights": partial(next(over_shares), jnp.linspace(0, 1, 25), data),
        }
        found = {name: timed(call) for name, call in calls.items()}
    return {k: f"{t.warm:.3g}, {t.first:.3g}, {np.mean(t.result):.1%}" for k, t in found.items()}


def compare() -> None:
    """The last three cases fit two groups of 20,000 rows in 500 variables: 160 MB in float64."""
    devices = {device.platform: device for device in (*jax.devices(), *jax.devices("cpu"))}
    header("case", "device", "dtype", "warm s, first s, successes")
    for x64 in (True, False):
        for platform, device in devices.items():
            for name, cell in timings(platform, x64).items():
                row(name, device.device_kind, "float64" if x64 else "float32", cell)
