"""Filling in a surface for `pareto_front`, and telling whether its holes are real."""

import numpy as np

from lscg_jax.front import _surface
from lscg_jax.front._arrays import join, nearest, take
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._fill_curve import Unconfirmed
from lscg_jax.front._scale import projected
from lscg_jax.front._subproblems import MISS, Places, Subproblems
from lscg_jax.result import Status

_ROUNDS = 40
_COARSE = 30  # points
# The final points are picked from so many times as many, within these limits on the surplus.
_DENSER, _LEAST_MORE, _MOST_MORE = 2.5, 60, 1000
_EVENNESS_IF_COSTLY = 0.05  # few points should each count, more than they should be even
_LEAST_BATCH, _GROWTH, _GROWTH_IF_COSTLY = 4, 2, 0.2  # solves in a round, and for each known point
_MOST_TRIES_IF_COSTLY = 1.1  # for each point wanted
_COVERED = 0.1  # of the places: with fewer that lack a point, the surface is covered
_LEAST_GAP, _WIDE_HOLE = 0.03, 1.5  # normalized, and in spacings
# Of the solves that left a hole empty, this share, or so many, may have failed in a complete front.
_FAILED_SHARE, _FAILURES = 0.05, 2
_POLISHING = 1e-2  # the share of the other objectives in each
# With more than this share of the points unconverged, it is not an edge that keeps them from
# converging.
_FEW_LOOSE = 0.1
_TIE, _GAIN = 1e-9, 1e-5  # normalized: a change that is none, and one that counts


class SurfaceFiller:
    def __init__(self, corrector: Corrector, n_points: int, rng: np.random.Generator) -> None:
        self._corrector, self._archive = corrector, corrector.archive
        self._count, self._rng = n_points, rng
        self._evenness = 1.0 if self._corrector.cheap else _EVENNESS_IF_COSTLY
        self.forget()

    def forget(self) -> None:
        """Let every gap be tried again."""
        self._tried, self._outcomes = np.zeros((0, self._archive.k)), np.zeros(0, int)
        self._spacing, self._covered = 1.0, False

    def fill_coarsely(self) -> None:
        self._cover(_COARSE if self._corrector.cheap else self._count // 2 + 1)

    def fill(self) -> None:
        more = np.clip((_DENSER - 1) * self._count, _LEAST_MORE, _MOST_MORE)
        self._covered = self._cover(self._count + int(more) * self._corrector.cheap)
        self._polish()

    def pick(self) -> np.ndarray:
        valid = np.ones(len(self._archive), bool)
        sample = _surface.pick(self._archive.normalized, valid, self._count, self._evenness)
        return sample.index[sample.found]

    def gap_size(self) -> float | None:
        """How far from all points the middle of a gap lies, at least."""
        return max(2 * self._spacing, _LEAST_GAP)

    def unconfirmed(self) -> list[Unconfirmed]:
        """The widest hole that only failed solves explain."""
        archive, failed = self._archive, self._outcomes != Status.CONVERGED
        tried, widest = projected(archive.scale(self._tried)), _WIDE_HOLE * self._spacing
        distances, points = nearest(projected(archive.normalized), tried)
        holes = failed & (distances > widest)
        if not failed.all():
            holes &= nearest(tried[~failed], tried)[0] > widest
        few = holes.sum() <= max(_FAILURES, _FAILED_SHARE * np.sum(distances > widest))
        if not len(tried) or (self._covered and few):
            return []
        return [Unconfirmed(points[[np.argmax(distances * holes)]], self._outcomes[holes])]

    def _cover(self, count: int) -> bool:
        archive, cheap = self._archive, self._corrector.cheap
        for _ in range(_ROUNDS):
            known = archive.normalized, np.ones(len(archive), bool), archive.scale(self._tried)
            draws = self._rng.random(_surface.draws_shape(count))
            pairs, shares, sample = _surface.places(*known, draws, self._evenness)
            missing, self._spacing = np.flatnonzero(sample.found & (shares != 0)), sample.spacing
            if len(missing) <= _COVERED * count * (len(archive) >= count + archive.k):
                return True
            room = count if cheap else int(_MOST_TRIES_IF_COSTLY * count) - len(self._tried)
            if room <= 0:
                return True
            batch = len(archive) * (_GROWTH if cheap else _GROWTH_IF_COSTLY)
            rows = missing[: min(max(int(batch), _LEAST_BATCH), room)]
            places = Places(pairs[rows], shares[rows], np.full(len(rows), MISS), rows >= 0)
            found = self._corrector.solve(subproblems := self._corrector.between(places))
            past = self._tried, self._outcomes
            self._tried, self._outcomes = join(
                past, (subproblems.reference, archive.outcomes(found))
            )
        return False

    def _polish(self) -> None:
        """Solve again from the few points that did not converge, or at which an objective has no
        weight.

        On an edge of the front, one objective cannot fall. The others then count for so little that
        a solve crawls. Here they count for more, and that objective keeps them from rising.
        """
        archive, points = self._archive, self._archive.points
        done = points.converged & (points.weights != 0).all(axis=1)
        loose = take(points, ~(done if self._corrector.cheap else archive.are_accurate(points)))
        if len(loose.x) > _FEW_LOOSE * len(archive):
            return
        scale_factor = archive.scale.ranges(loose.values)
        found = self._corrector.solve(
            Subproblems.of(loose.x, loose.values, scale_factor, _POLISHING)
        )
        gains = (loose.values - found.values) / scale_factor
        better = (
            (archive.outcomes(found) == Status.CONVERGED)
            & (gains.min(axis=1) > -_TIE)
            & (gains.max(axis=1) > _GAIN)
        )
        archive.discard(loose.values[better])
