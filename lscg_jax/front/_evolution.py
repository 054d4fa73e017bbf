"""An evolutionary search on values alone, which crosses the ridges that stop a local solve.

Selection is that of NSGA-II (Deb, Pratap, Agarwal and Meyarivan, IEEE Trans. Evol. Comput. 6(2),
2002). Children come from three operators at once, since each fails on some kind of problem.
"""

from typing import NamedTuple

import moocore
import numpy as np

from lscg_jax.metrics import nondominated

SIZE = 128
_TRADE = 1e-3  # a gain of less than this much of a loss does not save a point from being dominated
_CROSSED, _STEPPED = 0.35, 0.55  # the shares of the children of each operator, summed up
_INDEX = 15  # of the crossover's distribution, η_c, as is usual
# F and CR of differential evolution: for separable problems, and for others.
_WEIGHTS, _RATES = (0.5, 1), (0.2, 1)
_REDRAWN, _MOVED = 0.35, 0.75  # the shares of the mutations, summed up. The others are finer
_MOVE, _FINEST_MOVE = 0.1, 1e-3  # of a variable's range
_HUGE = 1e100  # normalized: a value that stays finite when it is summed


class Members(NamedTuple):
    x: np.ndarray
    values: np.ndarray  # ordered
    violations: np.ndarray


class Population:
    """Members within a box, best first. Of two infeasible ones, the nearer is the better."""

    def __init__(self, members: Members, box: np.ndarray, rng: np.random.Generator) -> None:
        self._box, self._rng = box, rng
        self.members = Members(*(part[:0] for part in members))
        self.admit(*members)

    def admit(self, *new: np.ndarray) -> None:
        finite = np.isfinite(new[1]).all(axis=1)
        pairs = zip(new, self.members, strict=True)
        x, values, violations = (np.concatenate([a[finite], b]) for a, b in pairs)
        best = values[violations == violations.min()]
        best = best[nondominated(best)]
        low, high = best.min(axis=0), best.max(axis=0)
        normalized = (values - low) / np.where(high > low, high - low, np.abs(low) + 1 / _HUGE)
        normalized = np.clip(normalized, -_HUGE, _HUGE)
        normalized += _TRADE * normalized.mean(axis=1, keepdims=True)
        normalized[violations > 0] = 2 * _HUGE
        ranks = moocore.pareto_rank(normalized) if normalized.shape[1] > 1 else normalized[:, 0]
        order = np.lexsort((-_room(normalized, ranks), ranks, violations))[:SIZE]
        self.members = Members(x[order], values[order], violations[order])

    def children(self) -> np.ndarray:
        rng, (lower, upper) = self._rng, self._box
        parents = rng.integers(len(self.members.x), size=(2, 3, SIZE)).min(axis=0)  # by tournaments
        own, other, third = self.members.x[parents]
        kinds, draws = rng.random((SIZE, 1)), rng.random((2, *own.shape))

        # Simulated binary crossover of half the variables, or a step of differential evolution.
        spread = np.where(draws[0] < 0.5, 2 * draws[0], 0.5 / (1 - draws[0])) ** (1 / (_INDEX + 1))
        crossed = np.where(draws[1] < 0.25, own - other, other - own) * spread
        crossed = np.where(draws[1] < 0.5, (own + other + crossed) / 2, own)
        step = rng.choice(_WEIGHTS, (SIZE, 1)) * (other - third)
        stepped = np.where(draws[1] < rng.choice(_RATES, (SIZE, 1)), own + step, own)
        x = np.where(kinds < _CROSSED, crossed, np.where(kinds < _STEPPED, stepped, own))

        # One variable is drawn anew, or moves.
        rows = np.flatnonzero((kinds[:, 0] >= _STEPPED) | (rng.random(SIZE) < 0.5))
        columns = rng.integers(x.shape[1], size=len(rows))
        width, draws = (upper - lower)[columns], rng.random((3, len(rows)))
        sizes = _MOVE * (_FINEST_MOVE / _MOVE) ** np.where(draws[0] < _MOVED, 0, 1 - draws[1])
        moved = x[rows, columns] + width * sizes * rng.normal(size=len(rows))
        x[rows, columns] = np.where(draws[0] < _REDRAWN, lower[columns] + width * draws[2], moved)
        return np.clip(x, lower, upper)


def _room(normalized: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The crowding distance of each point among those of its rank."""
    room = np.zeros(len(normalized))
    for column in normalized.T:
        order = np.lexsort((column, ranks))
        steps = np.where(np.diff(ranks[order]) == 0, np.diff(column[order]), np.inf)
        room[order] += np.append(steps, np.inf) + np.append(np.inf, steps)
    return room
