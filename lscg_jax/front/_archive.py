"""The best points that `pareto_front` has found so far, and how accurate each is."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax.front._arrays import join, take
from lscg_jax.front._dominance import efficient
from lscg_jax.front._scale import Scale
from lscg_jax.front._tasks import Order
from lscg_jax.result import Status

MARGIN = 0.3  # of the accuracy: the error that a solve aims for, since the ranges still change
_RATE = 0.01  # the relative error that a finite rate may have


class Wanted(NamedTuple):
    """What the user has asked of the front."""

    log: bool
    accuracy: float
    worst: np.ndarray  # of the ordered values


class Points(NamedTuple):
    """What solves have found, with a row for each."""

    x: np.ndarray
    fun: np.ndarray
    values: np.ndarray  # ordered, so that lower is better
    noise: np.ndarray  # their error from round-off, and from the tolerance of a converged solve
    status: np.ndarray
    feasible: np.ndarray
    violation: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray
    unique: np.ndarray
    aux: Any
    gap: np.ndarray  # by how much `weights @ fun` may yet fall
    warm: Any
    measured_at: np.ndarray  # the values at which its warm start was measured

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def finished(self) -> np.ndarray:
        return self.converged | (self.status == Status.WITHIN_ACCURACY)


class Archive:
    """It keeps the feasible points that no other dominates.

    Attributes:
        guessed_ranges: they stand in for that of an objective which is the same at all points.
    """

    def __init__(self, points: Points, order: Order, wanted: Wanted) -> None:
        self.points, self.order, self.wanted = points, order, wanted
        self.k, self.eps = len(order.dual), float(np.finfo(points.fun.dtype).eps)
        self.guessed_ranges = np.ones(self.k)
        self.scale = Scale(np.zeros(self.k), self.guessed_ranges, np.zeros(self.k, bool))

    def __len__(self) -> int:
        return len(self.points.x)

    @property
    def normalized(self) -> np.ndarray:
        return self.scale(self.points.values)

    def ranges(self, values: np.ndarray) -> np.ndarray:
        """Those that the accuracy refers to, at these values. An objective that is the same at all
        points has none, since a guess at its range could make any error pass for small."""
        if not len(self):
            return self.guessed_ranges + np.zeros_like(values)
        return self.scale.ranges(values) * self.scale.varies

    def normals(self, points: Points) -> np.ndarray:
        """The normal vectors of the normalized front at these points."""
        with np.errstate(all="ignore"):
            return np.abs(points.weights @ self.order.inverse) * self.ranges(points.values)

    def errors(self, points: Points) -> np.ndarray:
        """How far each lies behind its local front, as a share of the ranges; NaN if unknown."""
        with np.errstate(all="ignore"):
            errors = points.gap / self.normals(points).sum(axis=1)
        # The estimate of an unfinished solve is too rough to claim more than was asked for.
        errors = np.maximum(errors, MARGIN * self.wanted.accuracy * ~points.converged)
        return np.where(np.isfinite(errors), errors, np.nan)

    def show_rates(self, points: Points) -> np.ndarray:
        """Whether the front's slope is known at each. Where a front bends as a hyperbola does, a
        gap of g times the weighted distance from the best values leaves it off by √(2g) of itself.
        """
        with np.errstate(all="ignore"):
            depths = (self.normals(points) * self.scale(points.values)).sum(axis=1)
        return points.converged | (2 * points.gap <= _RATE**2 * depths)

    def are_accurate(self, points: Points) -> np.ndarray:
        return points.converged | (self.errors(points) <= self.wanted.accuracy)

    def outcomes(self, points: Points) -> np.ndarray:
        """The statuses, with CONVERGED for each solve that got as far as it had to."""
        return np.where(
            points.finished | self.are_accurate(points), Status.CONVERGED, points.status
        )

    def add(self, found: Points) -> None:
        usable = np.isfinite(found.values).all(axis=1) & (found.status != Status.UNBOUNDED)
        usable &= found.feasible & (found.values <= self.wanted.worst).all(axis=1)
        if not len(new := np.flatnonzero(usable)):
            return
        old, count = self.points, len(self)
        judged = take((found.values, found.noise, found.converged), new)
        keep = efficient(*join((old.values, old.noise, old.converged), judged))
        own, others = keep[keep < count], new[keep[keep >= count] - count]
        self._hold(jax.tree.map(lambda a, b: np.concatenate([a[own], b[others]]), old, found))

    def discard(self, values: np.ndarray) -> None:
        """Drop the points that have these ordered values."""
        named = set(map(tuple, values))
        kept = [tuple(row) not in named for row in self.points.values]
        self._hold(take(self.points, np.flatnonzero(kept)))

    def _hold(self, points: Points) -> None:
        if len(points.x):
            known = points.values, points.noise, self.wanted.log, self.guessed_ranges
            self.scale = Scale.around(*known)
        self.points = points
