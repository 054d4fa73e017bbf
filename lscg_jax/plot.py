"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones, and
returns them. They need the extra `plot`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lscg_jax.metrics import performance_profile
from lscg_jax.result import Result

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Install it, or this package with its extra: pip install ".[plot]"'
    ) from error

__all__ = ["convergence", "front", "parallel_coordinates", "profile"]


def front(points: Any, ax: Any = None, *, labels: Sequence[str] | None = None, **style: Any) -> Any:
    """Draw a front: a scatter for two or three objectives, and parallel coordinates beyond.

    Args:
        points: a `Front`, the `Result` of a batch, whose successes are drawn, or rows of values.
        ax: for three objectives, axes with `projection="3d"`.
        labels: the objectives' names.
        style: passed on to matplotlib.
    """
    values = _values(points)
    m = values.shape[1]
    if m not in (2, 3):
        return parallel_coordinates(values, ax, labels=labels, **style)
    view = {"projection": "3d", "azim": 45, "elev": 25} if m == 3 else {}
    ax = ax or pyplot.figure().add_subplot(**view)
    if (m == 3) != (ax.name == "3d"):
        raise ValueError(f"`ax` is {ax.name}, but {m} objectives need {m}-dimensional axes.")
    ax.scatter(*values.T, **{"s": 14, **style})
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), _labels(labels, m), strict=False)))
    return ax


def parallel_coordinates(
    points: Any, ax: Any = None, *, labels: Sequence[str] | None = None, **style: Any
) -> Any:
    """Draw a line for each point, across the objectives, each scaled from its best to its worst."""
    values = _values(points)
    m = values.shape[1]
    ax = ax or pyplot.figure().add_subplot()
    if len(values):
        spans = np.ptp(values, axis=0)
        scaled = (values - values.min(axis=0)) / np.where(spans > 0, spans, 1)
        style = {"color": "C0", "alpha": 0.4, "linewidth": 0.8, "marker": ".", **style}
        ax.plot(scaled.T, **style)
    ax.set_xticks(range(m), _labels(labels, m))
    ax.set_yticks([0, 1], ["best", "worst"])
    return ax


def convergence(result: Result, ax: Any = None, **style: Any) -> Any:
    """Draw |θ| against the iteration, with a line for each start. Solve with `history=True`."""
    if result.history is None:
        raise ValueError("`result` has no history; solve with `history=True`.")
    ax = ax or pyplot.figure().add_subplot()
    thetas = np.abs(np.asarray(result.history.theta))
    for theta, last in zip(
        thetas.reshape(-1, thetas.shape[-1]), np.ravel(result.n_iter), strict=True
    ):
        ax.plot(theta[: last + 1], **style)
    if (thetas > 0).any():
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel="|θ|")
    return ax


def profile(costs: Any, names: Sequence[str], ax: Any = None) -> Any:
    """Draw the performance profile of problems × solvers costs."""
    ratios, shares = performance_profile(costs)
    ax = ax or pyplot.figure().add_subplot()
    last = max(1.1 * ratios[-1], 2)
    ratios, shares = np.append(ratios, last), np.vstack([shares, shares[-1]])
    for k, (name, share) in enumerate(zip(names, shares.T, strict=True)):
        dashes = ("--", "-.", ":")[(k - 1) % 3] if k else "-"  # so that equal curves both show
        ax.step(ratios, share, where="post", label=name, linestyle=dashes)
    ax.set_xscale("log", base=2)
    ax.set(xlabel="cost relative to the best", ylabel="share of problems", ylim=(0, 1.02))
    ax.set_xlim(1, last)
    ax.legend(loc="lower right")
    return ax


def _values(points: Any) -> np.ndarray:
    values = np.asarray(getattr(points, "fun", points), float)
    if isinstance(points, Result):
        values = values[np.asarray(points.success)]
    if values.ndim != 2:
        raise ValueError(f"`points` has values of shape {values.shape}; give a row for each point.")
    return values[np.isfinite(values).all(axis=1)]


def _labels(labels: Sequence[str] | None, m: int) -> Sequence[str]:
    if labels is not None and len(labels) != m:
        raise ValueError(f"`labels` has {len(labels)} names; give one for each of {m} objectives.")
    return labels or [f"$F_{{{i + 1}}}$" for i in range(m)]
