"""Cutting a batch into pieces, which bounds its memory and shares it among the cores.

The clock decides only how large the pieces are. No result depends on that.
"""

import concurrent.futures
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from lscg_jax._runtime import threads

T = TypeVar("T")
_SECONDS = 0.1  # of a call of a compiled program. Nothing can stop one, so Ctrl-C waits for it
_WORTH_SHARING = 3e-3  # seconds of work that repay starting other threads
_STEP_SECONDS = 5e-4  # what the calls of a step from Python may cost, apart from their work
_GROWTH = 16  # of a piece over the last one, whose speed may have been luck

Timed = tuple[T, int, int]
"""A result, the units of work that it took, and the steps from Python among which they were spread.
"""


class Pace:
    """How long a unit of work takes. `size` is how many to do in one call, up to the `most`.
    With more `patience`, a call may last so many times longer."""

    def __init__(self, most: int, patience: float = 1) -> None:
        self._most, self._patience, self.size, self.seconds = most, patience, 1, math.inf

    def timed(self, work: Callable[..., Timed[T]], *args: Any) -> T:
        began = time.perf_counter()
        result, units, steps = work(*args)
        self.seconds = max(time.perf_counter() - began - steps * _STEP_SECONDS, 1e-9) / units
        fits = self._patience * _SECONDS / self.seconds
        self.size = int(max(min(fits, _GROWTH * self.size, self._most), 1))
        return result


def in_pieces(
    rows: range, work: Callable[[range], Timed[T]], pace: Pace, deadline: float = math.inf
) -> Iterator[tuple[range, T]]:
    """Pieces of the rows with what `work` made of each, as they finish. A free core takes the next
    piece, unless that would begin after the `deadline` of `time.monotonic`."""
    if len(rows) == 1 or (len(rows) <= pace.size and len(rows) * pace.seconds < _WORTH_SHARING):
        yield rows, pace.timed(work, rows)
        return
    idle, running = list(range(threads.cores())), dict[Any, tuple[range, int]]()
    cores = len(idle)
    while rows or running:
        while rows and idle:
            # Even pieces, as many for each core, so that all finish together.
            count = -(-len(rows) // pace.size) + len(running)
            size = -(-len(rows) // (count + -count % cores - len(running)))
            piece, rows, core = rows[:size], rows[size:], idle.pop()
            running[threads.start(pace.timed, work, piece, stream=core)] = piece, core
        for done in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
            piece, core = running.pop(done)
            idle.append(core)
            yield piece, done.result()
        rows = rows if time.monotonic() <= deadline else range(0)


def padded(piece: range, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of a piece, repeating its last to fill this size, and which are its own."""
    index = np.arange(piece.start, piece.start + size)
    return np.minimum(index, piece.stop - 1), index < piece.stop


def joined(pieces: Iterator[tuple[range, T]], count: int, progress: bool = False) -> T:
    """The NumPy rows of all pieces, in order. `progress` shows a bar."""
    whole: Any = None
    if progress:
        pieces = _with_bar(pieces, count)
    for piece, found in pieces:
        if len(piece) == count:
            whole = found
            continue
        if whole is None:
            whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), found)
        for into, leaf in zip(*map(jax.tree.leaves, (whole, found)), strict=True):
            into[piece.start : piece.stop] = leaf
    return whole


def _with_bar(pieces: Iterator[tuple[range, T]], count: int) -> Iterator[tuple[range, T]]:
    from tqdm import tqdm

    with tqdm(total=count, unit="start") as bar:
        for piece, found in pieces:
            bar.update(len(piece))
            yield piece, found
