"""What was compiled for the latest calls, by what their functions compute."""

import collections
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from lscg_jax._runtime import memory
from lscg_jax._runtime.fingerprint import Fingerprint
from lscg_jax._runtime.xla import single_kernel_allowed

T = TypeVar("T")
_ENTRIES = 64  # of some megabytes each
_BYTES = 64 << 20  # of the arrays that are compiled into them. XLA holds a few copies of each

_entries: collections.OrderedDict[Hashable, tuple[Any, int]] = collections.OrderedDict()
_lock = threading.Lock()


def cached(build: Callable[[], T], fingerprints: Sequence[Fingerprint], key: Hashable) -> T:
    """`build()`, or what it gave for the same fingerprints and key."""
    if any(fingerprint.has_tracers for fingerprint in fingerprints):
        return build()
    key = *fingerprints, key, single_kernel_allowed(), memory.stated()
    with _lock:
        if (entry := _entries.get(key)) is not None:
            _entries.move_to_end(key)
            return entry[0]
    entry = build(), sum(fingerprint.nbytes for fingerprint in fingerprints)
    with _lock:
        while len(_entries) >= _ENTRIES or sum(size for _, size in _entries.values()) > _BYTES:
            _entries.popitem(last=False)
        _entries[key] = entry
    return entry[0]
