"""Which engine solves a task."""

from typing import Any

from lscg_jax._calls.relay import Relay
from lscg_jax._descent.engine import Descent
from lscg_jax._descent.minimax import Minimax
from lscg_jax._newton import Newton
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.task import Task


def traces_by_newton(objective: Objective) -> bool:
    """Most solves of a front with kinks meet one. Where Newton steps are cheap, they begin with
    those, and the descent is not even compiled. A smooth front asks for its Hessian to get them."""
    return objective.shape.storage in ("dense", "sparse") or objective.constrained


def engine_for(task: Task) -> Any:
    if task.objective.constrained or (task.warm is not None and traces_by_newton(task.objective)):
        return Newton()
    # A front breaks ties by further solves of its own.
    alone = task.objective.reference is not None and task.enough is None
    descent = Minimax() if alone else Descent()
    return Relay.of(descent, task.objective.shape) if task.objective.shape.corners else descent
