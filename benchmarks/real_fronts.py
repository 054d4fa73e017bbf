"""The jobs beside their sweeps, every run in a new process, and a network beside Adam."""

import os
import tempfile
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

import lscg_jax as lscg
from benchmarks import jobs
from benchmarks.measure import geometric_mean, header, in_fresh_process, row, seconds
from benchmarks.suites import hypervolume_ratio
from benchmarks.sweeps import POINTS


def swept(make: Any) -> tuple[np.ndarray, int, float]:
    """Of a longer sweep, `POINTS` evenly spaced ones count."""
    job = make()
    (points, gradients), time = seconds(partial(job.sweep, job))
    values = np.array([*map(jax.jit(job.fun), points)])
    if len(values) > POINTS:
        steps = np.linalg.norm(np.diff(values, axis=0) / np.ptp(values, axis=0), axis=1)
        arc = np.append(0, np.cumsum(steps))
        values = values[np.abs(arc - np.linspace(0, arc[-1], POINTS)[:, None]).argmin(axis=1)]
    return values, gradients, time


def traced(make: Any, factor: float = 1.0, x64: bool = True) -> tuple[lscg.Front, float]:
    jax.config.update("jax_enable_x64", x64)
    job = make()

    def fun(x: Array) -> Array:
        return factor * jnp.stack(job.fun(x))

    return seconds(partial(lscg.pareto_front, fun, n_points=POINTS, **job.arguments))


def compare() -> None:
    """The edit multiplies the objectives by 1.01."""
    header(
        *("job", "status", "hypervolume", "in float32", "Jacobians", "the sweep's gradients"),
        *("empty cache, s", "after an edit, s", "the sweep's s"),
    )
    times = []
    for make in jobs.JOBS:
        with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
            theirs, gradients, time = in_fresh_process(swept, make)
            (front, first), (_, edited), (single, _) = (
                in_fresh_process(traced, make, *given) for given in ((), (1.01,), (1.0, False))
            )
        own, narrow = (f"{hypervolume_ratio(f.fun, [theirs]):.3f}" for f in (front, single))
        found = front.status, own, f"{narrow}, {single.status}", front.n_jac, gradients or ""
        row(make.__name__, *found, first, edited, time)
        times.append([first / time, edited / time])
    first, edited = map(geometric_mean, np.transpose(times))
    print(f"\nOver the sweep's time: {first:.1f} with an empty cache, {edited:.1f} after an edit.")


def two_tasks() -> jobs.Job:
    """One hidden layer of 2,576 parameters tells a digit and rebuilds it, on the UCI digits."""
    images, digits = datasets.load_digits(return_X_y=True)
    images, rng = images / 16, np.random.default_rng(0)

    def fun(layers: dict[str, tuple[Array, Array]]) -> tuple[Array, Array]:
        def apply(name: str, inputs: Any) -> Array:
            return inputs @ layers[name][0] + layers[name][1]

        hidden = jnp.tanh(apply("shared", images))
        scores = jax.nn.log_softmax(apply("digit", hidden))
        wrong = -jnp.mean(scores[np.arange(len(digits)), digits])
        return wrong, jnp.mean((apply("image", hidden) - images) ** 2)

    shapes = {"shared": (64, 18), "digit": (18, 10), "image": (18, 64)}
    starts = {
        name: (rng.normal(size=(4, *shape)) / shape[0] ** 0.5, np.zeros((4, shape[1])))
        for name, shape in shapes.items()
    }
    return jobs.Job(fun, {"starts": starts})


def network() -> None:
    """In float32. Adam gets two gradients for each of our Jacobians, spread over 20 weights."""
    with jax.enable_x64(False):
        job = two_tasks()
        front, time = seconds(partial(lscg.pareto_front, job.fun, n_points=20, **job.arguments))
        steps = 2 * front.n_jac // 20
        optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

        @jax.jit
        def train(share: jax.Array) -> jax.Array:
            def loss(layers: Any) -> jax.Array:
                first, second = job.fun(layers)
                return share * first + 30 * (1 - share) * second

            def step(_: Any, carry: Any) -> Any:
                updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
                return optax.apply_updates(carry[0], updates), state

            layers = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), job.arguments["starts"])
            return jnp.stack(
                job.fun(jax.lax.fori_loop(0, steps, step, (layers, optimizer.init(layers)))[0])
            )

        adam, their_time = seconds(lambda: np.array([*map(train, np.linspace(0.02, 0.98, 20))]))
    header("points", "status", "Jacobians", "hypervolume over Adam's", "s", "Adam's s")
    ratio = hypervolume_ratio(front.fun, [adam])
    row(len(front), front.status, front.n_jac, ratio, time, their_time)
