"""The order of work: the ends, a sketch between them, the scouts, and then the final points."""

import time

import numpy as np
from scipy.spatial import KDTree

from lscg_jax.front._aims import Aims
from lscg_jax.front._anchors import Anchors
from lscg_jax.front._archive import Archive
from lscg_jax.front._arrays import take
from lscg_jax.front._breeding import Members
from lscg_jax.front._fill_curve import CurveFiller
from lscg_jax.front._fill_surface import SurfaceFiller
from lscg_jax.front._scouts import Scouts, toward_feasible
from lscg_jax.front._starts import Starts

_OUTDATED = 0.05  # a normalized change of the front, after which it is sketched anew
_LAST_LOOKS = 3  # into gaps
_FILLED = 0.25  # of a gap's size: a change that may have filled it
_FILLS, _STILL = 4, 1e-3  # rounds at most, and a normalized move of a point that needs no other
_FEW = 0.25  # of the points
_MOST_FEASIBLE = 0.1  # of the starts, from which the ends' are chosen
_SCOUTS_SHARE = 0.5  # of the budget, after which the front is filled in before they go on


class Tracer:
    def __init__(
        self, archive: Archive, n_points: int, scout: bool, rng: np.random.Generator
    ) -> None:
        self.archive, self._scout, self._rng = archive, scout, rng
        self.scouts: Scouts | None = None
        self.ends = Anchors(archive)
        self.body = (
            CurveFiller(archive, n_points)
            if archive.k == 2
            else SurfaceFiller(archive, n_points, rng)
        )

    def run(self, starts: Starts) -> None:
        archive, began = self.archive, time.monotonic()
        values, violations = archive.assess(starts.x)
        finite = np.isfinite(values).all(axis=1) & np.isfinite(violations)
        x, values, violations = starts.x[finite], values[finite], violations[finite]
        if len(x):
            archive.guess_ranges(x, values)
            self._begin(x, values, violations)
            if not len(archive) and violations.min() > 0:
                stuck = Members(x, values, violations)
                x, values, violations = toward_feasible(archive, stuck, starts.box, self._rng)
                self._begin(x, values, violations)
        if not len(archive):
            return
        self._sketch()

        if self._scout and len(x):
            self.scouts = Scouts(archive, Members(x, values, violations), starts.box, self._rng)
            wanted = archive.wanted
            halfway = began + _SCOUTS_SHARE * (wanted.deadline - began)
            self._explore(self.scouts, halfway, _SCOUTS_SHARE * wanted.max_solves)
        self._fill()
        if self.scouts is not None:
            if not self.scouts.done:
                self._explore(self.scouts, np.inf, np.inf)
                self._fill()
            self._look_into_gaps(self.scouts)

    def pick(self) -> np.ndarray:
        """The points to return."""
        return self.body.pick() if len(self.archive) > 1 else np.arange(len(self.archive))

    def _explore(self, scouts: Scouts, until: float, most_solves: float) -> None:
        change = 0.0
        while (
            not scouts.done
            and time.monotonic() < until
            and self.archive.work["n_solves"] < most_solves
        ):
            change += scouts.scout()
            if change > _OUTDATED or (change and scouts.done):
                self.body.forget()
                self._sketch()
                change = 0

    def _look_into_gaps(self, scouts: Scouts) -> None:
        """Local solves have shown the gaps, but cannot cross a plateau or a ridge into one."""
        for _ in range(_LAST_LOOKS if self.archive.k > 1 else 0):
            gap = self.body.gap_size()
            if gap is None:
                return
            if scouts.scout(gap) < _FILLED * gap:
                return self._fill()  # the edge of a gap may have moved
            self.body.forget()
            self._sketch()
            self._fill()

    def _refine(self) -> None:
        """Go on from the points that stopped while the ranges were thought to be wider, and from
        those that did not finish, if that is the exception."""
        archive = self.archive
        points = take(archive.points._replace(warm=None), picked := self.pick())
        loose = ~archive.are_accurate(points)
        rows = np.flatnonzero(loose & (points.sufficed | (loose.mean() <= _FEW)))
        if len(rows):
            old = take(points, rows)
            unit = archive.scale.ranges(old.values)
            aims = Aims.of(old.x, old.values, unit, neighbour=picked[rows])
            new = archive.solve(aims._replace(predicted=rows >= 0))
            inside = new.feasible & (new.values <= archive.wanted.worst).all(axis=1)
            lower = np.max((new.values - old.values) / unit, axis=1) < archive.wanted.accuracy
            better = np.flatnonzero(inside & (new.finished | lower))
            archive.discard(old.values[better])
            archive.add(take(new, better))

    def _begin(self, x: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        """Solve toward each end and down from one start, or from all if that leads nowhere."""
        archive = self.archive
        ranges, worst = archive.guessed_ranges, archive.wanted.worst
        plain = Aims.of(x, np.minimum(values, worst), ranges)
        if not len(archive):
            best = violations <= np.quantile(violations, _MOST_FEASIBLE, method="higher")
            self.ends.begin(x[best], values[best], take(plain, self._rng.integers(len(x), size=1)))
        if not len(archive):
            archive.solve(plain)

    def _sketch(self) -> None:
        self.ends.reach()
        if self.archive.k > 1:
            self.body.sketch()

    def _fill(self) -> None:
        """Filling in may find a better end, which then has to be confirmed. That and refining may
        move points, between which there is more to fill in."""
        for _ in range(_FILLS if self.archive.k > 1 else 0):
            self.body.fill()
            before = self.archive.points.values
            self._refine()
            self.ends.reach()
            scale, after = self.archive.scale, self.archive.points.values
            moves = (
                KDTree(scale(a)).query(scale(b))[0] for a, b in ((before, after), (after, before))
            )
            if max(move.max() for move in moves) < _STILL:
                return
