"""What goes into a front's solves, and what comes out: pytrees with a row for each."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from lscg_jax.result import Status

T = TypeVar("T")


class Points(NamedTuple):
    x: np.ndarray
    fun: np.ndarray
    values: np.ndarray  # ordered, so that lower is better
    noise: np.ndarray  # their rounding error
    status: np.ndarray
    feasible: np.ndarray
    violation: np.ndarray
    weights: np.ndarray
    aux: Any
    warm: Any  # see `_lending`
    measured_at: np.ndarray  # the values where the loan's metric was measured

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


class Aims(NamedTuple):
    """Solves of min max(mix @ ((values − target) / unit)), each from its x. A row of `mix` with
    a zero on the diagonal repeats another."""

    x: np.ndarray
    target: np.ndarray
    unit: np.ndarray
    mix: np.ndarray
    lender: np.ndarray  # the point of the archive whose metric to begin with, or −1
    continues: np.ndarray  # x is predicted from the lender, so that its curvature may still hold

    @classmethod
    def of(
        cls,
        x: Any,
        target: Any,
        unit: Any,
        mix: Any = None,
        lender: Any = -1,
        continues: Any = False,
    ) -> "Aims":
        count, k = np.shape(target)
        return cls(
            x,
            target,
            np.broadcast_to(unit, (count, k)),
            np.broadcast_to(np.eye(k) if mix is None else mix, (count, k, k)),
            np.broadcast_to(lender, count),
            np.broadcast_to(continues, count),
        )


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
