"""Fronts that researchers ask for, on raw data and in their own units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets


class Job(NamedTuple):
    fun: Callable[[Array], Any]
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    starts: np.ndarray | None = None


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def ridge() -> Job:
    """Error against squared norm, on the diabetes data of Efron et al. (2004)."""
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    features, target = features - features.mean(0), target - target.mean()
    return Job(lambda w: (jnp.mean((features @ w - target) ** 2), w @ w), starts=_normal(20, 10))


def class_losses() -> Job:
    """A logistic loss for each class of the Wisconsin breast cancer data."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    design = np.c_[features, np.ones(len(features))]

    def fun(w: Array) -> list[Array]:
        scores = design @ w
        losses = jax.nn.softplus(scores[labels == 0]), jax.nn.softplus(-scores[labels == 1])
        return [loss.mean() + 1e-3 * w @ w for loss in losses]

    return Job(fun, starts=0.01 * _normal(8, 31))


def filter_design() -> Job:
    """The errors of a low-pass filter of 31 taps, in its pass band and in its stop band."""
    frequencies = np.fft.rfftfreq(512)
    delay = np.exp(-30j * np.pi * frequencies)

    def fun(taps: Array) -> tuple[Array, Array]:
        response = jnp.fft.rfft(taps, 512)
        passed, stopped = (response - delay)[frequencies <= 0.1], response[frequencies >= 0.15]
        return jnp.mean(jnp.abs(passed) ** 2), jnp.mean(jnp.abs(stopped) ** 2)

    return Job(fun, (-np.ones(31), np.ones(31)))


def control() -> Job:
    """Lifting a pendulum: tracking error against effort, through 80 Runge-Kutta steps."""

    def fun(torques: Array) -> tuple[Array, Array]:
        def step(state: Array, torque: Array) -> tuple[Array, None]:
            def field(s: Array) -> Array:
                return jnp.stack([s[1], torque - jnp.sin(s[0]) - 0.2 * s[1], (s[0] - 1) ** 2])

            a = field(state)
            b = field(state + 0.025 * a)
            c = field(state + 0.025 * b)
            return state + 0.05 / 6 * (a + 2 * b + 2 * c + field(state + 0.05 * c)), None

        end = jax.lax.scan(step, jnp.zeros(3, torques.dtype), jnp.repeat(torques, 4))[0]
        return end[2], jnp.mean(torques**2)

    return Job(fun, (np.full(20, -3.0), np.full(20, 3.0)))


def truss() -> Job:
    """The ten-bar cantilever in steel: mass in kg against compliance in J, over areas in m²."""
    nodes = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    ends = np.eye(6)[[b for _, b in bars]] - np.eye(6)[[a for a, _ in bars]]
    lengths = np.linalg.norm(ends @ nodes, axis=1)
    stretches = (ends[:, :4, None] * (ends @ nodes / lengths[:, None])[:, None]).reshape(10, 8)
    loads = np.array([0, 0, 0, -4.45e5, 0, 0, 0, -4.45e5])

    def fun(areas: Array) -> tuple[Array, Array]:
        stiffness = stretches.T * (2e11 * areas / lengths) @ stretches
        return 7850 * lengths @ areas, loads @ jnp.linalg.solve(stiffness, loads)

    return Job(fun, (np.full(10, 5e-4), np.full(10, 2e-2)))


def portfolio() -> Job:
    """Variance against negated return for 30 long positions, of which cash takes the rest."""
    loadings = 0.1 * _normal(30, 4)
    covariance = loadings @ loadings.T + np.diag(np.linspace(0.1, 0.4, 30) ** 2)
    returns = np.linspace(0.01, 0.12, 30)
    return Job(lambda w: (w @ covariance @ w, -returns @ w), (np.zeros(30), np.full(30, 0.1)))


def blurred_image() -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of a Gaussian blur, and a noisy, blurred corner of scikit-learn's china.jpg."""
    image = datasets.load_sample_image("china.jpg").mean(axis=2)[100:356:4, 100:356:4]
    squares = np.fft.fftfreq(64) ** 2
    blur = np.exp(-40 * (squares[:, None] + squares))
    return blur, np.fft.ifft2(blur * np.fft.fft2(image)).real + 2 * _normal(64, 64)


def deblurring() -> Job:
    """Misfit against roughness, for 64 × 64 pixels."""
    blur, seen = blurred_image()

    def fun(image: Array) -> tuple[Array, Array]:
        misfit = jnp.fft.ifft2(blur * jnp.fft.fft2(image)).real - seen
        edges = sum((image - jnp.roll(image, 1, axis)) ** 2 for axis in (0, 1))
        return jnp.mean(misfit**2) + 1e-4 * jnp.mean(image**2), jnp.mean(edges)

    return Job(fun, starts=seen[None])


def two_tasks() -> Job:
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
    return Job(fun, starts=starts)  # type: ignore[arg-type]


SMALL = (ridge, class_losses, filter_design, control, truss, portfolio)
