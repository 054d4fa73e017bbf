"""Liu-Storey conjugate gradient methods for smooth problems with several objectives, in JAX."""

from typing import TYPE_CHECKING

import lazy_loader

from lscg_jax import methods
from lscg_jax._calls.in_order import minimize_in_order
from lscg_jax._calls.minimize import minimize
from lscg_jax._calls.multistart import multistart
from lscg_jax._calls.solver import solver
from lscg_jax._calls.toward import minimize_toward
from lscg_jax._descent.subproblem import steepest_direction
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.constraints import Constraint
from lscg_jax.result import Result, Status

if TYPE_CHECKING:
    from lscg_jax import metrics, optax, plot, problems, study  # noqa: F401
    from lscg_jax.front import Front, knee, pareto_front, sweep_front

# What a plain solve does not need is imported when it is first used.
__getattr__, _, _ = lazy_loader.attach(
    __name__,
    submodules=["front", "metrics", "optax", "plot", "problems", "study"],
    submod_attrs={"front": ["Front", "knee", "pareto_front", "sweep_front"]},
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__version__ = "0.4.0"
__all__ = [
    "Cone",
    "Constraint",
    "Front",
    "Result",
    "Status",
    "knee",
    "methods",
    "metrics",
    "minimize",
    "minimize_in_order",
    "minimize_toward",
    "multistart",
    "optax",
    "pareto_front",
    "problems",
    "solver",
    "steepest_direction",
    "sweep_front",
]
