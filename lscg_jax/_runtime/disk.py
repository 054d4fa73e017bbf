"""A folder of compiled programs. Whatever goes wrong with it costs a compilation and nothing else.

An entry is native code, which runs when it is loaded. So the folder and the entry must be the
user's alone, and the key covers all that the code depends on.
"""

import contextlib
import functools
import hashlib
import itertools
import logging
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib

from lscg_jax._runtime import xla
from lscg_jax._runtime.files import replacing
from lscg_jax._runtime.threads import cores

LIMIT = 256 << 20  # bytes; past it, the entries that were used longest ago go
_PACKAGE = Path(__file__).parent.parent
_OURS = (".engine", ".part")  # entries, and writes that were cut short
# A setting of JAX with one of these words in its name does not change a program.
_NO_EFFECT = ("cache", "log", "logging", "dump", "guard", "traceback", "default_device")
_PROCESSOR = (
    "vendor_id",
    "cpu family",
    "model",
    "flags",
    "Features",
    "CPU impl",
    "CPU part",
    "isa",
)


def key(subject: Any) -> str:
    """A name for the programs of `subject`, whose `repr` must be the same in every process."""
    settings = [
        (name, value)
        for name, value in sorted(jax.config.values.items())
        if not any(word in name.split("_") or f"jax_{word}" == name for word in _NO_EFFECT)
    ]
    versions = jax.__version__, jaxlib.__version__, sys.version
    flags = os.environ.get("XLA_FLAGS"), xla.single_kernel_allowed()
    parts = subject, _SOURCE, versions, flags, settings, _processor(), cores()
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def folder() -> Path | None:
    """The folder, made if need be. None if it is turned off, cannot be made, or is not private."""
    if xla.turned_off("LSCG_JAX_CACHE") or not _SOURCE:
        return None
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        path = (home if home.is_absolute() else Path.home() / ".cache") / "lscg_jax"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):
        return None
    _say_once(f"lscg_jax keeps no programs in {path}, as others can write to it. Use chmod 700.")
    return None


def read(key: str) -> bytes | None:
    if (where := folder()) is None:
        return None
    path = where / f"{key}.engine"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, data = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data if seal == _seal(key, data) else None


def write(key: str, data: bytes) -> None:
    # If the source has changed since it was imported, the key may not describe what was traced.
    if (where := folder()) is None or _source() != _SOURCE:
        return
    with contextlib.suppress(OSError):
        (where / f"{key}.engine").unlink(missing_ok=True)
        with replacing(where / f"{key}.engine") as partial:
            partial.chmod(0o600)
            partial.write_bytes(_seal(key, data) + data)
    with contextlib.suppress(OSError):
        _trim(where)


def _trim(where: Path) -> None:
    entries = []
    for path in where.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another process may be trimming too
            entries += [(path.stat(), path)] if path.name.endswith(_OURS) else []
    total = 0
    for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + stat.st_size) > LIMIT:
            path.unlink(missing_ok=True)


def _seal(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _is_private(stat: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a user's home is private by its access list
        return True
    return stat.st_uid == os.geteuid() and not stat.st_mode & 0o022


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("lscg_jax").warning(message)


@functools.cache
def _processor() -> list[str]:
    """What identifies the processor. Where its features cannot be read, the machine's name stands
    for them."""
    lines = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = itertools.takewhile(str.strip, file)
        lines = [line for line in first if line.startswith(_PROCESSOR)]
    return [platform.machine(), *platform.libc_ver(), *(lines or [platform.node()])]


def _source() -> str:
    """A hash of the package's source. It is empty if that was not installed."""
    try:
        texts = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    except OSError:
        return ""
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else ""


_SOURCE = _source()
