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
    gap: np.ndarray  # by how much `weights @ fun` may yet fall
    sufficed: np.ndarray  # its solve stopped since more work would not have shown
    warm: Any  # see `_warm`
    measured_at: np.ndarray  # the values where its warm start was measured

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def outcome(self) -> np.ndarray:
        """The status, with a solve that got as far as it had to counted as converged."""
        return np.where(self.sufficed, Status.CONVERGED, self.status)

    @property
    def finished(self) -> np.ndarray:
        return self.outcome == Status.CONVERGED


class Aims(NamedTuple):
    """Solves of min max(mix @ ((values − target) / unit)), each from its x. A row of `mix` with
    a zero on the diagonal repeats another."""

    x: np.ndarray
    target: np.ndarray
    unit: np.ndarray
    mix: np.ndarray
    neighbour: np.ndarray  # the point of the archive whose warm start to take, or −1
    predicted: np.ndarray  # x is predicted from the neighbour, so that its metric may still hold
    least_steps: np.ndarray  # of the descent, or their cost, before the accuracy may stop it

    @classmethod
    def of(
        cls,
        x: Any,
        target: Any,
        unit: Any,
        mix: Any = None,
        neighbour: Any = -1,
        predicted: Any = False,
    ) -> "Aims":
        count, k = np.shape(target)
        return cls(
            x,
            target,
            np.broadcast_to(unit, (count, k)),
            np.broadcast_to(np.eye(k) if mix is None else mix, (count, k, k)),
            np.broadcast_to(neighbour, count),
            np.broadcast_to(predicted, count),
            np.zeros(count, int),
        )


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
