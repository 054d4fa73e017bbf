"""An eager call of a compiled batch, on any number of rows, in chunks of one size."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from lscg_jax._runtime import memory, scheduler, xla
from lscg_jax._runtime.batch import SERIAL
from lscg_jax._runtime.sharded import is_spread
from lscg_jax._runtime.transfers import allows_transfers, gathered, on_device

_CHUNK_BYTES = 32 << 20  # of rows, for each device
_CPU_ROWS, _DEVICE_ROWS = 8192, 1 << 20


class Chunked:
    """Runs `kernel(rows, wanted, shared, lanes)`, which is compiled once for each shape. The rows
    that are not `wanted` only fill a chunk, and `lanes` is for `batch.run`.

    The output holds `copies` of a row. With `quick`, compiling matters more than running.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        copies: int = 1,
        mesh: Any = None,
        lanes: int | None = None,
        quick: bool = False,
    ) -> None:
        self._kernel = jax.jit(kernel, static_argnums=3)
        self._copies, self._mesh, self._lanes, self._quick = copies, mesh, lanes, quick
        self._serial: dict[Any, tuple[Any, scheduler.Pace]] = {}

    @allows_transfers
    def __call__(self, rows: Any, shared: Any, progress: bool = False) -> Any:
        """The outputs, on the device that the inputs are committed to."""
        rows, shared = gathered(rows, self._mesh), gathered(shared, self._mesh, keeps_spread=True)
        size = min(self._capacity(rows), count := len(jax.tree.leaves(rows)[0]))
        if size == count and not (progress or self._is_serial(shared)):
            return self._kernel(rows, None, shared, self._lanes)
        committed = any(getattr(leaf, "committed", 0) for leaf in jax.tree.leaves((rows, shared)))
        home = memory.device() if committed and self._is_on_one_device(shared) else None
        pieces = self.pieces(jax.tree.map(np.asarray, rows), shared, size)
        return jax.device_put(scheduler.joined(pieces, count, progress), home)

    def pieces(
        self, rows: Any, shared: Any, size: int, deadline: float = math.inf
    ) -> Iterator[tuple[range, Any]]:
        """As `scheduler.in_pieces`, for NumPy rows, with a program for chunks of this size."""
        every = range(len(jax.tree.leaves(rows)[0]))
        shared = jax.tree.map(on_device, shared) if self._mesh is None else shared

        def chunk(piece: range) -> tuple[Any, np.ndarray, Any]:
            index, wanted = scheduler.padded(piece, size)
            return jax.tree.map(lambda leaf: leaf.take(index, 0), rows), wanted, shared

        def own(outputs: Any, piece: range) -> Any:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(piece)], outputs)

        if self._is_serial(shared):
            program, pace = self._compiled(size, *chunk(every[:1]))
            yield from scheduler.in_pieces(
                every,
                lambda piece: (own(program(*chunk(piece)), piece), len(piece), 0),
                pace,
                deadline,
            )
            return
        # Each chunk is parallel already, and all processes of a mesh must cut alike.
        for piece in (every[first : first + size] for first in every[::size]):
            yield piece, own(self._kernel(*chunk(piece), self._lanes), piece)
            if time.monotonic() > deadline:
                return

    def _is_on_one_device(self, shared: Any) -> bool:
        spread = any(map(is_spread, jax.tree.leaves(shared)))
        return self._mesh is None and not spread and jax.sharding.get_abstract_mesh().empty

    def _is_serial(self, shared: Any) -> bool:
        on_cpu = self._lanes is None and memory.device().platform == "cpu"
        return on_cpu and self._is_on_one_device(shared)

    def _capacity(self, rows: Any) -> int:
        numbers = sum(math.prod(np.shape(leaf)[1:]) for leaf in jax.tree.leaves(rows))
        device = memory.device(self._mesh)
        most = _CPU_ROWS if device.platform == "cpu" else _DEVICE_ROWS
        each = min(_CHUNK_BYTES // max(8 * self._copies * numbers, 1) + 1, most)
        return each * (1 if self._mesh is None else self._mesh.size)

    def _compiled(self, size: int, *operands: Any) -> tuple[Any, scheduler.Pace]:
        """It is compiled ahead, so that the threads which call it do not each compile it."""
        leaves, tree = jax.tree.flatten(operands)
        key = tree, *map(jax.typeof, leaves), jax.enable_x64.value, memory.device()
        if key not in self._serial:
            with jax.disable_jit(False):  # a single kernel cannot run op by op
                lowered = self._kernel.lower(*operands, SERIAL)
            width = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(lowered.out_info))
            program = lowered.compile(xla.cpu_options(width, self._quick))
            self._serial[key] = program, scheduler.Pace(size)
        return self._serial[key]
