"""Liu-Storey conjugate gradient methods for smooth problems with several objectives, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from lscg_jax import methods, metrics, problems
from lscg_jax.cone import Cone
from lscg_jax.front import Front, knee, pareto_front
from lscg_jax.many import multistart
from lscg_jax.preference import minimize_toward
from lscg_jax.result import Result, Status
from lscg_jax.solve import minimize, solver
from lscg_jax.subproblem import steepest_direction

if TYPE_CHECKING:
    from lscg_jax import optax, plot, study  # noqa: F401

__version__ = "0.1.0"
__all__ = [
    "Cone",
    "Front",
    "Result",
    "Status",
    "knee",
    "methods",
    "metrics",
    "minimize",
    "minimize_toward",
    "multistart",
    "optax",
    "pareto_front",
    "problems",
    "solver",
    "steepest_direction",
]


def __getattr__(name: str) -> Any:
    """Load the modules that have slow imports when they are first used."""
    if name in ("optax", "plot", "study"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
