"""`scaling="auto"`: a stop that means the same in any units, and the metric that it needs."""

from lscg_jax._descent.auto.fit import Fit
from lscg_jax._descent.auto.policy import Auto
from lscg_jax._descent.metric import ALWAYS_DENSE
from lscg_jax._descent.states import Task


def auto_policy(task: Task) -> Auto:
    objective = task.objective
    return Fit(task) if objective.n_goals == 1 and objective.shape.n <= ALWAYS_DENSE else Auto(task)
