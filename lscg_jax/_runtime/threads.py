"""Work for the other cores. JAX releases the interpreter's lock while it compiles or runs."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import TypeVar

import jax

from lscg_jax._runtime import xla

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start(work: Callable[[], T], stream: int = 0) -> concurrent.futures.Future[T]:
    """Run `work` on a new thread, in the caller's precision, and on this stream of the device."""
    x64 = jax.enable_x64.value

    def run() -> T:
        with jax.enable_x64(x64), jax.transfer_guard("allow"), xla.stream(stream):
            return work()

    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(run)
    pool.shutdown(wait=False)
    return future
