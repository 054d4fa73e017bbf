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

    Points that did not converge are crosses. A curve with `spacing="log"` gets logarithmic axes.

    Args:
        points: a `Front`, the `Result` of a batch, whose successes are drawn, or rows of values.
        ax: for three objectives, axes with `projection="3d"`.
        labels: for the axes, in place of the objectives' names.
        style: passed on to matplotlib.
    """
    values, converged = _values(points)
    m = values.shape[1]
    if m not in (2, 3):
        return parallel_coordinates(points, ax, labels=labels, **style)
    view = {"projection": "3d", "azim": 45, "elev": 25} if m == 3 else {}
    ax = ax or pyplot.figure().add_subplot(**view)
    if (m == 3) != (ax.name == "3d"):
        raise ValueError(f"`ax` is {ax.name}, but {m} objectives need {m}-dimensional axes.")
    if converged.all() or any(np.size(value) == len(values) for value in style.values()):
        ax.scatter(*values.T, **{"s": 14, **style})
    else:
        style = {"s": 14, **style}
        dots = ax.scatter(*values[converged].T, **style)
        colour = {} if {"c", "color"} & set(style) else {"color": dots.get_facecolor()[:1]}
        ax.scatter(*values[~converged].T, **{**colour, **style, "marker": "x", "label": None})
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), _labels(points, labels, m), strict=False)))
    if m == 2 and getattr(points, "spacing", None) == "log":
        for set_scale, column in zip((ax.set_xscale, ax.set_yscale), values.T, strict=True):
            _logarithmic(set_scale, column)
    return ax


def parallel_coordinates(
    points: Any, ax: Any = None, *, labels: Sequence[str] | None = None, **style: Any
) -> Any:
    """Draw a line for each point, across the objectives, each scaled from its best to its worst."""
    values = _values(points)[0]
    m = values.shape[1]
    ax = ax or pyplot.figure().add_subplot()
    if len(values):
        values = np.where(getattr(points, "maximize", None) or False, -values, values)
        spans = np.ptp(values, axis=0)
        scaled = (values - values.min(axis=0)) / np.where(spans > 0, spans, 1)
        style = {"color": "C0", "alpha": 0.4, "linewidth": 0.8, "marker": ".", **style}
        ax.plot(scaled.T, **style)
    ax.set_xticks(range(m), _labels(points, labels, m))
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
    # Names are set afterwards, as matplotlib leaves out those that start with an underscore.
    legend = ax.legend(ax.lines[-len(names) :], ["name"] * len(names), loc="lower right")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return ax


def _values(points: Any) -> tuple[np.ndarray, np.ndarray]:
    """The finite rows, and which of them have converged."""
    values = np.asarray(getattr(points, "fun", points), float)
    if isinstance(points, Result):
        values = values[np.asarray(points.success)]
    if values.ndim != 2:
        raise ValueError(f"`points` has values of shape {values.shape}; give a row for each point.")
    finite = np.isfinite(values).all(axis=1)
    return values[finite], getattr(points, "converged", finite)[finite]


def _labels(points: Any, labels: Sequence[str] | None, m: int) -> Sequence[str]:
    if labels is not None:
        if len(labels) != m:
            raise ValueError(
                f"`labels` has {len(labels)} names; give one for each of {m} objectives."
            )
        return labels
    names, flags = getattr(points, "names", None), getattr(points, "maximize", None) or [False] * m
    texts = map(as_text, names) if names else (f"$F_{{{i + 1}}}$" for i in range(m))
    return [
        f"{text} (maximized)" if flag else text for text, flag in zip(texts, flags, strict=True)
    ]


def as_text(name: str) -> str:
    """A name that matplotlib will not read as a formula."""
    return name.replace("$", r"\$")


def _logarithmic(set_scale: Any, values: np.ndarray) -> None:
    """An end that is zero but for round-off must not take up the axis."""
    sizes = np.sort(np.abs(values))
    if len(sizes) > 2 and (values.min() <= 0 or sizes[0] < 1e-3 * sizes[1]) and sizes[1] > 0:
        set_scale("symlog", linthresh=sizes[1], linscale=0.3)
    elif len(sizes) and values.min() > 0:
        set_scale("log")
