"""Load the public names that a plain solve does not need when they are first used."""

import importlib
import sys
from typing import Any

_MODULES = ("front", "metrics", "optax", "plot", "problems", "study")
_IN_FRONT = ("Front", "knee", "pareto_front", "sweep_front")


def load(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"lscg_jax.{name}")
    if name in _IN_FRONT:
        return getattr(load("front"), name)
    raise AttributeError(f"module 'lscg_jax' has no attribute {name!r}")


def names() -> list[str]:
    package = sys.modules["lscg_jax"]
    return sorted({*vars(package), *package.__all__})
