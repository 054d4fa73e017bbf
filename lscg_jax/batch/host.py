"""Outside a trace: cut a batch into pieces, to bound its memory and to share it among cores."""

import concurrent.futures
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from lscg_jax import _xla

_CHUNK_BYTES = 32 << 20  # of rows, for each device
_CPU_ROWS, _DEVICE_ROWS = 8192, 1 << 18
# Handing a piece to a thread and merging its rows costs some hundreds of microseconds.
_WORTH_SHARING = 1.5e-3  # seconds
_PIECE_SECONDS = 4e-3
_PIECES_PER_CORE = 24


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets its own pool."""
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count(), "lscg_jax")


class Chunked:
    """Runs `kernel(rows, shared, span)` over any number of rows, compiled once for each shape.

    On a CPU, and if `serial`, the kernel must fill the output's rows from `span[0]` up to
    `span[1]`. Otherwise `span` is None, and it fills them all. The output holds `copies` of a row.
    """

    def __init__(
        self, kernel: Callable[..., Any], copies: int = 1, mesh: Any = None, serial: bool = True
    ) -> None:
        self._kernel, self._copies, self._mesh, self._serial = jax.jit(kernel), copies, mesh, serial
        self._runners: dict[Any, _Runner] = {}

    def __call__(self, rows: Any, shared: Any, count: int, progress: bool = False) -> Any:
        """Outputs for the first `count` rows.

        Those of a single piece stay on their device. Several are merged as NumPy arrays.
        """
        leaves, tree = jax.tree.flatten((rows, shared))
        types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
        key = (tree, types, jax.enable_x64.value, jax.config.values["jax_default_device"])
        if key not in self._runners:
            self._runners[key] = self._compile(rows, shared)
        return self._runners[key](rows, shared, count, progress)

    def _compile(self, rows: Any, shared: Any) -> "_Runner":
        arrays = [leaf for leaf in jax.tree.leaves((rows, shared)) if isinstance(leaf, jax.Array)]
        devices = set().union(*(array.devices() for array in [jnp.zeros(()), *arrays]))
        on_cpu = all(device.platform == "cpu" for device in devices)
        serial = self._serial and on_cpu

        leaves = jax.tree.leaves(rows)
        row_bytes = 8 * self._copies * sum(math.prod(np.shape(leaf)[1:]) for leaf in leaves)
        capacity = min(_CHUNK_BYTES // max(row_bytes, 1) + 1, _CPU_ROWS if on_cpu else _DEVICE_ROWS)
        capacity *= 1 if self._mesh is None else self._mesh.size
        if capacity < len(leaves[0]):
            rows = jax.tree.map(lambda leaf: np.asarray(leaf[:capacity]), rows)
        span = np.zeros(2, np.int32) if serial else None
        compiled = self._kernel.lower(rows, shared, span).compile()
        return _Runner(compiled, min(capacity, len(leaves[0])), serial)


class _Runner:
    def __init__(self, kernel: Any, capacity: int, parallel: bool) -> None:
        self._kernel, self._capacity, self._parallel = kernel, capacity, parallel
        self._whole = jnp.array([0, capacity], jnp.int32) if parallel else None
        self._seconds_per_row = 1.0  # from the last call; it only decides how finely to cut

    def __call__(self, rows: Any, shared: Any, count: int, progress: bool = False) -> Any:
        seconds = self._seconds_per_row * count
        workers = min(cores(), count) if self._parallel and seconds > _WORTH_SHARING else 1
        pieces = 1 if workers == 1 else workers * int(seconds / workers / _PIECE_SECONDS + 1)
        pieces = max(min(pieces, _PIECES_PER_CORE * workers), 20 if progress else 1)
        size = min(-(-count // pieces), self._capacity) if self._parallel else self._capacity
        total = len(jax.tree.leaves(rows)[0])

        began = time.perf_counter()
        if size == count == total and not progress:
            outputs = self._kernel(rows, shared, self._whole)
            jax.tree.leaves(outputs)[0].block_until_ready()
        else:
            rows = rows if total == self._capacity else jax.tree.map(np.asarray, rows)
            outputs = self._in_pieces(rows, shared, count, size, workers, progress)
        self._seconds_per_row = (time.perf_counter() - began) / count
        if workers > 1:  # the work itself, without the cost of sharing it
            self._seconds_per_row = workers * (self._seconds_per_row - _WORTH_SHARING / 4 / count)
        return outputs

    def _in_pieces(
        self, rows: Any, shared: Any, count: int, size: int, workers: int, progress: bool
    ) -> Any:
        total = len(jax.tree.leaves(rows)[0])
        infos, tree = jax.tree.flatten(self._kernel.out_info)
        merged = [np.empty((count, *info.shape[1:]), info.dtype) for info in infos]
        bar = tqdm(total=count, unit="start") if progress else None

        def run_piece(begin: int) -> None:
            end, first = min(begin + size, count), min(begin, total - self._capacity)
            window = rows
            if total > self._capacity:
                window = jax.tree.map(lambda leaf: leaf[first : first + self._capacity], rows)
            span = np.array([begin - first, end - first], np.int32)
            outputs = jax.tree.leaves(self._kernel(window, shared, span if self._parallel else None))
            for into, output in zip(merged, outputs, strict=True):
                into[begin:end] = np.asarray(output)[span[0] : span[1]]
            if bar is not None:
                bar.update(end - begin)

        try:
            _share(run_piece, iter(range(0, count, size)), workers)
        finally:
            if bar is not None:
                bar.close()
        return tree.unflatten(merged)


def _share(work: Callable[[int], None], queue: Iterator[int], workers: int) -> None:
    """Each worker takes the next piece when it is free, which balances uneven pieces."""
    stop, x64 = threading.Event(), jax.enable_x64.value

    def drain() -> None:
        try:
            with _xla.own_stream(), jax.enable_x64(x64):  # that setting may be local to a thread
                for piece in queue:
                    if stop.is_set():
                        return
                    work(piece)
        except BaseException:
            stop.set()
            raise

    helpers = [_threads(os.getpid()).submit(drain) for _ in range(workers - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
