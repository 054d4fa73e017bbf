"""Timing and printing."""

import contextlib
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np


class Timing(NamedTuple):
    result: Any
    first: float  # seconds of the first call, which compiles
    warm: float  # the best later call

    @property
    def compile(self) -> float:
        return max(self.first - self.warm, 0)


def seconds(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began


def timed(call: Callable[[], Any], budget: float = 0.3) -> Timing:
    """Call once, and then again until `budget` seconds are spent."""
    result, first = seconds(call)
    times = [seconds(call)[1]]
    while sum(times) < budget:
        times.append(seconds(call)[1])
    return Timing(result, first, min(times))


@contextlib.contextmanager
def compiled_at_once() -> Iterator[None]:
    """Eager calls run as they would after much repeated work."""
    with mock.patch("lscg_jax._runtime.python_loop.loop._COMPILE_AFTER", 0):
        yield


def in_fresh_process(fun: Callable[..., Any], *args: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    with context.Pool(1, _use_float64) as pool:
        return pool.apply(fun, args)


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def header(*cells: str) -> None:
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells: Any) -> None:
    texts = (f"{cell:.0f}" if isinstance(cell, float) and cell >= 100 else cell for cell in cells)
    print(
        "|",
        " | ".join(f"{t:.3g}" if isinstance(t, float) else str(t) for t in texts),
        "|",
        flush=True,
    )
