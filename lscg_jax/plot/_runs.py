"""Figures of how solves went."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot

from lscg_jax.metrics import performance_profile
from lscg_jax.result import Result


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
