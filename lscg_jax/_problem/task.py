"""One start's problem as an engine gets it, and what any engine says of its solve."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import nonzero
from lscg_jax._runtime.ask_tell import Smoothing
from lscg_jax.result import Result, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    objective: Objective
    x0: Array
    tol: Array | None
    max_iter: Array
    warm: Any = None  # what a neighbouring solve has learnt
    earlier: "Counts | None" = None  # the work of a descent that has met a kink at x0
    enough: "Enough | None" = None


class Enough(NamedTuple):
    """When a solve of a front may stop short of its tolerance. It then says WITHIN_ACCURACY."""

    gaps: Any  # for each objective, a distance from the solution that does not matter
    n_iter: Any  # steps that cost so little that they are taken anyway


class Counts(NamedTuple):
    n_iter: Array
    n_fun: Array
    n_jac: Array
    n_subproblem: Array


class View(NamedTuple):
    """A solve in progress."""

    x: Array
    fun: Array  # with the constraints' entries
    direction: Array
    theta: Array
    n_iter: Array
    status: Array
    searching: Array  # the iterate has its direction


class Event(enum.IntEnum):
    """What a solve does next, other than a plain step."""

    NONE = 0
    RESTART = 1
    SECOND_ORDER_TEST = 2  # of the curvature
    ESCAPE = 3  # along negative curvature
    SMOOTHED_KINKS = 4
    RESTORATION = 5
    LAST_STEP = 6


class Report(NamedTuple):
    """What `verbose` may print after a trial."""

    settled: Array  # the numbers below are those of one iterate
    event: Array
    status: Array
    n_iter: Array
    fun: Array
    theta: Array
    step_size: Array
    violation: Array | None
    tol: Array
    max_iter: Array

    @classmethod
    def of(
        cls, task: Task, view: View, step_size: Array, tol: Any, settled: Array, event: Any
    ) -> "Report":
        objective, tol = task.objective, jnp.asarray(tol, view.x.dtype)
        violation = objective.violation(view.fun) if objective.constrained else None
        numbers = view.fun[: objective.shape.m], view.theta, step_size, violation, tol
        return cls(
            settled, event.astype(jnp.int32), view.status, view.n_iter, *numbers, task.max_iter
        )


class Solution(NamedTuple):
    """A result, and what its derivative and a front need."""

    result: Result
    multipliers: Array | None  # of the rows, if there are ties or limits
    side: Array  # −1 for a variable that its lower bound holds, +1 for an upper one, and else 0
    feasible: Array
    smoothing: Smoothing | None = None  # the kinks' model there
    warm_start: Any = None  # for a neighbour on a front
    on_kink: Array | None = None  # the descent has stopped there
    # On a front and under limits, how far `result.weights @ fun` may yet fall, or NaN.
    gap: Array | None = None
    isolated: Array | None = None  # under limits, whether x is the only minimizer nearby

    @property
    def counts(self) -> Counts:
        return Counts(*(getattr(self.result, name) for name in Counts._fields))


def first_point(task: Task) -> Array:
    """x0 within its bounds. If it is not finite or they are crossed, it stays as it is."""
    box, x = task.objective.box, task.x0
    if box is None:
        return x
    return jnp.where(jnp.isfinite(x) & (box.lower <= box.upper), box.project(x), x)


def diverges(x: Array, start_size: Array, objectives: Array, start_objectives: Array) -> Array:
    """Whether x has left the start's scale far behind, or an objective is about to overflow."""
    limits = jnp.finfo(x.dtype)
    far = jnp.any(jnp.abs(x) * float(limits.eps) ** 2 > jnp.maximum(start_size, 1))
    return far | jnp.any(
        objectives - jnp.minimum(start_objectives, 0) < -(float(limits.max) ** 0.9)
    )


def flat_result(
    objective: Objective, view: View, rows: Array, unique: Array, counts: Counts
) -> tuple[Result, Array]:
    """The result without what only the driver knows, and what its weights were divided by."""
    weights, m = objective.transposed(rows), objective.shape.m
    total = nonzero(jnp.sum(jnp.abs(weights[:m])))
    result = Result(
        x=view.x,
        fun=view.fun[:m],
        theta=view.theta,
        weights=weights[:m] / total,
        violation=objective.violation(view.fun) if objective.constrained else jnp.zeros_like(total),
        multipliers=objective.multipliers(weights) / total,
        unique=unique,
        success=view.status == int(Status.CONVERGED),
        status=view.status,
        **counts._asdict(),
        aux=None,
        history=None,
        maximize=objective.shape.maximize,
    )
    return result, total
