"""One start's problem, and the state of its solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from lscg_jax._descent.line_search import Line
from lscg_jax._descent.method import Method
from lscg_jax._descent.points import Point
from lscg_jax._descent.progress import Progress
from lscg_jax._problem import task
from lscg_jax._problem.task import Counts

SCALINGS = ("auto", "paper", "none")

# What the next evaluation is for. docs/internals.md has the transitions. TEST and RENEW ask for a
# second-order test, and become PRODUCT within the same trial.
START, SEARCH, RESTART, TEST, RENEW, PRODUCT, ESCAPE = range(7)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(task.Task):
    method: Method = dataclasses.field(metadata={"static": True})
    scaling: str = dataclasses.field(metadata={"static": True})
    tightening: float = dataclasses.field(default=1.0, metadata={"static": True})
    """The share of the tolerance to aim for. The tolerance itself will do once progress stops."""

    @property
    def eps(self) -> float:
        return self.objective.shape.eps


class Evaluation(NamedTuple):
    """What the user's function has said of a trial point."""

    x: Array
    fun: Array
    gradients: Array  # of the cone-mapped objectives, in the user's units


class Iterate(NamedTuple):
    """What changes only when a trial is accepted."""

    point: Point
    fun: Array  # as in `Evaluation`, like the next
    gradients: Array
    scale: Array  # what each of the point's objectives is divided by
    noise: Array  # the error of the point's values
    theta: Array
    direction: Array
    step: Array  # the direction in the user's variables
    beta: Array
    step_size: Array  # the one that led here


class Start(NamedTuple):
    size: Array  # the largest entry of x₀
    fun: Array


class State(NamedTuple):
    phase: Array
    status: Array
    counts: Counts
    start: Start
    iterate: Iterate
    line: Line
    progress: Progress
    preconditioner: Any  # a `Metric`, of the kind that the policy has chosen
    memory: Any  # the direction rule's
    policy: Any  # the policy's own state
