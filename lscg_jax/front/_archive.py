"""The best points so far, and the work that they took."""

import time
from collections import Counter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from lscg_jax._descent.loan import Loan
from lscg_jax._runtime.host import cores
from lscg_jax.front._chart import Chart
from lscg_jax.front._solves import Solves
from lscg_jax.metrics import nondominated
from lscg_jax.result import Status

T = TypeVar("T")

_SLICE_SECONDS = 0.3  # between looks at the clock
_UPSETS = 8  # unfinished solves that beat an earlier point, for each halving of `max_iter`
_NEAR = 0.12  # in the chart: curvature measured within this distance confirms a success
_CLEAR = 0.05  # of the extent: a loss that a gain within rounding does not make up for


class Points(NamedTuple):
    x: np.ndarray
    fun: np.ndarray
    values: np.ndarray  # ordered, so that lower is better
    noise: np.ndarray  # their rounding error
    status: np.ndarray
    weights: np.ndarray
    aux: Any
    loan: Loan  # its weights are those of `values`, and its scale is one
    measured_at: np.ndarray  # the values where the loan's metric was measured

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


class Aims(NamedTuple):
    """Solves of min max(mix @ ((values − target) / unit)), each from its x."""

    x: np.ndarray
    target: np.ndarray
    unit: np.ndarray
    mix: np.ndarray
    lender: np.ndarray  # the point of the archive whose metric to begin with, or −1
    continues: np.ndarray  # x is predicted from the lender, so that its curvature may still hold

    @classmethod
    def of(
        cls, x: Any, target: Any, unit: Any, mix: Any = None, lender: Any = -1, continues: Any = False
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


class Stopped(Exception):
    """Tracing ends early, with this status and this reason."""


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


class Archive:
    """Runs solves within the budget, and keeps what no other result dominates."""

    def __init__(self, solves: Solves, log: bool, max_solves: int, deadline: float) -> None:
        self.solves, self.max_solves, self.deadline, self._log = solves, max_solves, deadline, log
        self.k, self.eps = len(solves.dual), float(np.finfo(solves.layout.dtype).eps)
        self._upsets = 0
        self.work: Counter[str] = Counter(n_solves=0, n_iter=0, n_fun=0, n_jac=0)
        self.outcomes: Counter[Status] = Counter()
        self.spare = np.ones(self.k)  # the extent of an objective that is the same at all points
        self.chart = Chart.linear(np.zeros(self.k), self.spare)
        self.on_change = lambda: None
        self._inverse, self._slice = np.linalg.pinv(solves.dual), cores()
        none = np.zeros((0, self.k))
        self.points = self._points(Aims.of(none, none, 1), none, *solves.blank)

    def __len__(self) -> int:
        return len(self.points.x)

    @property
    def placed(self) -> np.ndarray:
        """The points in the chart."""
        return self.chart(self.points.values)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The ordered values at the rows of x; all infinite where one is not finite."""
        self.work["n_fun"] += len(x)
        fun = self.solves.values(x)
        finite = np.isfinite(fun).all(axis=1, keepdims=True)
        return np.where(finite, np.where(finite, fun, 0) @ self.solves.dual.T, np.inf)

    def check_clock(self) -> None:
        if time.monotonic() > self.deadline:
            raise Stopped("budget", "The time ran out. Raise `max_seconds`, or pass `resume=`.")

    def solve(self, aims: Aims) -> Points:
        """What each aim led to. Whatever stops this, the solves that had finished are kept."""
        parts, done, before = [take(self.points, slice(0))], 0, self.points.values
        # Where solves never finish, as on a network, each goes on from the last and outdates its
        # neighbours. Only shorter solves let such a front fill in.
        limit = self.solves.max_iter
        max_iter = max(limit >> (self._upsets // _UPSETS), min(limit, 2))
        try:
            while done < len(aims.x):
                room = self.max_solves - self.work["n_solves"]
                if room <= 0:
                    raise Stopped("budget", "The solves ran out. Raise `max_solves`, or pass `resume=`.")
                # All processes of a mesh must cut alike, whatever their clocks say.
                size = min(len(aims.x) if self.solves.together else self._slice, room)
                began, some = time.monotonic(), take(aims, slice(done, done + size))
                parts.append(self._run(some, max_iter))
                each = (time.monotonic() - began + 1e-9) / len(some.x)
                self._slice = max(cores(), min(int(_SLICE_SECONDS / each), 16 * self._slice, 4096))
                done += size
                self.check_clock()
        finally:
            found = join(*parts)
            self.add(found)
        unfinished = self.chart(found.values[found.status == Status.MAX_ITER])
        gains = self.chart(before) - unfinished[:, None]
        self._upsets += int(((gains >= 0).all(axis=2) & (gains > 1e-3).any(axis=2)).any(axis=1).sum())
        self.on_change()
        return found

    def visit(self, x: np.ndarray) -> Points:
        """The points at x, without a step, and so at no cost to the budget."""
        return self._run(Aims.of(x, np.zeros((len(x), self.k)), self.spare), None)

    def add(self, found: Points) -> None:
        usable = np.isfinite(found.values).all(axis=1) & (found.status != Status.UNBOUNDED)
        found, old = take(found, np.flatnonzero(usable)), self.points
        if not len(found.x):
            return
        values, noise = np.vstack([old.values, found.values]), np.vstack([old.noise, found.noise])
        # Of equal points the first stays, so those that converged come first.
        order = np.argsort(~np.append(old.converged, found.converged), kind="stable")
        keep = np.sort(order[efficient(values[order], noise[order])])
        kept = take(old, keep[keep < len(self)]), take(found, keep[keep >= len(self)] - len(self))
        points = join(*kept)
        self.chart = Chart.around(points.values, points.noise, self._log, self.spare)
        self.points = points

    def _run(self, aims: Aims, max_iter: int | None) -> Points:
        lent, measured_at = self._loans(aims)
        orders = aims.mix @ (self.solves.dual / aims.unit[:, :, None])
        references = aims.target @ self._inverse.T
        result, loans = self.solves(aims.x, references, orders, lent, max_iter or 0)
        self.work["n_solves"] += len(aims.x) * (max_iter is not None)
        for name in ("n_iter", "n_fun", "n_jac"):
            self.work[name] += int(getattr(result, name).sum())
        self.outcomes.update(map(Status, result.status.tolist()))
        found = self._points(aims, measured_at, result, loans)
        overflowed = np.flatnonzero((found.status == Status.NON_FINITE) & lent.exists)
        if len(overflowed):  # in the lender's metric
            again = take(aims._replace(lender=np.full(len(aims.x), -1)), overflowed)
            order = np.arange(len(aims.x))
            order[overflowed] = len(order) + np.arange(len(overflowed))
            self.work["n_solves"] -= len(overflowed)
            found = take(join(found, self._run(again, max_iter)), order)
        return found

    def _loans(self, aims: Aims) -> tuple[Loan, np.ndarray]:
        """The lenders' metrics, with their weights in terms of each aim's own rows."""
        if not len(self):
            blank = self.points.loan
            zeros = jax.tree.map(lambda a: np.zeros((len(aims.x), *a.shape[1:]), a.dtype), blank)
            return zeros, aims.target
        loans, measured_at = take((self.points.loan, self.points.measured_at), aims.lender)
        weights = np.einsum("aij,aj->ai", aims.mix, loans.weights * aims.unit)
        total = weights.sum(axis=1)
        limit = float(np.finfo(self.solves.layout.dtype).max) ** 0.9
        exists = loans.exists & (aims.lender >= 0) & (total > 1 / limit) & (total < limit)
        total = np.where(exists, total, 1)
        near = np.abs(self.chart(measured_at) - self.chart(aims.target)).max(axis=1) < _NEAR
        loans = loans._replace(
            weights=np.where(exists[:, None], weights, 0) / total[:, None],
            scale=1 / total,
            exists=exists,
            vouches=exists & loans.vouches & aims.continues & near,
        )
        return loans, measured_at

    def _points(self, aims: Aims, measured_at: np.ndarray, result: Any, loans: Loan) -> Points:
        x, finite = result.x.astype(float), np.isfinite(result.fun).all(axis=1, keepdims=True)
        values = np.where(finite, np.where(finite, result.fun, 0) @ self.solves.dual.T, np.inf)
        weights = np.einsum("ai,aij->aj", loans.weights, aims.mix) / aims.unit
        scale = np.where(loans.scale > 0, loans.scale, np.inf)
        # A metric that an unfinished solve has left is as good as any, but it proves nothing.
        loans = loans._replace(
            weights=weights / scale[:, None], vouches=loans.vouches & result.success
        )
        measured_at = np.where(loans.own[:, None], values, measured_at)
        noise = self.noise(x, values)
        return Points(
            x, result.fun, values, noise, result.status, result.weights, result.aux, loans, measured_at
        )

    def noise(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far the values move when x moves by its own rounding error, in either direction."""
        signs = np.where(np.sin(np.arange(1.0, x.shape[1] + 1) ** 2) > 0, 2, -2) * self.eps
        moved = self.evaluate(np.vstack([x * (1 + signs), x * (1 - signs)])).reshape(2, *values.shape)
        values = np.where(np.isfinite(values), values, 0)
        shifts = np.where(np.isfinite(moved), np.abs(moved - values), 0).max(axis=0)
        return shifts + self.eps * np.abs(values)


def efficient(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The indices of the nondominated rows, less those whose only lead over a clearly better one
    is within rounding."""
    kept = np.flatnonzero(nondominated(values))
    values, extent = values[kept], np.ptp(values[kept], axis=0)
    # On a cusp, rounding x moves a value very far. That is no reason to doubt the value.
    noise = np.minimum(noise[kept], 1e-4 * np.maximum(extent, np.abs(values)))
    margins = np.diag(_CLEAR * extent + 10 * noise.max(axis=0) + 1e-300)
    stays = np.ones(len(kept), bool)
    for margin in margins:
        stays &= ~_beaten(values + noise, values - noise + margin)
    return kept[stays] if stays.any() else kept


def _beaten(points: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Which points some rival dominates."""
    beaten = ~nondominated(np.vstack([points, rivals]))[: len(points)]
    beaten[beaten] = (rivals <= points[beaten, None]).all(axis=2).any(axis=1)
    return beaten
