"""The rules for training on several losses, beside a plain sum: what they reach, and their cost."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import lscg_jax as lscg
from benchmarks.measure import header, row, seconds
from lscg_jax.optax import value_and_jacobian

RULES = "common_descent upgrad pcgrad cagrad config imtl_g nash_mtl aligned_mtl famo".split()  # noqa: SIM905
_RATES, _SEEDS, _STEPS = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), 3, 2000


class Job(NamedTuple):
    widths: tuple[int, ...]
    losses: Callable[[Any, Array], Any]  # on the minibatch that a key draws
    report: Callable[[Any], dict[str, Array]]  # on data that training has not seen


def _layers(key: Array, widths: tuple[int, ...]) -> list[tuple[Array, Array]]:
    shapes = zip(jax.random.split(key, len(widths) - 1), widths, widths[1:], strict=False)
    return [(jax.random.normal(k, (a, b)) / a**0.5, jnp.zeros(b)) for k, a, b in shapes]


def _apply(layers: Any, x: Array) -> Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def digits() -> Job:
    """From the top half of an image, name the digit and draw the bottom half."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = jnp.asarray(images[order] / 16), jnp.asarray(labels[order])

    def on(layers: Any, rows: Any) -> dict[str, Array]:
        outputs = _apply(layers, images[rows, :32])
        naming = optax.softmax_cross_entropy_with_integer_labels(outputs[:, :10], labels[rows])
        misses = jax.nn.sigmoid(outputs[:, 10:]) - images[rows, 32:]
        return {"naming": naming.mean(), "drawing": jnp.mean(misses**2)}

    def losses(layers: Any, key: Array) -> Any:
        return on(layers, jax.random.randint(key, (64,), 0, 1400))

    return Job((32, 24, 42), losses, functools.partial(on, rows=slice(1400, None)))


def oscillator() -> Job:
    """u″ + 4u′ + 400u = 0 on [0, 1], from its equation, its initial state and ten early samples."""
    frequency, samples = 396**0.5, jnp.linspace(0, 0.35, 10)

    def exact(t: Array) -> Array:
        return jnp.exp(-2 * t) * (jnp.cos(frequency * t) + 2 / frequency * jnp.sin(frequency * t))

    def u(layers: Any, t: Array) -> Array:
        return _apply(layers, 6 * t[:, None] - 3)[:, 0]

    def on(layers: Any, t: Array) -> dict[str, Array]:
        def with_slope(t: Array) -> tuple[Array, Array]:
            return jax.jvp(functools.partial(u, layers), (t,), (jnp.ones_like(t),))

        (value, slope), (_, bend) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
        first, speed = with_slope(jnp.zeros(1))
        return {
            "residual": jnp.mean((bend + 4 * slope + 400 * value) ** 2),
            "initial": (first[0] - 1) ** 2 + (speed[0] / frequency) ** 2,
            "data": jnp.mean((u(layers, samples) - exact(samples)) ** 2),
        }

    def report(layers: Any) -> dict[str, Array]:
        grid = jnp.linspace(0, 1, 400)
        return on(layers, grid) | {"error": jnp.mean((u(layers, grid) - exact(grid)) ** 2)}

    return Job(
        (1, 24, 24, 1), lambda layers, key: on(layers, jax.random.uniform(key, (32,))), report
    )


def _gradient(name: str, losses: Any, lazy: bool = False) -> tuple[Any, Any]:
    """The first transformation of a chain, and the function that gives its input."""
    if name == "sum":
        return optax.identity(), jax.grad(lambda *given: sum(jax.tree.leaves(losses(*given))))
    jacobian = value_and_jacobian(losses, lazy=lazy or name == "famo")
    return getattr(lscg.optax, name)(), lambda *given: jacobian(*given)[1]


def _train(job: Job, name: str, seed: Array, rate: Array) -> Array:
    rule, gradient = _gradient(name, job.losses)
    optimizer = optax.chain(
        rule, optax.adam(lambda k: rate * optax.cosine_decay_schedule(1, _STEPS)(k))
    )

    def step(now: Any, key: Array) -> tuple[Any, None]:
        updates, state = optimizer.update(gradient(now[0], key), now[1], now[0])
        return (optax.apply_updates(now[0], updates), state), None

    keys = jax.random.split(jax.random.key(seed), _STEPS + 1)
    layers = _layers(keys[0], job.widths)
    layers = jax.lax.scan(step, (layers, optimizer.init(layers)), keys[1:])[0][0]
    return jnp.stack([*job.report(layers).values()])


def compare() -> None:
    """Medians over the seeds, at the rate with the least geometric mean of the reported figures."""
    for make in (digits, oscillator):
        with jax.enable_x64(False):
            job = make()
            header(make.__name__, "rate", *job.report(_layers(jax.random.key(0), job.widths)))
            for name in ("sum", *RULES):
                train = jax.jit(functools.partial(_train, job, name))
                found = np.median(
                    [[train(k, rate) for k in range(_SEEDS)] for rate in _RATES], axis=1
                )
                best = np.nanargmin(np.log(found).mean(axis=1))
                row(name, _RATES[best], *map(float, found[best]))
        print()


def costs() -> None:
    """A network of a million parameters, with a head for each loss. `famo` is always lazy, and is
    set against one gradient; the others against `value_and_jacobian`, which is the m passes."""
    header("losses", "batch", "rule", "ms", "over its passes", "lazy", "scratch MiB", "lazy")
    for m, size in itertools.product((2, 10), (256, 2048)):
        with jax.enable_x64(False):
            _costs(m, size)


def _costs(m: int, size: int) -> None:
    key = jax.random.key(0)
    layers, batch = _layers(key, (512, 768, 768, m)), jax.random.normal(key, (size, 512))

    def losses(layers: Any, batch: Array) -> list[Array]:
        return [*jnp.mean((_apply(layers, batch) - batch[:, :m]) ** 2, axis=0)]

    def step(name: str, lazy: bool = False) -> Any:
        rule, gradient = _gradient(name, losses, lazy)
        state = rule.init(layers)
        return compiled(lambda p, batch: rule.update(gradient(p, batch), state, p))

    def compiled(fun: Any) -> Any:
        return jax.jit(fun).lower(layers, batch).compile()

    def times(*programs: Any) -> np.ndarray:
        """In turns, so that a change of the machine's speed meets them all."""
        calls = [functools.partial(program, layers, batch) for program in programs]
        return np.min([[seconds(call)[1] for call in calls] for _ in range(6)], axis=0)

    every, one = compiled(value_and_jacobian(losses)), step("sum")
    own, batched = times(every, compiled(jax.jacrev(lambda *given: jnp.stack(losses(*given)))))
    row(m, size, "`jax.jacrev` alone", 1e3 * batched, batched / own, "", "", "")
    for name in RULES:
        steps = step(name), step(name, lazy=True)
        passes, time, lazy = times(one if name == "famo" else every, *steps)
        scratch = (program.memory_analysis().temp_size_in_bytes / 2**20 for program in steps)
        row(m, size, name, 1e3 * time, time / passes, lazy / passes, *scratch)
