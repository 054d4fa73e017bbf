"""Looking for other pieces of the front, and for better fronts.

Values are cheap and solves are not, so values decide where to solve: from starts that a ridge
parts from the front, and from what an evolutionary search finds. The search is short unless solves
have shown that the problem has local fronts.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lscg_jax.front._aims import Aims, downhill
from lscg_jax.front._archive import Archive
from lscg_jax.front._breeding import SIZE, Members, Population
from lscg_jax.front._dominance import beaten
from lscg_jax.front._scale import projected
from lscg_jax.metrics import nondominated

_MARGIN = 1e-3  # normalized: a lead that counts
_APART = 0.1  # and a distance that makes a new region
_SOLVES = 12  # in a round
_GENERATIONS = 16  # in a round
# Rounds without news, for so many variables; half to twice that for others.
_PATIENCE, _USUAL = 8, 10
_SHORT = 4  # a first round has so many times fewer generations, if the problem looks benign
_FAINT = _MARGIN / 4  # a lead of a point that has not been solved yet
_WILD_SOLVES = 4  # in a round on a rugged problem
_MOST_IN_VAIN = 0.25  # of all Jacobians, on a costly problem
_SAMPLES = 5  # on the way from a start to the front
_PROGRESS = 0.9  # of the violation
_FAR = 1e6  # normalized: all that is further is alike
_MAX_VARIABLES = 200  # beyond which chance finds nothing


def toward_feasible(
    archive: Archive, starts: Members, box: np.ndarray, rng: np.random.Generator
) -> Members:
    """New starts, bred for less violation, for when every solve has stuck outside the limits."""
    if starts.x.shape[1] > _MAX_VARIABLES:
        return starts
    population, idle = Population(starts, box, rng), 0
    while idle < _PATIENCE // 2 and (least := population.members.violations[0]) > 0:
        for _ in range(_GENERATIONS):
            archive.check_clock()
            x = population.children()
            population.admit(x, *archive.assess(x))
        idle = 0 if population.members.violations[0] < _PROGRESS * least else idle + 1
    return population.members


class Scouts:
    def __init__(
        self, archive: Archive, starts: Members, box: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._archive, self._first = archive, starts
        self._starts, self._values = starts.x, starts.values
        self._box, self._rng = box, rng
        self._wild: Population | None = None  # it never learns of the archive, and so keeps apart
        self._rounds = self._idle = 0
        self._in_vain = 0  # the Jacobians of the idle rounds
        self._apart, self._overtook = _APART, False
        self._ended = starts.values[:0]  # where solves from the starts did

    @property
    def done(self) -> bool:
        n, archive = self._starts.shape[1], self._archive
        if not archive.cheap and self._in_vain > _MOST_IN_VAIN * archive.work["n_jac"]:
            return True
        if n > _MAX_VARIABLES or not self.rugged:
            return self._idle >= (1 if n > _MAX_VARIABLES or self._idle == self._rounds else 2)
        return bool(self._idle >= _PATIENCE * np.clip(n / _USUAL, 0.5, 2))

    @property
    def rugged(self) -> bool:
        """Whether most solves from the starts have ended behind the front. One proves little."""
        return bool(2 * self._behind().sum() > max(len(self._ended), 2))

    @property
    def has_seen_local_fronts(self) -> bool:
        return bool(self._behind().any()) or self._overtook

    def _behind(self) -> np.ndarray:
        ended = self._archive.scale(self._ended)
        return (self._archive.normalized < ended[:, None] - _MARGIN).all(axis=2).any(axis=1)

    def scout(self, apart: float | None = None) -> float:
        """One round. Says by how much the front has changed, normalized.

        A point that is further `apart` than this from all others is news, too.
        """
        self._apart = apart or _APART * max(self._archive.k - 1, 1)
        archive, before = self._archive, self._archive.points.values
        jacobians = archive.work["n_jac"]
        if not self._rounds:
            parted = self._behind_ridges()
            for some in np.split(parted, [_SOLVES]):
                ended = self._descend(self._starts[some], self._values[some])
                self._ended = np.vstack([self._ended, ended])
                if not self.rugged or self._starts.shape[1] > _MAX_VARIABLES:
                    break
        if self._starts.shape[1] <= _MAX_VARIABLES:
            self._breed(
                _GENERATIONS if self.rugged or self._idle < self._rounds else _GENERATIONS // _SHORT
            )

        leads = self._leads(archive.points.values, before)
        news = leads.max() > _MARGIN
        self._overtook |= bool(beaten(archive.scale(before) - _MARGIN, archive.normalized).any())
        if news and archive.k > 2 and archive.solves.aimed:
            self._spread(int(leads.argmax()))
        self._rounds, self._idle = self._rounds + 1, 0 if news else self._idle + 1
        self._in_vain = 0 if news else self._in_vain + archive.work["n_jac"] - jacobians
        return float(leads.max()) if news else 0.0

    def _behind_ridges(self) -> np.ndarray:
        """The starts from which the way to the nearest point of the front is not all downhill.

        What a solve aimed at that point minimizes is convex if the problem is, so a convex
        problem has no such start.
        """
        archive, starts, points = self._archive, self._starts, self._archive.points
        widths = np.diff(self._box, axis=0)
        widths = np.where(widths > 0, widths, 1)
        scaled = points.x / widths
        squares = np.sum(scaled**2, axis=1) - 2 * (starts / widths) @ scaled.T
        nearest = squares.argmin(axis=1)
        goals, unit = points.values[nearest], archive.scale.ranges(points.values[nearest])

        first = ((self._values - goals) / unit).max(axis=1)
        least = self._first.violations
        lowest, ridge = np.where(least > 0, np.inf, first), (first < -_MARGIN) & (least == 0)
        for part in range(_SAMPLES):
            shares = (part + self._rng.random((len(starts), 1))) / _SAMPLES
            values, violations = archive.assess(starts + shares * (points.x[nearest] - starts))
            level = np.where(violations > 0, np.nan, ((values - goals) / unit).max(axis=1))
            ridge |= (level > lowest + _MARGIN * (1 + np.abs(lowest))) | (level < -_MARGIN)
            ridge |= violations > least + _MARGIN
            lowest, least = np.fmin(lowest, level), np.minimum(least, violations)
        return np.flatnonzero(ridge)[np.argsort(first[ridge])]

    def _breed(self, generations: int) -> None:
        archive, rng = self._archive, self._rng
        if self._wild is None:
            self._wild = Population(self._first, self._box, rng)
        known = Members(archive.points.x, archive.points.values, np.zeros(len(archive)))
        wild, tame = self._wild, Population(known, self._box, rng)
        for _ in range(generations):
            archive.check_clock()
            x = np.vstack([wild.children(), tame.children()])
            born = x, *archive.assess(x)
            wild.admit(*(part[:SIZE] for part in born))
            tame.admit(*(part[SIZE:] for part in born))

        x, values, violations = map(np.concatenate, zip(wild.members, tame.members, strict=True))
        leads = self._leads(np.where(violations[:, None] > 0, np.inf, values), known.values)
        chosen = np.flatnonzero(leads > _FAINT)
        chosen = chosen[np.argsort(-leads[chosen], kind="stable")]
        chosen = chosen[
            np.sort(_one_per_cell(projected(archive.scale(values[chosen])), _APART / 2))
        ]
        chosen = chosen[: 2 * _SOLVES]
        if self.rugged:  # the wild ones may lie in a better valley, though still high on its side
            chosen = np.union1d(chosen, rng.integers(len(wild.members.x), size=_WILD_SOLVES))
        neighbours: Any = -1
        # A cold Newton solve begins with a high barrier, and would leave the basin that was bred.
        if not archive.solves.has_metric:
            normalized = np.clip(archive.scale(values[chosen]), -_FAR, _FAR)
            neighbours = KDTree(archive.normalized).query(normalized)[1]
        self._descend(x[chosen], values[chosen], neighbours)

    def _descend(self, x: np.ndarray, values: np.ndarray, neighbours: Any = -1) -> np.ndarray:
        """Lower all objectives together, and return the values reached. No metric from the front
        would suit a start that is so far from it."""
        archive = self._archive
        aims = downhill(x, values, archive.scale, np.inf)
        found = archive.solve(aims._replace(neighbour=np.broadcast_to(neighbours, len(x))))
        return found.values[found.feasible & np.isfinite(found.values).all(axis=1)]

    def _leads(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """By how much each point beats a known one, or how far it lies in a region of its own."""
        scale, leads = self._archive.scale, np.zeros(len(values))
        fresh = nondominated(np.vstack([known, values]))[len(known) :]
        fresh &= (values <= self._archive.wanted.worst).all(axis=1)
        new, old = (np.clip(scale(part), -_FAR, _FAR) for part in (values[fresh], known))
        gains = old - new[:, None]
        beats = np.where((gains >= 0).all(axis=2), gains.mean(axis=2), 0).max(axis=1, initial=0)
        # A region is new only if some objective gains there on every known point.
        gain = gains.max(axis=2).min(axis=1)
        apart = KDTree(projected(old)).query(projected(new))[0] > self._apart
        leads[fresh] = np.maximum(beats, np.where(apart, gain, 0))
        return leads

    def _spread(self, best: int) -> None:
        """Aim from a better point at the others. On a surface, few of them are dominated by it,
        and they leave no hole to be filled."""
        archive, points = self._archive, self._archive.points
        normalized = archive.normalized
        others = self._rng.permutation(_one_per_cell(projected(normalized), _APART))[: 2 * _SOLVES]
        target = points.values[np.union1d(others, normalized.argmax(axis=0))]
        x = np.broadcast_to(points.x[best], (len(target), points.x.shape[1]))
        archive.solve(Aims.of(x, target, archive.scale.ranges(target), neighbour=best))


def _one_per_cell(points: np.ndarray, size: float) -> np.ndarray:
    """The index of the first point in each occupied cell of a grid."""
    cells = np.floor((points - points.min(axis=0, initial=np.inf)) / size)
    return np.unique(cells, axis=0, return_index=True)[1]
