"""`scaling="auto"`: a stop that means the same in any units, and its preconditioner."""

from lscg_jax._descent.auto.fit import Fit
from lscg_jax._descent.auto.on_front import OnFront
from lscg_jax._descent.auto.policy import Auto
from lscg_jax._descent.preconditioner import ALWAYS_DENSE
from lscg_jax._descent.states import Task

__all__ = ["OnFront", "auto_policy"]


def auto_policy(task: Task) -> Auto:
    if task.warm is not None:
        return OnFront(task)
    objective = task.objective
    return (
        Fit(task)
        if objective.n_objectives == 1 and objective.shape.n <= ALWAYS_DENSE
        else Auto(task)
    )
