"""The order of work: the ends, what lies between them, the scouts, and again if those bring news."""

import time

import numpy as np

from lscg_jax.front._archive import Aims, Archive, Stopped, join, take
from lscg_jax.front._curve import Curve
from lscg_jax.front._ends import Ends
from lscg_jax.front._scouts import Scouts
from lscg_jax.front._starts import Starts
from lscg_jax.front._surface import Surface, proper_mix


class Tracer:
    def __init__(self, archive: Archive, n_points: int, rng: np.random.Generator) -> None:
        self.archive, self._n_points, self._rng = archive, n_points, rng
        self.ends = Ends(archive)
        self.body = Curve(archive, n_points) if archive.k == 2 else Surface(archive, n_points, rng)

    def run(self, starts: Starts) -> None:
        archive, began = self.archive, time.monotonic()
        values = archive.evaluate(starts.x)
        finite = np.isfinite(values).all(axis=1)
        x, values = starts.x[finite], values[finite]
        if len(x):
            spread = np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))
            size = np.abs(values).max(axis=0)
            archive.spare = np.where(spread > 0, spread, np.where(size > 0, size, 1))
            self._begin(x, values)
        if not len(archive):
            return
        self._trace()

        scouts, changed = Scouts(archive, x, values, starts.box, self._rng), False
        while len(x) and not scouts.done:
            # Enough of the budget must be left to fill in what the scouts have found.
            late = 3 * (time.monotonic() - began) > 2 * (archive.deadline - began)
            if late or 3 * archive.work["n_solves"] > 2 * archive.max_solves:
                break
            if scouts.scout():
                changed = True
                self.body.forget()
                self._sketch()
        if changed:
            self._trace()
        if len(x) and not scouts.done:
            limit = "max_seconds" if late else "max_solves"
            raise Stopped(
                "budget",
                f"The search for a better front was cut short. Raise `{limit}`, or pass `resume=`.",
            )

    def _begin(self, x: np.ndarray, values: np.ndarray) -> None:
        """Solve toward each end and down from one start, or from all if that leads nowhere."""
        archive = self.archive
        plain = Aims.of(x, values, archive.spare, proper_mix(archive.k))
        if not len(archive):
            ends = self.ends.begin(x, values)
            found = archive.solve(join(ends, take(plain, self._rng.integers(len(x), size=1))))
            self.ends.record(np.arange(len(ends.x)), found)
        if not len(archive):
            archive.solve(plain)

    def _sketch(self) -> None:
        if self.archive.k > 1:
            self.body.sketch()
        self.ends.approach()

    def _trace(self) -> None:
        self._sketch()
        if self.archive.k > 1:
            self.body.fill()
            if len(self.ends.in_doubt()):
                self.ends.approach()
                self.body.fill()
