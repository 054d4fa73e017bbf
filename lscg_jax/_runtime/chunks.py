"""Outside a trace: cut a batch into pieces, to bound its memory and to share it among cores."""

import collections
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._runtime import xla
from lscg_jax._runtime.threads import cores

P = ParamSpec("P")
T = TypeVar("T")
Report = Callable[[int], Any]  # hears how many more rows are done

_CHUNK_BYTES = 32 << 20  # of rows, for each device
_CPU_ROWS, _DEVICE_ROWS = 8192, 1 << 18
_IN_FLIGHT_BYTES = 256 << 20
_CALL_SECONDS = 3e-4  # what a call costs, apart from its work
_WORTH_SHARING = 1.5e-3  # seconds of work
_QUICK = 0.03  # seconds of work that may be queued all at once
_PIECE_SECONDS = 0.1  # nothing stops a queued piece, so Ctrl-C waits for a few of these


def _silent(_: int) -> None:
    pass


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose transfers between host and device are deliberate."""

    @functools.wraps(function)
    def allowed(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return allowed


def on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def gathered(tree: Any, mesh: Any) -> Any:
    """Without a mesh, arrays that were laid out for one come to the host."""

    def gather(leaf: Any) -> Any:
        spread = isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)
        return np.asarray(leaf) if spread else leaf

    return jax.tree.map(gather, tree) if mesh is None else tree


class Chunked:
    """Runs `kernel(rows, shared, span)` over any number of rows, compiled once for each shape.

    On a CPU, and if `serial`, the kernel must fill the output's rows from `span[0]` up to
    `span[1]`. Otherwise `span` is None, and it fills them all. The output holds `copies` of a row.
    With `quick`, compiling matters more than running.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        copies: int = 1,
        mesh: Any = None,
        serial: bool = True,
        quick: bool = False,
    ) -> None:
        @functools.wraps(kernel)  # profiles and the persistent cache name a program after it
        def queued(rows: Any, shared: Any, span: Any) -> Any:
            return kernel(rows, shared, None if span is None else xla.never_inline(span))

        self._kernel, self._copies, self._mesh, self._serial = queued, copies, mesh, serial
        self._quick = quick
        self._runners: dict[Any, _Runner] = {}

    @on_host
    def on_device(self, rows: Any, shared: Any, progress: bool = False) -> Any:
        """The outputs, on the device that the inputs are committed to."""
        rows, shared = gathered((rows, shared), self._mesh)
        leaves, count = jax.tree.leaves((rows, shared)), len(jax.tree.leaves(rows)[0])
        homes = [leaf.device for leaf in leaves if getattr(leaf, "committed", False)]
        home = homes[0] if homes and self._mesh is None else None
        with contextlib.nullcontext() if home is None else jax.default_device(home):
            outputs = self._runner(rows, shared)(rows, shared, count, progress)
        if home is not None:
            return jax.device_put(outputs, home)
        return _to_device(outputs) if type(jax.tree.leaves(outputs)[0]) is np.ndarray else outputs

    def in_numpy(self, rows: Any, shared: Any, size: int, report: Report = _silent) -> Any:
        """The same for NumPy rows, of which one program for `size` serves any number."""
        count = len(jax.tree.leaves(rows)[0])
        index = np.arange(size) % count
        example = jax.tree.map(lambda leaf: leaf[index], rows)
        runner = self._runner(example, shared)
        return runner.merged(example if count < size else rows, shared, count, report)

    def _runner(self, rows: Any, shared: Any) -> "_Runner":
        leaves, tree = jax.tree.flatten((rows, shared))
        types = tuple(
            (getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves
        )
        places = frozenset(leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
        key = (tree, types, places, jax.enable_x64.value, jax.default_device.value)
        if key not in self._runners:
            self._runners[key] = self._plan(rows, shared)
        return self._runners[key]

    def _plan(self, rows: Any, shared: Any) -> "_Runner":
        arrays = [leaf for leaf in jax.tree.leaves((rows, shared)) if isinstance(leaf, jax.Array)]
        arrays = [array for array in arrays if array.committed] or [jax.device_put(0)]
        on_cpu = all(device.platform == "cpu" for array in arrays for device in array.devices())
        serial = self._serial and on_cpu

        leaves = jax.tree.leaves(rows)
        row_bytes = 8 * self._copies * sum(math.prod(np.shape(leaf)[1:]) for leaf in leaves)
        capacity = min(_CHUNK_BYTES // max(row_bytes, 1) + 1, _CPU_ROWS if on_cpu else _DEVICE_ROWS)
        capacity = min(capacity * (1 if self._mesh is None else self._mesh.size), len(leaves[0]))
        if capacity < len(leaves[0]):
            rows = jax.tree.map(lambda leaf: np.asarray(leaf)[:capacity], rows)
        with jax.disable_jit(False):
            span = np.zeros(2, np.int32) if serial else None
            outputs = jax.jit(self._kernel).eval_shape(rows, shared, span)
            width = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(outputs))
            options = xla.cpu_options(width, self._quick) if serial else None
        return _Runner(jax.jit(self._kernel, compiler_options=options), outputs, capacity, serial)


class _Runner:
    """One kernel. Its pieces queue on separate streams, and a free core takes the next."""

    def __init__(self, kernel: Any, outputs: Any, capacity: int, spans: bool) -> None:
        self._kernel, self._capacity, self._spans = kernel, capacity, spans
        self._infos, self._tree = jax.tree.flatten(outputs)
        output_bytes = sum(info.size * info.dtype.itemsize for info in self._infos)
        self._in_flight = max(2, min(2 * cores() * spans, _IN_FLIGHT_BYTES // output_bytes))
        self._seconds_per_row = math.inf  # from the last call; it only decides how finely to cut

    def __call__(self, rows: Any, shared: Any, count: int, progress: bool) -> Any:
        """The outputs; NumPy arrays if they had to be merged on the host."""
        spans = self._quick_spans(count)
        if progress or count != self._capacity or spans is None:
            with progress_bar(count, progress) as report:
                return self.merged(rows, shared, count, report)
        began = time.perf_counter()
        pieces = [self._launch(rows, shared, span, k) for k, span in enumerate(spans)]
        outputs = pieces[0]
        for piece, (begin, _) in zip(pieces[1:], spans[1:], strict=True):
            outputs = _overlay(outputs, piece, np.int32(begin))
        jax.tree.leaves(outputs)[0].block_until_ready()
        self._time(began, count, len(spans))
        return outputs

    def merged(self, rows: Any, shared: Any, count: int, report: Report) -> Any:
        """The outputs for the first `count` rows, in NumPy."""
        total, began = len(jax.tree.leaves(rows)[0]), time.perf_counter()
        rows = rows if total == self._capacity else jax.tree.map(np.asarray, rows)
        merged = [np.empty((count, *info.shape[1:]), info.dtype) for info in self._infos]
        running: collections.deque[tuple[int, int, int, Any]] = collections.deque()
        quick, queued, done, pieces = self._quick_spans(count), 0, 0, 0
        while done < count:
            while queued < count and len(running) < self._in_flight:
                size = quick[0][1] if quick else self._size(count, queued, done, began)
                end, first = min(queued + size, count), min(queued, total - self._capacity)
                window = rows if total == self._capacity else self._window(rows, first)
                outputs = self._launch(window, shared, (queued - first, end - first), pieces)
                running.append((first, queued, end, outputs))
                # The first launch may have compiled.
                began = time.perf_counter() if self._spans and not pieces else began
                queued, pieces = end, pieces + 1
            first, begin, done, outputs = running.popleft()
            for into, output in zip(merged, jax.tree.leaves(outputs), strict=True):
                into[begin:done] = np.asarray(output)[begin - first : done - first]
            report(done - begin)
        self._time(began, count, pieces)
        return jax.tree.unflatten(self._tree, merged)

    def _window(self, rows: Any, first: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[first : first + self._capacity], rows)

    def _quick_spans(self, count: int) -> list[tuple[int, int]] | None:
        """Even pieces, if the work is known to be short or cannot be cut any finer."""
        seconds, pieces = self._seconds_per_row * count, 1
        if self._spans and count > 1 and seconds > _WORTH_SHARING:
            if seconds > _QUICK:
                return None
            # More pieces cost more calls, and fewer leave a core idle for longer at the end.
            rounds = max(int(math.sqrt(seconds / cores() / _WORTH_SHARING / 3)), 1)
            pieces = min(cores() * rounds, self._in_flight) if cores() > 1 else 1
        size = min(-(-count // pieces), self._capacity)
        return [(begin, min(begin + size, count)) for begin in range(0, count, size)]

    def _size(self, count: int, queued: int, done: int, began: float) -> int:
        """The next piece: short ones at first, to learn the pace, and again toward the end."""
        each = cores() * (time.perf_counter() - began) / done if done else self._seconds_per_row
        least = min(_WORTH_SHARING / (each + 1e-9), self._capacity)
        most = min(_PIECE_SECONDS / (each + 1e-9), 8 * done, (count - queued) / self._in_flight)
        return max(1, int(min(max(most, least), self._capacity)))

    def _launch(self, rows: Any, shared: Any, span: tuple[int, int], index: int) -> Any:
        with jax.disable_jit(False):  # a single kernel cannot run op by op
            if not self._spans:
                return self._kernel(rows, shared, None)
            with xla.stream(index % self._in_flight):
                return self._kernel(rows, shared, np.array(span, np.int32))

    def _time(self, began: float, count: int, pieces: int) -> None:
        busy = time.perf_counter() - began - _CALL_SECONDS * min(pieces, 2) ** 2
        self._seconds_per_row = max(busy, 0) / count * min(pieces, cores())


@contextlib.contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Report]:
    if not shown:
        yield _silent
        return
    from tqdm import tqdm

    with tqdm(total=total, unit="start") as bar:
        yield bar.update


@jax.jit
def _to_device(outputs: Any) -> Any:
    """Faster than `device_put` of each leaf."""
    return outputs


@jax.jit
def _overlay(earlier: Any, later: Any, begin: jax.Array) -> Any:
    """The rows of `earlier` before `begin`, and those of `later` from there on."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jax.lax.broadcasted_iota(jnp.int32, a.shape, 0) < begin, a, b)

    return jax.tree.map(choose, earlier, later)
