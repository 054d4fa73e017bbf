"""Load the public modules that have slow imports when they are first used."""

import importlib
from types import ModuleType


def slow_module(name: str) -> ModuleType:
    if name in ("optax", "plot", "study"):
        return importlib.import_module(f"lscg_jax.{name}")
    raise AttributeError(f"module 'lscg_jax' has no attribute {name!r}")
