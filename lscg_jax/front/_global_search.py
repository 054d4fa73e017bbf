"""The global search for other pieces of the front, and for better fronts.

Values are cheap and solves are not, so values decide where to solve: from starts that a ridge parts
from the front, and from what an evolutionary search finds. The search is short unless solves have
shown that the problem is multimodal. With many variables evolution finds nothing, and a scan along
each variable takes its place.
"""

from typing import Any

import numpy as np

from lscg_jax.front._arrays import nearest
from lscg_jax.front._corrector import Corrector
from lscg_jax.front._dominance import beaten
from lscg_jax.front._evolution import SIZE, Members, Population
from lscg_jax.front._scale import projected
from lscg_jax.front._subproblems import Subproblems, downhill
from lscg_jax.metrics import nondominated

_MARGIN = 1e-3  # normalized: a lead that counts
_APART = 0.1  # normalized: a distance from all known points that makes a new region
_BEHIND = 0.05  # normalized: a solve that converges so far behind the front has found a local one
_SOLVES = 12  # in a round
_GENERATIONS = 16  # in a round
# The search ends after so many rounds that find nothing, for so many variables; after half to twice
# that for others.
_PATIENCE, _USUAL = 8, 10
_SHORT = 4  # a first round has so many times fewer generations, if the problem looks benign
_FAINT = _MARGIN / 4  # a lead that counts for a point that has not been solved yet
_INDEPENDENT_SOLVES = 4  # in a round on a multimodal problem
_SAMPLES = 5  # on the way from a start to the front
_PROGRESS = 0.9  # a round that leaves more than this share of the violation has made none
_FAR = 1e6  # normalized: all that is further is alike
_MAX_VARIABLES = 200  # beyond which chance finds nothing
_PROBED, _GRID = 8, 32  # variables that tell whether a scan would pay, and places along each
_SCAN_PATIENCE = 3  # scans without news. Each has other places, and may miss a narrow valley
_WORTH_A_SCAN = 1e-2  # normalized: the gain that those promise for all variables together


def toward_feasible(
    corrector: Corrector, starts: Members, box: np.ndarray, rng: np.random.Generator
) -> Members:
    """New starts, evolved for less violation, for when every solve has ended infeasible."""
    if starts.x.shape[1] > _MAX_VARIABLES:
        return starts
    population, idle = Population(starts, box, rng), 0
    while idle < _PATIENCE // 2 and (least := population.members.violations[0]) > 0:
        for _ in range(_GENERATIONS):
            corrector.check_clock()
            x = population.children()
            population.admit(x, *corrector.assess(x))
        idle = 0 if population.members.violations[0] < _PROGRESS * least else idle + 1
    return population.members


class GlobalSearch:
    def __init__(
        self, corrector: Corrector, starts: Members, box: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._corrector, self._archive, self._first = corrector, corrector.archive, starts
        self._box, self._rng, self._is_large = box, rng, starts.x.shape[1] > _MAX_VARIABLES
        self._starts, self._values = starts.x, starts.values
        self._independent: Population | None = (
            None  # a population that never sees the archive, and so stays diverse
        )
        self._rounds = self._idle = 0
        self._has_scanned = False
        self._apart, self._overtook = _APART, False
        self._ended = starts.values[:0]  # where solves from the starts did
        reached = self._archive.scale(np.vstack(corrector.reached))
        self._looks_benign = not beaten(reached - _BEHIND, self._archive.normalized).any()

    @property
    def done(self) -> bool:
        n = self._starts.shape[1]
        if self._is_large:
            return self._idle >= (_SCAN_PATIENCE if self._has_scanned else 1)
        if not self.multimodal:
            return self._idle >= (1 if self._idle == self._rounds else 2)
        return bool(self._idle >= _PATIENCE * np.clip(n / _USUAL, 0.5, 2))

    @property
    def multimodal(self) -> bool:
        """Whether most solves from the starts have ended behind the front. One proves little."""
        return bool(2 * self._behind().sum() > max(len(self._ended), 2))

    @property
    def is_outmatched(self) -> bool:
        """Whether there are local fronts in so many variables that the best is hardly found."""
        return self._is_large and (self.multimodal or self._has_scanned)

    @property
    def has_seen_local_fronts(self) -> bool:
        return bool(self._behind().any()) or self._overtook

    def _behind(self) -> np.ndarray:
        ended = self._archive.scale(self._ended)
        return (self._archive.normalized < ended[:, None] - _MARGIN).all(axis=2).any(axis=1)

    def run_round(self, apart: float | None = None) -> float:
        """One round. Returns by how much the front has changed, normalized.

        A point that is further `apart` than this from all others counts as a change, too.
        """
        self._apart = apart or _APART * max(self._archive.k - 1, 1)
        archive, before = self._archive, self._archive.points.values
        if not self._rounds:
            parted = self._behind_ridges()
            for some in np.split(parted, [_SOLVES]):
                ended = self._descend(self._starts[some], self._values[some])
                self._ended = np.vstack([self._ended, ended])
                if not self.multimodal or self._is_large:
                    break
        if self._is_large:
            self._scan()
        else:
            short = self._looks_benign and not self.multimodal and self._idle >= self._rounds
            self._evolve(_GENERATIONS // _SHORT if short else _GENERATIONS)

        leads = self._leads(archive.points.values, before)
        news = leads.max() > _MARGIN
        self._overtook |= bool(beaten(archive.scale(before) - _MARGIN, archive.normalized).any())
        if news and archive.k > 2 and self._corrector.scalarized:
            self._spread(int(leads.argmax()))
        self._rounds, self._idle = self._rounds + 1, 0 if news else self._idle + 1
        return float(leads.max()) if news else 0.0

    def _behind_ridges(self) -> np.ndarray:
        """The starts from which the way to the nearest point of the front is not all downhill.

        The subproblem with that point as its reference is convex if the problem is, so a convex
        problem has no such start.
        """
        archive, starts, points = self._archive, self._starts, self._archive.points
        widths = np.diff(self._box, axis=0)
        widths = np.where(widths > 0, widths, 1)
        scaled = points.x / widths
        squares = np.sum(scaled**2, axis=1) - 2 * (starts / widths) @ scaled.T
        closest = squares.argmin(axis=1)
        objectives, scale_factor = (
            points.values[closest],
            archive.scale.ranges(points.values[closest]),
        )

        first = ((self._values - objectives) / scale_factor).max(axis=1)
        least = self._first.violations
        lowest, ridge = np.where(least > 0, np.inf, first), (first < -_MARGIN) & (least == 0)
        for part in range(_SAMPLES):
            shares = (part + self._rng.random((len(starts), 1))) / _SAMPLES
            values, violations = self._corrector.assess(
                starts + shares * (points.x[closest] - starts)
            )
            level = np.where(
                violations > 0, np.nan, ((values - objectives) / scale_factor).max(axis=1)
            )
            ridge |= (level > lowest + _MARGIN * (1 + np.abs(lowest))) | (level < -_MARGIN)
            ridge |= violations > least + _MARGIN
            lowest, least = np.fmin(lowest, level), np.minimum(least, violations)
        return np.flatnonzero(ridge)[np.argsort(first[ridge])]

    def _scan(self) -> None:
        """Move each variable alone across its range, from the middle of the front, and descend from
        where all the best moves lead together. That finds the best valley of a sum of terms."""
        archive, n = self._archive, self._box.shape[1]
        middle = int(np.argmin(archive.normalized.max(axis=1)))
        wide = self._rng.permutation(np.flatnonzero(self._box[1] > self._box[0]))
        x = archive.points.x[middle].copy()
        gains = [self._best_move(middle, j)[1] for j in wide[:_PROBED]]
        self._has_scanned |= sum(gains) * n / _PROBED > _WORTH_A_SCAN
        if self._has_scanned:
            x[wide] = [self._best_move(middle, j)[0] for j in wide]
            self._descend(x[None], self._corrector.evaluate(x[None]))

    def _best_move(self, point: int, j: int) -> tuple[float, float]:
        """The best value of one variable that raises no objective, and its normalized gain."""
        self._corrector.check_clock()
        archive, (low, high) = self._archive, self._box[:, j]
        x = np.tile(archive.points.x[point], (_GRID + 1, 1))
        x[1:, j] = low + (high - low) * (np.arange(_GRID) + self._rng.random(_GRID)) / _GRID
        values, violations = self._corrector.assess(x)
        with np.errstate(invalid="ignore"):
            gains = (values[0] - values) / archive.scale.ranges(archive.points.values[point])
        gains = np.where((gains >= 0).all(axis=1) & (violations == 0), gains.mean(axis=1), 0)
        return x[gains.argmax(), j], gains.max()

    def _evolve(self, generations: int) -> None:
        archive, rng = self._archive, self._rng
        if self._independent is None:
            self._independent = Population(self._first, self._box, rng)
        known = Members(archive.points.x, archive.points.values, np.zeros(len(archive)))
        independent, seeded = self._independent, Population(known, self._box, rng)
        for _ in range(generations):
            self._corrector.check_clock()
            x = np.vstack([independent.children(), seeded.children()])
            born = x, *self._corrector.assess(x)
            independent.admit(*(part[:SIZE] for part in born))
            seeded.admit(*(part[SIZE:] for part in born))

        x, values, violations = map(
            np.concatenate, zip(independent.members, seeded.members, strict=True)
        )
        leads = self._leads(np.where(violations[:, None] > 0, np.inf, values), known.values)
        chosen = np.flatnonzero(leads > _FAINT)
        chosen = chosen[np.argsort(-leads[chosen], kind="stable")]
        chosen = chosen[
            np.sort(_one_per_cell(projected(archive.scale(values[chosen])), _APART / 2))
        ]
        chosen = chosen[: 2 * _SOLVES]
        # The independent population may hold a better valley, though still high on its side.
        if self.multimodal:
            chosen = np.union1d(
                chosen, rng.integers(len(independent.members.x), size=_INDEPENDENT_SOLVES)
            )
        neighbours: Any = -1
        # A cold Newton solve begins with a high barrier, and would leave the basin that the search
        # has found. So it takes the nearest point's multipliers.
        if self._corrector.by_newton:
            normalized = np.clip(archive.scale(values[chosen]), -_FAR, _FAR)
            neighbours = nearest(archive.normalized, normalized)[1]
        self._descend(x[chosen], values[chosen], neighbours)

    def _descend(self, x: np.ndarray, values: np.ndarray, neighbours: Any = -1) -> np.ndarray:
        """Lower all objectives together, and return the values reached. No preconditioner from the
        front would suit a start that is so far from it."""
        archive = self._archive
        subproblems = downhill(x, values, archive.scale, np.inf)
        found = self._corrector.solve(
            subproblems._replace(neighbour=np.broadcast_to(neighbours, len(x)))
        )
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
        apart = nearest(projected(old), projected(new))[0] > self._apart
        leads[fresh] = np.maximum(beats, np.where(apart, gain, 0))
        return leads

    def _spread(self, best: int) -> None:
        """Solve from a better point toward the others. On a surface it dominates few of them, so
        they would leave no hole to be filled."""
        archive, points = self._archive, self._archive.points
        normalized = archive.normalized
        others = self._rng.permutation(_one_per_cell(projected(normalized), _APART))[: 2 * _SOLVES]
        reference = points.values[np.union1d(others, normalized.argmax(axis=0))]
        x = np.broadcast_to(points.x[best], (len(reference), points.x.shape[1]))
        self._corrector.solve(
            Subproblems.of(x, reference, archive.scale.ranges(reference), neighbour=best)
        )


def _one_per_cell(points: np.ndarray, size: float) -> np.ndarray:
    """The index of the first point in each occupied cell of a grid."""
    cells = np.floor((points - points.min(axis=0, initial=np.inf)) / size)
    return np.unique(cells, axis=0, return_index=True)[1]
