"""Growing an archive of Pareto points until it covers the front.

Values are normalized so that the archive spans the unit cube. A solve aimed at a reference point
moves along the cube's diagonal, so a front is a graph over the plane across that diagonal, and its
*shadow* on that plane shows where points are missing. Each round aims at the holes in the shadow,
at a finer resolution than the last. A place that was aimed at in vain is a gap in the front, and is
not tried again. Meanwhile scouts start from mutated points, for as long as they find better ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lscg_jax.front._solves import Solves
from lscg_jax.front._spacing import one_per_cell
from lscg_jax.metrics import nondominated
from lscg_jax.result import Result, Status

_FIRST_ITERATIONS = 15
_FAR = 100  # times the front's extent
_FINEST = 1e-5  # resolution, relative to the front's extent
_MARGIN = 1e-3  # by which a scout must beat a point in every objective


class Aims(NamedTuple):
    x: np.ndarray
    references: np.ndarray
    orders: np.ndarray


class Tracer:
    def __init__(
        self, solves: Solves, starts: np.ndarray, n_points: int, rng: np.random.Generator
    ) -> None:
        self._solves, self._starts, self._rng = solves, starts, rng
        self._dual = solves.dual
        self._inverse = np.linalg.pinv(self._dual)
        self.x, self.fun = starts[:0], np.empty((0, solves.m))
        self._tried = np.empty((0, len(self._dual)))
        self.n_solves = 0
        # Rounds of scouts in vain before giving up. In few variables they are cheap, and pay.
        self._patience = 6 if starts.shape[1] <= 10 else 2
        self._extent = np.ones(len(self._dual))
        self._resolution, self._cells, self._idle_rounds, self._covered = 0.25, 0, 0, False
        # The final points are picked from the archive, so it must be several times denser.
        self._wanted = max(3 * n_points, 100)

    @property
    def done(self) -> bool:
        return not len(self.x) or (self._covered and self._idle_rounds >= self._patience)

    def normalized(self) -> np.ndarray:
        return self.fun @ self._dual.T / self._extent

    def begin(self, budget: int) -> None:
        """Descend from each start, and from some toward each end of the front."""
        values = self._solves.values(self._starts)
        finite = np.isfinite(values).all(axis=1)
        starts, values = self._starts[finite], values[finite]
        if not len(starts):
            return
        ordered = values @ self._dual.T
        spread = np.subtract(*np.quantile(ordered, [0.75, 0.25], axis=0))
        size = np.abs(ordered).max(axis=0)
        self._extent = np.where(spread > 0, spread, np.where(size > 0, size, 1))
        best = np.argsort(ordered, axis=0)[: max(2, len(starts) // (2 * len(self._dual)))]
        ends = self._toward_ends(starts[best.ravel()], values[best.ravel()])
        self._solve([ends, self._toward(starts, ordered / self._extent)], budget)

    def refine(self, budget: int) -> None:
        if not self._covered:
            points = self.normalized()
            best = points.argmin(axis=0)
            self._solve(
                [self._toward_ends(self.x[best], self.fun[best]), self._fill(points)], budget
            )
        improved = self._idle_rounds < self._patience and self._scout(budget)
        self._idle_rounds = 0 if improved else self._idle_rounds + 1

        new = self.normalized()
        cells = len(one_per_cell(_shadow(new), self._resolution))
        dense = cells >= self._wanted or self._resolution <= _FINEST
        self._covered = dense and cells <= 1.15 * self._cells and not improved
        if not dense and not (improved and cells > 16):  # no use in detail on a local front
            shrink = (cells / (1.1 * self._wanted)) ** (1 / max(self._solves.m - 1, 1))
            self._resolution *= np.clip(shrink, 0.2, 0.9)
        self._cells = cells

    def _solve(self, aims: list[Aims], budget: int) -> None:
        """Solve for a few iterations, and go on only from points that are not dominated by then."""
        room = budget - self.n_solves
        x, references, orders = (np.concatenate(parts)[:room] for parts in zip(*aims, strict=True))
        self.n_solves += len(x)
        first = self._solves(x, references, orders, _FIRST_ITERATIONS)
        self._add(first)
        pending = np.flatnonzero(np.asarray(first.status) == Status.MAX_ITER)
        rivals = np.vstack([self.fun, first.fun[pending]]) @ self._dual.T
        pending = pending[nondominated(rivals)[len(self.fun) :]]
        if len(pending):
            self._add(self._solves(first.x[pending], references[pending], orders[pending]))

    def _add(self, result: Result) -> None:
        x = np.concatenate([self.x, result.x[result.success]])
        fun = np.concatenate([self.fun, result.fun[result.success]])
        keep = nondominated(fun @ self._dual.T)
        self.x, self.fun = x[keep], fun[keep]
        if keep.any():
            ordered = self.fun @ self._dual.T
            extent = np.ptp(ordered, axis=0)
            real = extent > 1e3 * self._solves.eps * np.abs(ordered).max(axis=0)
            self._extent = np.where(real & (extent > 1e-12 * self._extent), extent, self._extent)

    def _toward(self, x: np.ndarray, targets: np.ndarray) -> Aims:
        order = self._dual / self._extent[:, None]
        references = targets * self._extent @ self._inverse.T
        return Aims(x, references, np.broadcast_to(order, (len(x), *order.shape)))

    def _toward_ends(self, x: np.ndarray, values: np.ndarray) -> Aims:
        """Minimize each objective in turn, by a reference that is far above all the others."""
        rows = len(self._dual)
        others = np.arange(len(x))[:, None] % rows != np.arange(rows)
        return self._toward(x, values @ self._dual.T / self._extent + _FAR * others)

    def _fill(self, points: np.ndarray) -> Aims:
        """Aim at holes in the shadow, from starts between the points around them."""
        size, shadow = self._resolution, _shadow(points)
        propose = _between_neighbours if points.shape[1] == 2 else _around_points
        first, second, shares, aside = propose(shadow, size, self._wanted, self._rng)
        targets = points[first] + shares * (points[second] - points[first]) + aside
        picks = one_per_cell(_shadow(targets), size)

        known = KDTree(shadow)
        holes = known.query(_shadow(targets[picks]))[0] > 0.5 * size
        if len(self._tried):  # a vain aim rules out a part of the way to the nearest point
            tried = _shadow(self._tried / self._extent)
            clear = np.maximum(0.5 * size, 0.3 * known.query(tried)[0])
            distances, attempts = KDTree(tried).query(_shadow(targets[picks]))
            holes &= distances > clear[attempts]
        picks = self._rng.permutation(picks[holes])[: self._wanted]
        self._tried = np.vstack([self._tried, targets[picks] * self._extent])
        x = self.x[first[picks]]
        return self._toward(x + shares[picks] * (self.x[second[picks]] - x), targets[picks])

    def _scout(self, budget: int) -> bool:
        """Solve from mutated points. Did that beat an old point clearly, or find a new region?"""
        if self.n_solves >= budget:
            return True
        rng, count, before = self._rng, len(self._starts), self.fun @ self._dual.T
        points = self.normalized()
        third = count // 3  # each for the ends, for their parents' places, and for plain descent
        own, other = rng.choice(one_per_cell(_shadow(points), 0.02), (2, count))
        own[:third] = np.resize(points.argmin(axis=0), third)
        x = self.x[own]
        x = np.where(rng.random(x.shape) < rng.choice([0, 0.5], (count, 1)), self.x[other], x)
        x = np.where(self._redrawn(), rng.permuted(self._starts, axis=0), x)

        values = self._solves.values(x)
        targets = values @ self._dual.T / self._extent
        targets[third : 2 * third] = points[own[third : 2 * third]]
        ends = self._toward_ends(x[:third], values[:third])
        self._solve([ends, self._toward(x[third:], targets[third:])], budget)

        old, new = before / self._extent, self.normalized()
        distances = KDTree(_shadow(old)).query(_shadow(new))[0]
        beaten = (new[distances > 0, None] < old - _MARGIN).all(axis=2).any()
        return bool(beaten or distances.max() > max(2 * self._resolution, 0.05))

    def _redrawn(self) -> np.ndarray:
        """Which variables of each scout to draw again: one that varies along the front, one at
        random, or both; and for some scouts, if variables are few, many more."""
        rng, (count, n) = self._rng, self._starts.shape
        spread = np.ptp(self._starts, axis=0)
        varied = np.ptp(self.x, axis=0) / np.where(spread > 0, spread, 1) + 1e-30
        redrawn = rng.random((count, n)) < rng.choice([0, 0, 0, 0.2, 1], (count, 1)) * (n <= 20)
        kinds = rng.integers(4, size=count)
        redrawn[np.arange(count), rng.choice(n, count, p=varied / varied.sum())] |= kinds != 0
        redrawn[np.arange(count), rng.integers(n, size=count)] |= kinds <= 1
        return redrawn


class _Proposals(NamedTuple):
    """Places at a share of the way from one point to another, and then a step aside."""

    first: np.ndarray
    second: np.ndarray
    shares: np.ndarray
    aside: np.ndarray | float


def _between_neighbours(shadow: np.ndarray, size: float, wanted: int, rng: Any) -> _Proposals:
    """On a curve: cut each stretch between neighbours into equal parts of about this size."""
    order = np.argsort(shadow[:, 0])
    lengths = np.linalg.norm(np.diff(shadow[order], axis=0), axis=1)
    cuts = np.minimum(lengths // (1.2 * size), wanted).astype(int)
    stretch = np.repeat(np.arange(len(cuts)), cuts)
    rank = np.arange(len(stretch)) - (np.cumsum(cuts) - cuts)[stretch]
    return _Proposals(
        order[stretch], order[stretch + 1], ((rank + 1) / (cuts[stretch] + 1))[:, None], 0.0
    )


def _around_points(shadow: np.ndarray, size: float, wanted: int, rng: Any) -> _Proposals:
    """On a surface: beside its points and, while they are few, between far ones."""
    even = one_per_cell(shadow, size)
    first, second = rng.choice(even, (2, 4 * wanted))
    far = rng.random((len(first), 1)) < (0.5 if 4 * len(even) < wanted else 0)
    shares = rng.random(far.shape) * np.where(far, 1, size)
    return _Proposals(
        first, second, shares, size * _shadow(rng.normal(0, 0.8, shadow[first].shape))
    )


def _shadow(points: np.ndarray) -> np.ndarray:
    return points - points.mean(axis=1, keepdims=True)
