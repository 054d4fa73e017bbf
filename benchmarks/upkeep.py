"""What long use costs: memory after many solves, large files, and the wait after Ctrl-C."""

import contextlib
import os
import signal
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lscg_jax as lscg
from benchmarks.measure import header, in_fresh_process, peak_gib, row, seconds
from lscg_jax.study.table import COLUMNS, vectors


def _watch(name: str, step: Callable[[int], None], count: int) -> None:
    """It reads Linux's /proc."""
    cells, began = [], time.perf_counter()
    for k in range(1, count + 1):
        step(k)
        if k in (count // 10, count // 2, count):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            cells.append(f"{pages * os.sysconf('SC_PAGE_SIZE') / 2**20:.0f} MiB, {maps} maps")
    row(name, *cells, (time.perf_counter() - began) / count)


def memory(count: int = 500) -> None:
    header("after", *(str(count // part) for part in (10, 2, 1)), "s each")
    optimizer = lscg.optax.conjugate_gradient(2)
    carry = [jnp.array([3.0, -2.0]), optimizer.init(jnp.zeros(2))]

    def optax_step(k: int) -> None:
        (params, state), batch = carry, np.full(2, float(k))

        def losses(params: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jnp.sum(params**2), jnp.sum((params - batch) ** 2)

        value, grad = lscg.optax.value_and_jacobian(losses)(params)
        given = {"value": value, "grad": grad, "value_fn": losses}
        updates, state = optimizer.update(grad, state, params, **given)
        carry[:] = optax.apply_updates(params, updates), state

    def solve(k: int) -> None:
        data = np.random.default_rng(k).normal(size=2_500_000)
        assert lscg.minimize(lambda x: jnp.mean((x - data) ** 2), 1.0, scaling="paper").success

    _watch("eager Optax steps", optax_step, count)
    _watch("solves, each over a new 20 MB", solve, count)


def _large_front(n: int) -> tuple[int, str, float, float]:
    problem = lscg.problems.get("ZDT1", n)
    box = problem.lower, problem.upper
    front, took = seconds(partial(lscg.pareto_front, problem.fun, box, n_points=30_000))
    return len(front), front.status, took, peak_gib()


def limits() -> None:
    header("ZDT1's variables", "points", "status", "s", "peak GiB")
    for n in (2, 30):
        row(n, *in_fresh_process(_large_front, n))
    long = np.ones(10**6)
    calls = {
        "points": partial(lscg.pareto_front, lambda x: (x, -x), (0, 1), n_points=10**9),
        "objectives": partial(lscg.pareto_front, lambda x: [x + k for k in range(300)], (0, 1)),
        "history": partial(lscg.minimize, jnp.sum, long, history=True, max_iter=10**6),
        "Jacobian": partial(lscg.minimize, jnp.sum, long, constraints=lscg.Constraint(jnp.sin, 0)),
    }
    print()
    header("too large", "refused after, s")
    for name, call in calls.items():
        began = time.perf_counter()
        try:
            call()
        except ValueError:
            row(name, time.perf_counter() - began)


def files() -> None:
    header("rows", "file, MiB", "reading, s", "peak memory of reading, MiB")
    for count in (100_000, 1_000_000):
        rng = np.random.default_rng(0)
        columns = {name: rng.integers(1000, size=count) for name in COLUMNS}
        columns |= {"m": np.full(count, 2), "fun": vectors(rng.random((count, 2)))}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "runs.csv")
            lscg.study.Table(columns).to_csv(path)
            took = seconds(partial(lscg.study.Table.from_csv, path))[1]
            tracemalloc.start()
            lscg.study.Table.from_csv(path)
            row(
                count, path.stat().st_size / 2**20, took, tracemalloc.get_traced_memory()[1] / 2**20
            )
            tracemalloc.stop()


def _valley(x: jax.Array) -> jax.Array:
    return 1e10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def interruption() -> None:
    """Ctrl-C comes two seconds into a long call. The wait ends when a next small call has."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    header("call", "wait, s")
    problem, data = lscg.problems.get("QV1"), np.linspace(0, 1, 3000)

    def fun(x: jax.Array) -> jax.Array:
        return problem.fun(x) * (1 + 1e-3 * jnp.mean(jnp.sin(data * x[0])))

    starts, box = problem.starts(50_000), (problem.lower, problem.upper)
    calls = {
        "minimize": partial(
            lscg.minimize, _valley, [-1.2, 1], "sd", scaling="none", max_iter=10**9
        ),
        "multistart": partial(lscg.multistart, fun, starts),
        "pareto_front": partial(lscg.pareto_front, fun, box, n_points=200_000),
    }
    calls["minimize"](tol=np.inf)
    lscg.multistart(fun, starts, tol=np.inf)
    lscg.pareto_front(fun, box, n_points=3, tol=np.inf)
    for name, call in calls.items():
        small = partial(lscg.minimize, fun, starts[0], scaling="none", max_iter=1)
        small()
        threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
        began = time.perf_counter()
        with contextlib.suppress(KeyboardInterrupt):
            call(tol=1e-14)
        jax.block_until_ready(small())
        row(name, time.perf_counter() - began - 2)
