"""The order of work: the ends, a sketch between them, the scouts, and then the final points."""

import time

import numpy as np

from lscg_jax.front._archive import Archive, Stopped
from lscg_jax.front._breeding import Members
from lscg_jax.front._curve import Curve
from lscg_jax.front._ends import Ends
from lscg_jax.front._points import Aims, join, take
from lscg_jax.front._scouts import Scouts, toward_feasible
from lscg_jax.front._starts import Starts
from lscg_jax.front._surface import Surface, polish, proper_mix

_OUTDATED = 0.05  # a change of the front, in the chart, after which it is sketched anew
_LAST_LOOKS = 3


class Tracer:
    def __init__(self, archive: Archive, n_points: int, rng: np.random.Generator) -> None:
        self.archive, self._rng = archive, rng
        self.ends = Ends(archive)
        self.body = Curve(archive, n_points) if archive.k == 2 else Surface(archive, n_points, rng)

    def run(self, starts: Starts) -> None:
        archive, began = self.archive, time.monotonic()
        values, violations = archive.assess(starts.x)
        finite = np.isfinite(values).all(axis=1) & np.isfinite(violations)
        x, values, violations = starts.x[finite], values[finite], violations[finite]
        if len(x):
            spread = np.ptp(values, axis=0)
            size = np.abs(values).max(axis=0)
            archive.spare = np.where(spread > 0, spread, np.where(size > 0, size, 1))
            self._begin(x, values, violations)
            if not len(archive) and violations.min() > 0:
                stuck = Members(x, values, violations)
                x, values, violations = toward_feasible(archive, stuck, starts.box, self._rng)
                self._begin(x, values, violations)
        if not len(archive):
            return
        self._sketch()

        scouts, change = Scouts(archive, Members(x, values, violations), starts.box, self._rng), 0.0
        while len(x) and not scouts.done:
            # Enough of the budget must be left to fill in what the scouts have found.
            late = 2 * (time.monotonic() - began) > archive.deadline - began
            if late or 3 * archive.work["n_solves"] > 2 * archive.max_solves:
                break
            change += scouts.scout()
            if change > _OUTDATED or (change and scouts.done):
                self.body.forget()
                self._sketch()
                change = 0
        cut_short = len(x) and not scouts.done
        self._fill()
        # Local solves have shown the gaps, but cannot cross a plateau or a ridge into one.
        for _ in range(_LAST_LOOKS if len(x) and archive.k > 1 and not cut_short else 0):
            gap = self.body.gap_size()
            if gap is None or scouts.scout(gap) < gap / 4:
                break
            self.body.forget()
            self._sketch()
            self._fill()
        if archive.k > 2:
            polish(archive)
        if cut_short:
            limit = "max_seconds" if late else "max_solves"
            raise Stopped(
                "budget",
                f"The search for a better front was cut short. Raise `{limit}`, or pass `resume=`.",
            )

    def _begin(self, x: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        """Solve toward each end and down from one start, or from all if that leads nowhere."""
        archive = self.archive
        plain = Aims.of(x, values, archive.spare, proper_mix(archive.k))
        if not len(archive):
            best = violations <= np.quantile(violations, 0.1, method="higher")
            ends = self.ends.begin(x[best], values[best])
            found = archive.solve(join(ends, take(plain, self._rng.integers(len(x), size=1))))
            self.ends.record(np.arange(len(ends.x)), found)
        if not len(archive):
            archive.solve(plain)

    def _sketch(self) -> None:
        if self.archive.k > 1:
            self.body.sketch()
        self.ends.approach()

    def _fill(self) -> None:
        """Filling in may find a better end, which then has to be confirmed."""
        for _ in range(2 if self.archive.k > 1 else 0):
            self.body.fill()
            if not len(self.ends.in_doubt()):
                return
            self.ends.approach()
