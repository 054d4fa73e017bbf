"""Work for the other cores. JAX releases the interpreter's lock while it compiles or runs."""

import concurrent.futures
import os
import threading
from collections.abc import Callable
from typing import TypeVar

import jax

from lscg_jax._runtime import xla

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start(work: Callable[..., T], *args: object, stream: int = 0) -> concurrent.futures.Future[T]:
    """Run `work` on a new thread, in the caller's precision, and on this stream of the device.

    An executor would refuse the work once the main thread has ended, though others may go on.
    """
    x64, future = jax.enable_x64.value, concurrent.futures.Future[T]()

    def run() -> None:
        try:
            with jax.enable_x64(x64), jax.transfer_guard("allow"), xla.stream(stream):
                future.set_result(work(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future
