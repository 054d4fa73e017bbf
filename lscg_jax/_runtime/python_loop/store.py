"""The engines' programs: shared within a process, and kept on disk between processes."""

import dataclasses
import functools
import hashlib
import threading
import types
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lscg_jax._runtime import disk, threads, xla
from lscg_jax._runtime.python_loop.stages import EngineStages, Plan, engine_stages

_IN_MEMORY = 64  # sets of programs, of a few megabytes each


def engine_on_its_way(plan: Plan) -> Callable[[], EngineStages]:
    """Begin to load the engine's programs on another core. The function that is returned waits for
    them, or compiles them if they were not stored."""
    try:
        key = disk.key(_spelled(plan))
    except _UsersCode:
        return functools.partial(_compiled, plan, "")
    lock, slot = _slot(key)
    loading = None if slot else threads.start(_loaded, key)

    def engine() -> EngineStages:
        with lock:
            if not slot:
                slot.append((loading and loading.result()) or _compiled_and_stored(plan, key))
        return slot[0]

    return engine


@functools.lru_cache(_IN_MEMORY)
def _slot(key: str) -> tuple[threading.Lock, list[EngineStages]]:
    return threading.Lock(), []


def _loaded(key: str) -> EngineStages | None:
    stored = disk.read(key)
    programs = stored and xla.deserialized(stored)
    return EngineStages(*programs) if programs else None


def _compiled_and_stored(plan: Plan, key: str) -> EngineStages:
    if disk.folder() is None:
        return _compiled(plan, "")
    # A program that came out of JAX's own cache is serialized without its code, and would fail
    # when it runs. Under a new name it cannot come from there.
    stages = _compiled(plan, f"_{uuid.uuid4().hex}")
    if stored := xla.serialized(stages):
        disk.write(key, stored)
    return stages


def _compiled(plan: Plan, suffix: str) -> EngineStages:
    pending = [stage.compiling(plan, suffix) for stage in engine_stages(plan)]
    return EngineStages(*(program.result() for program in pending))


class _UsersCode(Exception):
    """The plan holds something of the user's, such as a β, which its name does not identify."""


def _spelled(value: Any) -> Any:
    """The value in plain terms, which are the same in every process."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.dtype):
        return value
    if isinstance(value, np.generic):
        return value.dtype, value.item()
    if isinstance(value, tuple | list):
        return [*map(_spelled, value)]
    if isinstance(value, np.ndarray):  # the pattern of a sparse matrix
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, value.dtype
    if isinstance(value, jax.tree_util.PyTreeDef):
        return str(value.num_leaves), _spelled(value.node_data()), _spelled(value.children())
    named = value if isinstance(value, type | types.FunctionType) else type(value)
    if value is named and named.__module__ == "builtins":
        return named.__name__
    if str(named.__module__).startswith("lscg_jax.") and "<" not in named.__qualname__:
        if value is named:
            return named.__module__, named.__qualname__
        if dataclasses.is_dataclass(value):
            return _spelled([named, *vars(value).items()])
    raise _UsersCode
