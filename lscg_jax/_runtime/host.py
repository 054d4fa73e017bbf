"""Outside a trace: cut a batch into pieces, to bound its memory and to share it among cores."""

import collections
import contextlib
import itertools
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from lscg_jax._runtime import xla

_CHUNK_BYTES = 32 << 20  # of rows, for each device
_CPU_ROWS, _DEVICE_ROWS = 8192, 1 << 18
_IN_FLIGHT_BYTES, _MAX_IN_FLIGHT = 256 << 20, 30
_CALL_SECONDS = 3e-4  # what a call costs, apart from its work
_WORTH_SHARING = 1.5e-3  # seconds of work
_MAX_ROUNDS = 12  # pieces for each core


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _type(leaf: Any) -> Any:
    """`jax.typeof` is slow on NumPy arrays."""
    return (
        (leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray | np.generic) else jax.typeof(leaf)
    )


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

    def __call__(
        self, rows: Any, shared: Any, progress: bool = False, size: int | None = None
    ) -> Any:
        """The outputs; NumPy arrays if they had to be merged on the host.

        With `size`, the rows are NumPy arrays, and one program of that size serves any number.
        """
        count, example = len(jax.tree.leaves(rows)[0]), rows
        if size is not None:
            example = jax.tree.map(lambda leaf: leaf[np.arange(size) % count], rows)
            rows = example if count < size else rows
        leaves, tree = jax.tree.flatten((example, shared))
        types = tuple((_type(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
        key = (tree, types, jax.enable_x64.value, jax.default_device.value)
        with jax.disable_jit(False):  # a compiled program cannot run op by op
            if key not in self._runners:
                self._runners[key] = self._compile(example, shared)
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
        lowered = self._kernel.lower(rows, shared, span)
        compiled = xla.compile_for_cpu(lowered) if serial else lowered.compile()
        return _Runner(compiled, min(capacity, len(leaves[0])), serial)


class _Runner:
    """One compiled kernel. Its pieces queue on separate streams, and a free core takes the next."""

    def __init__(self, kernel: Any, capacity: int, spans: bool) -> None:
        self._kernel, self._capacity, self._spans = kernel, capacity, spans
        infos = jax.tree.leaves(kernel.out_info)
        output_bytes = sum(info.size * info.dtype.itemsize for info in infos)
        self._in_flight = max(2, min(_MAX_IN_FLIGHT, _IN_FLIGHT_BYTES // output_bytes))
        self._small = output_bytes <= _IN_FLIGHT_BYTES // _MAX_IN_FLIGHT
        self._whole = jnp.array([0, capacity], jnp.int32) if spans else None
        self._seconds_per_row = 1.0  # from the last call; it only decides how finely to cut

    def __call__(self, rows: Any, shared: Any, count: int, progress: bool) -> Any:
        size = self._piece_size(count, progress)
        total = len(jax.tree.leaves(rows)[0])
        spans = [(begin, min(begin + size, count)) for begin in range(0, count, size)]
        began = time.perf_counter()
        if count == total == self._capacity and not progress and (self._small or size == count):
            outputs = self._on_device(rows, shared, spans)
        else:
            rows = rows if total == self._capacity else jax.tree.map(np.asarray, rows)
            outputs = self._on_host(rows, shared, spans, progress)
        busy = time.perf_counter() - began - _CALL_SECONDS * min(len(spans), 2) ** 2
        self._seconds_per_row = max(busy, 0) / count * (len(spans) == 1 or min(len(spans), cores()))
        return outputs

    def _piece_size(self, count: int, progress: bool) -> int:
        if not self._spans:
            return self._capacity
        seconds, pieces = self._seconds_per_row * count, 1
        if seconds > _WORTH_SHARING and cores() > 1:
            # More pieces cost more calls, and fewer leave a core idle for longer at the end.
            rounds = math.sqrt(seconds / cores() / _WORTH_SHARING / 3)
            pieces = cores() * min(max(int(rounds), 1), _MAX_ROUNDS)
        return min(-(-count // max(pieces, 20 if progress else 1)), self._capacity)

    def _launch(self, rows: Any, shared: Any, span: tuple[int, int], index: int) -> Any:
        if not self._spans or (span == (0, self._capacity) and index == 0):
            return self._kernel(rows, shared, self._whole)
        with xla.stream(index):
            return self._kernel(rows, shared, np.array(span, np.int32))

    def _on_device(self, rows: Any, shared: Any, spans: list[tuple[int, int]]) -> Any:
        pieces = [self._launch(rows, shared, span, k) for k, span in enumerate(spans)]
        outputs = pieces[0]
        for piece, (begin, _) in zip(pieces[1:], spans[1:], strict=True):
            outputs = _overlay(outputs, piece, np.int32(begin))
        jax.tree.leaves(outputs)[0].block_until_ready()
        return outputs

    def _on_host(self, rows: Any, shared: Any, spans: list[tuple[int, int]], progress: bool) -> Any:
        total, count = len(jax.tree.leaves(rows)[0]), spans[-1][1]
        infos, tree = jax.tree.flatten(self._kernel.out_info)
        merged = [np.empty((count, *info.shape[1:]), info.dtype) for info in infos]

        def launch(index: int) -> tuple[int, Any]:
            begin, end = spans[index]
            first, window = min(begin, total - self._capacity), rows
            if total > self._capacity:
                window = jax.tree.map(lambda leaf: leaf[first : first + self._capacity], rows)
            return first, self._launch(window, shared, (begin - first, end - first), index)

        waiting = map(launch, range(len(spans)))
        running = collections.deque(itertools.islice(waiting, self._in_flight))
        with tqdm(total=count, unit="start") if progress else contextlib.nullcontext() as bar:
            for begin, end in spans:
                first, outputs = running.popleft()
                for into, output in zip(merged, jax.tree.leaves(outputs), strict=True):
                    into[begin:end] = np.asarray(output)[begin - first : end - first]
                running.extend(itertools.islice(waiting, 1))
                if bar is not None:
                    bar.update(end - begin)
        return jax.tree.unflatten(tree, merged)


@jax.jit
def _overlay(earlier: Any, later: Any, begin: jax.Array) -> Any:
    """The rows of `earlier` before `begin`, and those of `later` from there on."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jax.lax.broadcasted_iota(jnp.int32, a.shape, 0) < begin, a, b)

    return jax.tree.map(choose, earlier, later)
