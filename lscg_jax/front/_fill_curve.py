"""Filling in a curve for `pareto_front`, from coarse to fine, and confirming its gaps.

A long segment between two known points is split where a final point is wanted nearest its middle,
so that each prediction is made from near neighbours. A segment is a gap of the front once solves
from both its ends and from its middle have found nothing inside.
"""

from typing import NamedTuple

import numpy as np

from lscg_jax.front import _noise
from lscg_jax.front._arrays import divided, join, take
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._curve import Curve, Rules
from lscg_jax.front._subproblems import MISS, Places, Subproblems
from lscg_jax.result import Status

_COARSE, _COARSE_IF_COSTLY = 0.13, 0.4  # normalized; no segment stays longer untried
# The most of the points that go to the corner of an L. Costly ones are few, and should count.
_CORNER, _CORNER_IF_COSTLY = 0.35, 0.7
_FINEST = 1e-6  # normalized; no shorter segment is unconfirmed
_ROUNDS, _LAST_ROUNDS = 40, 10  # of splitting, and of solving for all places that lack a point
# In steps between the final points: the longest segment in which all places are predicted at once;
# how far a point may be from its place at first, later, and on a costly problem; and a segment that
# is too long for a complete front.
_FEW_STEPS, _EXACT, _NEAR, _NEAR_IF_COSTLY, _TOO_LONG = 3.5, 0.1, 0.25, 0.45, 2
_TRIES, _PROOFS = 4, 2  # vain solves that close a segment, and those of them that must converge
_SLACK = 0.02  # of its width: how far a segment's ends may move while past solves still count
_INSIDE = 0.1  # of its width
_BREAK = 2e-3  # normalized: further than an inflection leaves a tangent, within a short segment
_NOISY = 4  # times the largest jump: a lead that noise explains
_ROUND_OFF = 100  # times the round-off of a value: a noise that is no more than that
_HIDDEN = -1  # the outcome of a solve whose point only round-off has kept out of the archive


class Unconfirmed(NamedTuple):
    points: np.ndarray  # of the archive, between or around which the front is unconfirmed
    outcomes: np.ndarray  # of the solves that were to fill it


class CurveFiller:
    def __init__(self, corrector: Corrector, n_points: int) -> None:
        self._corrector, self._archive = corrector, corrector.archive
        corner = _CORNER if self._corrector.cheap else _CORNER_IF_COSTLY
        self._rules = Rules(n_points, self._archive.wanted.accuracy, corner, _TRIES, _SLACK)
        self._noise: dict[tuple[float, ...], float] = {}  # of the anchor point with these values
        self.forget()

    def forget(self) -> None:
        """Let every gap be tried again."""
        self._tried, self._outcomes = np.zeros((0, 2, 2)), np.zeros(0, int)

    def fill_coarsely(self) -> None:
        self._split(_COARSE)

    def fill(self) -> None:
        self._drop_noisy_tails()
        for attempt in range(_LAST_ROUNDS):
            self._split(_FINEST)
            if len(self._archive) < 2:
                return
            curve, near = self._curve(), _NEAR if attempt else _EXACT
            segments, shares, step = curve.places()
            offsets = np.minimum(shares, 1 - shares) * curve.lengths[segments]
            missing = offsets > step * (near if self._corrector.cheap else _NEAR_IF_COSTLY)
            if not (missing := missing & ~curve.closed[segments]).any():
                return
            self._solve_across(curve, segments[missing], shares[missing])

    def pick(self) -> np.ndarray:
        curve = self._curve()
        index, found = curve.pick(*curve.places()[:2])
        return index[found]

    def gap_size(self) -> float | None:
        """How far from all points the middle of a gap lies, at least. None without gaps."""
        if len(self._archive) < 2:
            return 0.0
        curve = self._curve()
        step = curve.step(curve.closed)[0]
        return min(step, _COARSE) if (curve.closed & ~curve.tails).any() else None

    def unconfirmed(self) -> list[Unconfirmed]:
        """The open segments that are too long, longest first."""
        curve, outcomes = self._curve(), self._outcomes
        unfinished = _count(curve, np.isin(outcomes, [_HIDDEN, Status.MAX_ITER])) > 0
        proven = _count(curve, outcomes == Status.CONVERGED) >= _PROOFS
        real = (curve.closed & proven & ~unfinished) | curve.tails
        longest = max(_TOO_LONG * curve.step(real)[0], _FINEST)
        wide = np.flatnonzero((np.minimum(curve.lengths, curve.widths) > longest) & ~real)
        outcomes = np.where(outcomes == _HIDDEN, Status.PRECISION_LIMIT, outcomes)
        return [
            Unconfirmed(curve.pairs(k), outcomes[curve.segment_of == k])
            for k in wide[np.argsort(-curve.lengths[wide])]
        ]

    def _curve(self) -> Curve:
        archive = self._archive
        valid = np.ones(len(archive), bool)
        return Curve.through(archive.normalized, valid, archive.scale(self._tried), self._rules)

    def _split(self, least: float) -> None:
        """Split until each segment is a few steps between the final points long, or as short as
        this."""
        most = _COARSE if self._corrector.cheap else _COARSE_IF_COSTLY
        for _ in range(_ROUNDS):
            if len(self._archive) < 2:
                return
            curve = self._curve()
            segments, shares, step = curve.places()
            long = curve.lengths > np.clip(_FEW_STEPS * step, least, most)
            broken, leaders = self._breaks(curve)
            if not len(long := np.flatnonzero((long | broken) & ~curve.closed)):
                return
            # Of a segment's places, the last to be written is the one nearest its middle.
            middles, order = np.full(len(curve.lengths), 0.5), np.argsort(-abs(shares - 0.5))
            order = order[abs(shares[order] - 0.5) < _NEAR]
            middles[segments[order]] = shares[order]
            starts, shares = np.where(broken, [leaders, 1 - leaders], middles)[:, long]
            self._solve_across(curve, long, shares, starts)

    def _breaks(self, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
        """Which segments join two different local fronts, and which of their ends lies on the
        better one. The sign is that one end lies behind the other's tangent, and the other ahead of
        the one's. The better front may go on past the other end."""
        archive, pairs = self._archive, curve.pairs(np.arange(len(curve.lengths)))
        normals, sides = archive.normals(archive.points)[pairs], archive.normalized[pairs]
        with np.errstate(invalid="ignore"):
            depths = np.sum(normals * (sides[:, ::-1] - sides), axis=2) / normals.sum(axis=2)
        sure = archive.are_accurate(archive.points)[pairs].all(axis=1)
        broken = sure & (depths.min(axis=1) < -_BREAK) & (depths.max(axis=1) > _BREAK)
        return broken, depths.argmax(axis=1)

    def _solve_across(
        self,
        curve: Curve,
        segments: np.ndarray,
        shares: np.ndarray,
        starts: np.ndarray | None = None,
    ) -> None:
        """Solve toward a point at a share of the way across each segment. The solve starts there
        too, or at the share in `starts`."""
        archive, points, scale = self._archive, self._archive.points, self._archive.scale
        # A segment in which a solve has found nothing is tried from each end, and from the middle.
        # A method of the paper would not leave an end, which is Pareto critical, so it begins next
        # to it.
        again = np.unique(segments[_count(curve)[segments] > 0])
        first, beside = ~np.isin(segments, again), 0 if self._corrector.scalarized else _INSIDE
        starts = (shares if starts is None else np.clip(starts, beside, 1 - beside))[first]
        starts = np.append(starts, np.tile([beside, 1 - beside, 0.5], len(again)))
        shares = np.append(shares[first], np.full(3 * len(again), 0.5))
        pairs = curve.pairs(np.append(segments[first], np.repeat(again, 3)))

        tried = points.values[pairs]
        sides = scale(tried)
        places = Places(pairs, starts, np.full(len(pairs), MISS), np.ones(len(pairs), bool))
        subproblems = self._corrector.between(
            places, (np.arange(len(pairs)) < first.sum()) & (starts == shares)
        )
        reference = scale.inverse(sides[:, 0] + shares[:, None] * (sides[:, 1] - sides[:, 0]))
        # From an end, the goal is the worst corner of the segment's box: any point that is better
        # than that lies within the box, so the solve follows its piece right up to the gap.
        from_end = (np.arange(len(pairs)) >= first.sum()) & (starts != shares)
        reference[from_end] = tried[from_end].max(axis=1)
        noise = points.noise[pairs].sum(axis=1)
        # A ray that leans toward the diagonal of that box gives both objectives a like weight,
        # which halves the steps where the front is steep or flat.
        across = np.ptp(sides, axis=1)
        lean = np.maximum(divided(across, across.max(axis=1, keepdims=True)), _FINEST) ** 0.5
        lean[(np.arange(len(pairs)) >= first.sum()) | (starts != shares)] = 1
        found = self._corrector.solve(
            subproblems._replace(reference=reference, scale_factor=lean * scale.ranges(reference))
        )

        # If the archive has not kept a point well inside the segment, only round-off made it
        # dominated. That is no evidence of a gap.
        offsets = np.abs(scale(found.values)[:, None] - sides).max(axis=2).min(axis=1)
        hidden = divided(offsets, across.max(axis=1)) > _INSIDE
        hidden &= (found.values < tried.max(axis=1) + 2 * noise).all(axis=1)
        outcomes = archive.outcomes(found)
        outcomes = np.where(
            hidden & found.feasible & (outcomes == Status.CONVERGED), _HIDDEN, outcomes
        )
        self._tried, self._outcomes = join((self._tried, self._outcomes), (tried, outcomes))
        self._drop_noisy_tails()
        if len(archive) > 1:
            current = self._curve().segment_of >= 0
            self._tried, self._outcomes = take((self._tried, self._outcomes), current)

    def _drop_noisy_tails(self) -> None:
        """The part of a tail whose whole gain is noise is no part of the front."""
        archive = self._archive
        for i in (0, 1):
            if len(archive) < 2 or not (curve := self._curve()).tails[last := i * (curve.size - 2)]:
                continue
            end, inner = curve.pairs(last)[[i, 1 - i]]
            if (key := tuple(archive.points.values[end])) not in self._noise:
                self._noise[key] = self._explore_tail(i, end, inner)
            values, other = archive.points.values, archive.normalized[:, 1 - i]
            alike = values[:, i] - values[:, i].min() <= self._noise[key]
            if np.ptp(other[alike]) > _INSIDE / 2:
                self._noise[tuple(values[alike][other[alike].argmin()])] = 0
                archive.discard(values[alike & (other > other[alike].min())])

    def _explore_tail(self, i: int, end: int, inner: int) -> float:
        """By how much noise may make this anchor point seem better in objective i. One solve then
        seeks the point of the tail that is worse by just that much."""
        points = self._archive.points
        lead = _NOISY * _noise.largest_jump(
            self._corrector.evaluate, points.x[end], points.x[inner], i
        )
        if lead <= _NOISY * _ROUND_OFF * points.noise[[end, inner], i].max():
            return 0
        ideal = points.values[[end, inner]].min(axis=0)
        scale_factor = np.where(np.arange(2) == i, lead, points.values[end] - ideal)
        if lead < (gain := points.values[inner, i] - ideal[i]):
            self._corrector.solve(
                Subproblems.of(points.x[[inner]], ideal[None], scale_factor, 0, inner)
            )
        return min(lead, gain)


def _count(curve: Curve, solves: np.ndarray | bool = True) -> np.ndarray:
    """How many of these past solves were to fill each segment."""
    return np.bincount(
        curve.segment_of[solves & (curve.segment_of >= 0)], minlength=len(curve.lengths)
    )
