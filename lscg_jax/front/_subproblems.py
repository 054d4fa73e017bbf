"""From the subproblems of a front to tasks for an engine. All is pure, for NumPy or JAX."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._calls.engines import traces_by_newton
from lscg_jax._newton import warm as newton
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.task import Task
from lscg_jax._runtime.fused import Problem
from lscg_jax._runtime.job import Job
from lscg_jax._runtime.seam import Query
from lscg_jax.front._aims import Aims
from lscg_jax.front._arrays import Array, namespace
from lscg_jax.methods._factories import TOWARD

# The power of eps that is the accuracy at an end. The long, flat tail of an ill-conditioned problem
# may gain 1e-8 of the range, and a value of zero cannot be had to a relative tolerance.
AT_AN_END = 0.7
_RANGE = 0.9  # the power of the largest float that weights may reach, and still be summed


class Warm(NamedTuple):
    """What one solve hands on to its neighbours."""

    start: Any  # the `WarmStart` of the engine, with weights on the ordered values
    on_kink: Any = None  # the descent has met one. Once one has, all look for them at their starts

    @classmethod
    def for_newton(cls, objective: Objective, k: int, dtype: Any) -> "Warm":
        """Its shapes."""
        n, limits = objective.shape.n, objective.n_rows - objective.n_goals
        return cls(jax.eval_shape(lambda: newton.WarmStart.blank(jnp.zeros(n, dtype), k, limits)))

    def left_by(self, aims: Aims, finished: Array) -> "Warm":
        """What solves of these subproblems have left. An unfinished one proves nothing."""
        weights = (self.start.weights[:, :, None] * aims.mix).sum(axis=1) / aims.unit
        return self._replace(start=self.start.changed(weights, self.start.exists, finished))

    def for_aims(self, aims: Aims, trusted: Array) -> "Warm":
        """With the weights on the objectives of these subproblems."""
        weights = (aims.mix * (self.start.weights * aims.unit)[:, None]).sum(axis=2)
        total, most = weights.sum(axis=1), float(np.finfo(self.start.weights.dtype).max) ** _RANGE
        exists = self.start.exists & (aims.neighbour >= 0) & (total > 1 / most) & (total < most)
        weights = namespace(weights).where(exists[:, None], weights, 0)
        return self._replace(start=self.start.changed(weights, exists, trusted))


class Rows(NamedTuple):
    """What differs between the tasks of a front."""

    x0: Any
    reference: Any  # None for a method of the paper, as is the next
    repeated: Any
    order: Any
    unweighted: Any
    max_iter: Any
    warm: Any
    enough: Any

    @classmethod
    def of(
        cls, aims: Aims, order: "Order", aimed: bool, max_iter: Any, warm: Any, enough: Any
    ) -> "Rows":
        xp, unweighted = namespace(aims), order.dual / aims.unit[:, :, None]
        mixed = (aims.mix[..., None] * unweighted[:, None]).sum(axis=2)
        reference, repeated = (
            (order.values_at(aims.target), aims.repeated) if aimed else (None, None)
        )
        limits = xp.full(len(aims.x), max_iter, np.int32)
        return cls(aims.x, reference, repeated, mixed, unweighted, limits, warm, enough)

    def task(self, task: Task) -> Task:
        names = "reference", "order", "unweighted", "repeated"
        objective = dataclasses.replace(task.objective, **{n: getattr(self, n) for n in names})
        own = {name: getattr(self, name) for name in ("x0", "max_iter", "warm", "enough")}
        return dataclasses.replace(task, objective=objective, **own)


class Order(NamedTuple):
    """Rows that order the values, so that lower is better in each, and their pseudo-inverse."""

    dual: Array
    inverse: Array

    @classmethod
    def of(cls, task: Task) -> "Order":
        if (dual := task.objective.order) is None:
            return cls(*[jnp.eye(task.objective.shape.m, dtype=task.x0.dtype)] * 2)
        return cls(dual, jnp.linalg.pinv(dual))

    def __call__(self, fun: Array) -> Array:
        """The ordered values; all infinite where one is not finite."""
        xp = namespace(fun, self)
        finite = xp.isfinite(fun).all(axis=-1, keepdims=True)
        return xp.where(
            finite, (xp.where(finite, fun, 0)[..., None, :] * self.dual).sum(-1), np.inf
        )

    def values_at(self, ordered: Array) -> Array:
        return (ordered[..., None, :] * self.inverse).sum(axis=-1)


def gaps(aims: Aims, ranges: Array, accuracy: float, eps: float) -> Array:
    """For each objective of each subproblem, a change that does not show on the front."""
    shares = namespace(aims).where(aims.exact, min(eps**AT_AN_END, accuracy), accuracy)
    return shares[:, None].astype(aims.unit.dtype) * (aims.mix * (ranges / aims.unit)[:, None]).sum(
        axis=2
    )


def is_aimed(task: Task) -> bool:
    """Whether the corrector goes to a subproblem's target. The paper's methods do not."""
    return traces_by_newton(task.objective) or getattr(task, "method", None) == TOWARD


def _values(problem: Problem) -> Array:
    query = Query(problem.task.objective.project(problem.task.x0), jnp.array(True))
    return problem.functions.values(query)[0].exact


VALUES = Job(_values, lambda _, fun: fun, lambda _: jnp.array(False), lambda _, fun: fun)
"""A job of no steps, whose output is the objectives and the constraints' entries at x0."""
