"""Curve fits of the kinds that laboratories make, with raw parameters and simulated data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Curve(NamedTuple):
    model: Callable[[Any, Any, Any], Any]  # of the array module, the parameters and the abscissae
    truth: list[float]
    t: np.ndarray
    noise: float  # relative to the largest value
    spread: Any = 3.0  # a start's parameters are off by up to this factor


def _peak(xp: Any, t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2))


def _ratio(xp: Any, p: Any, t: Any) -> Any:
    top = len(p) // 2 + 1
    powers = [t**k for k in range(top)]
    return sum(p[k] * powers[k] for k in range(top)) / (
        1 + sum(p[top + k - 1] * powers[k] for k in range(1, top))
    )


def _decays(xp: Any, p: Any, t: Any) -> Any:
    return sum(p[k] * xp.exp(-p[k + 1] * t) for k in range(0, len(p), 2))


def _seasons(xp: Any, p: Any, t: Any) -> Any:
    waves = (
        p[k] * xp.cos(2 * np.pi * t / p[k + 2]) + p[k + 1] * xp.sin(2 * np.pi * t / p[k + 2])
        for k in (1, 4)
    )
    return p[0] + sum(waves)


_grid = np.linspace
CURVES = {
    "uptake": Curve(
        lambda xp, p, t: p[0] * (1 - xp.exp(-p[1] * t)), [420, 3e-4], _grid(50, 900, 15), 1e-3, 5
    ),
    "oxygen demand": Curve(
        lambda xp, p, t: p[0] * (1 - xp.exp(-p[1] * t)),
        [180, 0.45],
        _grid(1, 12, 7),
        5e-2,
        [100, 3],
    ),
    "enzyme": Curve(
        lambda xp, p, t: p[0] * t / (p[1] + t), [2e-7, 4e-5], np.geomspace(2e-6, 1e-3, 12), 2e-2, 10
    ),
    "power law": Curve(
        lambda xp, p, t: p[0] * t ** p[1], [3e-5, 2.7], _grid(20, 90, 9), 1e-2, [5, 1.5]
    ),
    "diode": Curve(
        lambda xp, p, t: p[0] * (xp.exp(t / p[1]) - 1),
        [2e-9, 0.047],
        _grid(0.3, 0.7, 20),
        1e-2,
        [5, 1.3],
    ),
    "thermistor": Curve(
        lambda xp, p, t: p[0] * xp.exp(p[1] / (t + p[2])),
        [0.012, 4400, 290],
        _grid(20, 130, 18),
        1e-4,
        1.6,
    ),
    "echo": Curve(
        lambda xp, p, t: xp.exp(-p[0] * t) / (p[1] + p[2] * t),
        [0.23, 0.004, 0.014],
        _grid(0.4, 7, 60),
        3e-2,
    ),
    "ageing": Curve(
        lambda xp, p, t: p[0] - p[1] * (1 + 40 * xp.sin(7 * t) ** 2) * xp.exp(-p[2] * t),
        [3.1, 4e-9, -0.06],
        _grid(170, 270, 90),
        3e-2,
        [2, 30, 1.2],
    ),
    "magnet": Curve(
        lambda xp, p, t: p[0] * (p[1] + t) ** (-1 / p[2]),
        [-1800, 35, 0.9],
        _grid(6, 14, 120),
        1e-4,
        1.5,
    ),
    "logistic": Curve(
        lambda xp, p, t: p[0] / (1 + xp.exp(p[1] - p[2] * t)),
        [9e4, 3.2, 0.08],
        _grid(5, 90, 12),
        2e-2,
    ),
    "gompertz": Curve(
        lambda xp, p, t: p[0] * xp.exp(-p[1] * xp.exp(-p[2] * t)),
        [1e5, 6, 0.004],
        _grid(0, 1200, 25),
        1e-2,
    ),
    "richards": Curve(
        lambda xp, p, t: p[0] / (1 + xp.exp(p[1] - p[2] * t)) ** (1 / p[3]),
        [820, 6, 0.8, 1.4],
        _grid(1, 16, 16),
        2e-2,
        2,
    ),
    "dose response": Curve(
        lambda xp, p, t: p[0] + p[1] / (1 + xp.exp(p[3] * (xp.log(t) - xp.log(p[2])))),
        [900, 5e4, 3e-8, 1.3],
        np.geomspace(1e-10, 1e-5, 22),
        2e-2,
    ),
    "line": Curve(
        lambda xp, p, t: _peak(xp, t, p[0] / p[2], p[1], p[2]),
        [2.1, 589, 5],
        _grid(550, 630, 41),
        1e-2,
        [3, 1.02, 3],
    ),
    "resonance": Curve(
        lambda xp, p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        [3e-6, 32768, 12, 2e-7],
        _grid(32700, 32840, 70),
        2e-2,
        [3, 1.0005, 3, 3],
    ),
    "kinetics": Curve(
        lambda xp, p, t: p[0] * (t * t + p[1] * t) / (t * t + p[2] * t + p[3]),
        [0.3, 0.25, 0.15, 0.2],
        np.geomspace(0.05, 5, 13),
        1e-2,
        5,
    ),
    "two decays": Curve(_decays, [4e4, 2e-3, 7e3, 1.5e-4], _grid(0, 9000, 50), 2e-3),
    "offset decays": Curve(
        lambda xp, p, t: p[0] + _decays(xp, p[1:], t),
        [0.4, 2.2, 0.011, -1.7, 0.026],
        _grid(0, 350, 36),
        1e-3,
        1.5,
    ),
    "three decays": Curve(_decays, [0.2, 0.9, 1.1, 3.3, 1.7, 6.5], _grid(0, 1.3, 27), 1e-5, 2),
    "exact decays": Curve(_decays, [0.2, 0.9, 1.1, 3.3, 1.7, 6.5], _grid(0, 1.3, 27), 1e-12, 2),
    "quadratic ratio": Curve(_ratio, [2, -0.1, 3e-3, -2e-3, 3e-5], _grid(8, 380, 120), 2e-3, 1.5),
    "cubic ratio": Curve(
        _ratio, [0.8, 0.02, 3e-3, 2e-7, 4e-3, 2e-4, 1e-8], _grid(10, 850, 150), 3e-3
    ),
    "mobility": Curve(
        _ratio, [1200, 1400, 560, 70, 0.95, 0.41, 0.055], _grid(-2.8, 2.2, 40), 1e-2, 1.2
    ),
    "seasons": Curve(
        _seasons,
        [11, 3, 0.7, 12, -1.5, 0.6, 41],
        _grid(1, 150, 150),
        0.1,
        [2, 3, 3, 1.02, 3, 3, 1.1],
    ),
    "two peaks": Curve(
        lambda xp, p, t: _decays(xp, p[:2], t) + _peak(xp, t, *p[2:5]) + _peak(xp, t, *p[5:]),
        [90, 0.012, 110, 105, 21, 65, 150, 18],
        _grid(1, 240, 200),
        2e-2,
        [1.5, 1.5, 1.5, 1.1, 1.5, 1.5, 1.1, 1.5],
    ),
    "calendar cubic": Curve(
        lambda xp, p, t: p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3,
        [-4e3, 7, -4e-3, 8e-7],
        _grid(1800, 2020, 45),
        1e-2,
    ),
    "ring down": Curve(
        lambda xp, p, t: p[0] * xp.exp(-t / p[1]) * xp.cos(p[2] * t + p[3]),
        [4e-3, 2e-4, 6e4, 0.5],
        _grid(0, 5e-4, 100),
        3e-2,
        [3, 3, 1.05, 2],
    ),
}


def simulate(curve: Curve, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Noisy data, and a start."""
    clean = curve.model(np, np.array(curve.truth, float), curve.t)
    data = clean + curve.noise * np.abs(clean).max() * rng.normal(size=clean.shape)
    return data, curve.truth * np.asarray(curve.spread, float) ** rng.uniform(
        -1, 1, len(curve.truth)
    )
