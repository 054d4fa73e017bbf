"""Fronts of the size that researchers ask for, each with the sweep that they would write."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal, sparse
from sklearn import datasets, linear_model

import lscg_jax as lscg
from benchmarks import sweeps
from benchmarks.constrained import market


class Job(NamedTuple):
    """All objectives are minimized. A sweep takes the job, and gives points and its gradients."""

    fun: Callable[[Any], Any]
    arguments: dict[str, Any]
    sweep: Callable[["Job"], tuple[list[np.ndarray], int]] = sweeps.weighted_sums


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def digit_errors() -> Job:
    """One softmax for the raw UCI digits, in 650 variables: its loss on the odd and the even."""
    images, digits = datasets.load_digits(return_X_y=True)
    design, odd = np.c_[images, np.ones(len(images))], digits % 2 == 1

    def fun(w: Array) -> list[Array]:
        losses = -jax.nn.log_softmax(design @ w.reshape(65, 10))[np.arange(len(digits)), digits]
        return [losses[part].mean() + 0.05 * w @ w for part in (odd, ~odd)]

    return Job(fun, {"x0": np.zeros(650)})


def heating() -> Job:
    """A rod of 30 cells follows a schedule, heated at one end in 240 steps: error against power."""
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30)).toarray()
    second[[0, -1], [0, -1]] = -1
    implicit = np.linalg.inv(np.eye(30) - 8 * second)
    wanted = np.interp(np.arange(240), [0, 60, 140, 170, 240], [300, 700, 700, 500, 500])

    def fun(watts: Array) -> tuple[Array, Array]:
        def step(kelvin: Array, power: Array) -> tuple[Array, Array]:
            radiated = 2e-11 * (kelvin**4 - 300.0**4)
            kelvin = implicit @ (kelvin - radiated).at[0].add(0.2 * power)
            return kelvin, kelvin[20]

        reached = jax.lax.scan(step, jnp.full(30, 300.0), watts)[1]
        return jnp.mean((reached - wanted) ** 2), jnp.mean(watts**2)

    return Job(fun, {"x0": np.full(240, 500.0), "bounds": (0.0, 2000.0)})


def bridge() -> Job:
    """The areas of 227 bars between 11 × 4 nodes: mass against compliance, by a linear solve."""
    nodes = np.array([(i, j) for i in range(11) for j in range(4)], float)
    offsets = nodes[:, None] - nodes
    near = (np.abs(offsets).max(2) <= 2) & (np.gcd(*offsets.astype(int).T) == 1)
    first, second = np.nonzero(np.triu(near))
    lengths = np.linalg.norm(offsets[first, second], axis=1)
    ends = np.eye(44)[first] - np.eye(44)[second]
    stretches = ends[:, :, None] * (offsets[first, second] / lengths[:, None])[:, None]
    free = np.repeat(~np.isin(np.arange(44), [0, 40]), 2)
    stretches = stretches.reshape(-1, 88)[:, free]
    loads = np.outer(nodes[:, 1] == 0, [0, -2e4]).ravel()[free]

    def fun(areas: Array) -> tuple[Array, Array]:
        stiffness = stretches.T * (2e11 * areas / lengths) @ stretches
        return 7850 * lengths @ areas, loads @ jnp.linalg.solve(stiffness, loads)

    return Job(fun, {"x0": np.full(len(lengths), 1e-3), "bounds": (2e-5, 2e-3)})


def kinetics() -> Job:
    """Five rate constants through an adaptive ODE solver, against two assays that disagree."""
    times = np.linspace(0.5, 20, 40)

    def amounts(rates: Array) -> Array:
        def field(_: Array, y: Array, k: Array) -> Array:
            bound, turned = k[0] * y[0] * (1 - y[1]) - k[1] * y[1], k[2] * y[1]
            return jnp.stack([-bound - k[4] * y[0], bound - turned, turned - k[3] * y[2]])

        problem = diffrax.ODETerm(field), diffrax.Dopri5(), 0, 20, None, jnp.array([5.0, 0, 0])
        steps, at = diffrax.PIDController(1e-6, 1e-8), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(*problem, rates, saveat=at, stepsize_controller=steps).ys

    noise = _normal(2, 40)
    substrate = 5 * np.exp(-0.2 * times) + 0.05 * noise[0]
    product = 7 * (np.exp(-0.1 * times) - np.exp(-0.3 * times)) + 0.05 * noise[1]

    def fun(rates: Array) -> tuple[Array, Array]:
        found = amounts(rates)
        return jnp.mean((found[:, 0] - substrate) ** 2), jnp.mean((found[:, 2] - product) ** 2)

    return Job(fun, {"x0": np.full(5, 0.5), "bounds": (0.01, 3.0)})


def antenna() -> Job:
    """128 complex weights of a line array: the beam's shape, the side lobes and the power."""
    sines = np.linspace(-1, 1, 721)
    steering = np.exp(0.8j * np.pi * np.outer(sines, np.arange(128) + 0.2 * _normal(128)))
    beam, aside = steering[abs(sines - 0.2) < 0.05], steering[abs(sines - 0.2) > 0.06]

    def fun(x: Array) -> tuple[Array, Array, Array]:
        w = x[:128] + 1j * x[128:]
        return jnp.mean(abs(beam @ w - 1) ** 2), jnp.mean(abs(aside @ w) ** 2), x @ x

    return Job(fun, {"x0": np.full(256, 0.01), "bounds": (-0.1, 0.1)}, sweeps.grid_of_weights)


def deblurring() -> Job:
    """Misfit against roughness, for 64 × 64 pixels of scikit-learn's china.jpg."""
    image = datasets.load_sample_image("china.jpg").mean(axis=2)[100:356:4, 100:356:4]
    squares = np.fft.fftfreq(64) ** 2
    blur = np.exp(-40 * (squares[:, None] + squares))
    seen = np.fft.ifft2(blur * np.fft.fft2(image)).real + 2 * _normal(64, 64)

    def fun(x: Array) -> tuple[Array, Array]:
        image = x.reshape(64, 64)
        misfit = jnp.fft.ifft2(blur * jnp.fft.fft2(image)).real - seen
        edges = sum((image - jnp.roll(image, 1, axis)) ** 2 for axis in (0, 1))
        return jnp.mean(misfit**2) + 1e-4 * jnp.mean(image**2), jnp.mean(edges)

    return Job(fun, {"x0": seen.ravel()})


def portfolio() -> Job:
    """Variance against negated return, for 300 long positions that sum to one."""
    covariance, returns = market(300)
    given = {"x0": np.full(300, 1 / 300), "bounds": (0.0, 1.0)}
    given["constraints"] = lscg.Constraint(lambda w: w.sum(keepdims=True) - 1, 0, 0)
    return Job(lambda w: (w @ covariance @ w, -returns @ w), given, sweeps.limited)


def landing() -> Job:
    """A lander with drag, by collocation in 304 variables: time against squared thrust."""

    def fun(x: Array) -> tuple[Array, Array]:
        return x[0], x[0] * jnp.mean(x[1:102] ** 2)

    def defects(x: Array) -> Array:
        thrust, height, speed = x[1:].reshape(3, 101)
        rates = jnp.stack([speed, thrust - 3.7 + 4e-3 * jnp.exp(-height / 3e3) * speed**2])
        steps = jnp.diff(jnp.stack([height, speed])) - x[0] / 200 * (rates[:, 1:] + rates[:, :-1])
        return jnp.r_[steps.ravel(), height[0] - 1500, speed[0] + 20, height[-1], speed[-1]]

    sides = ([10.0], [0.0, 0.0, -200.0]), ([120.0], [12.0, 3e3, 200.0])
    given = {
        "x0": np.r_[60, np.full(101, 4.0), np.linspace(1500, 0, 101), np.linspace(-20, 0, 101)],
        "bounds": tuple(np.r_[time, np.repeat(rest, 101)] for time, rest in sides),
        "constraints": lscg.Constraint(defects, 0, 0),
    }
    return Job(fun, given, sweeps.limited)


def spikes() -> Job:
    """A sparse deconvolution of 300 samples: misfit against the L1 norm. LARS is exact."""
    rng = np.random.default_rng(0)
    echo = signal.lfilter([1], [1, -0.8], np.eye(300), axis=0)
    seen = echo @ (rng.exponential(size=300) * (rng.random(300) < 0.05)) + 0.1 * _normal(300)

    def by_lars(_: Job) -> tuple[list[np.ndarray], int]:
        path = linear_model.lars_path(echo, seen, method="lasso", max_iter=5000)[2]
        return [*path.T], 0

    fun = lambda x: (jnp.mean((echo @ x - seen) ** 2), jnp.abs(x).sum())  # noqa: E731
    return Job(fun, {"x0": np.zeros(300)}, by_lars)


def steps() -> Job:
    """A signal of 500 samples with jumps: misfit against total variation."""
    seen = np.repeat(_normal(10), 50) + 0.3 * _normal(500)
    differences = sparse.eye_array(499, 500, k=1) - sparse.eye_array(499, 500)

    def fun(x: Array) -> tuple[Array, Array]:
        return jnp.sum((x - seen) ** 2), jnp.abs(jnp.diff(x)).sum()

    return Job(fun, {"x0": seen}, partial(sweeps.by_clarabel, seen, differences))


JOBS = (
    *(digit_errors, heating, bridge, kinetics, antenna),
    *(deblurring, portfolio, landing, spikes, steps),
)
