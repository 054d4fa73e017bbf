"""From the subproblems of a front to tasks for an engine. All is pure, for NumPy or JAX."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._calls.engines import traces_by_newton
from lscg_jax._descent.auto import on_front
from lscg_jax._newton import warm as newton
from lscg_jax._problem.task import Task
from lscg_jax._runtime import batch
from lscg_jax._runtime.ask_tell import Query
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.job import Job
from lscg_jax.front._arrays import Array, namespace
from lscg_jax.front._subproblems import Subproblems
from lscg_jax.methods._factories import TOWARD

# The accuracy of an anchor point, as a power of eps. The long, flat tail of an ill-conditioned
# problem may gain 1e-8 of the range, and a value of zero cannot be had to a relative tolerance.
AT_AN_ANCHOR = 0.7
BY_QUASI_NEWTON = 0.5  # the same for such steps, which would take thousands for more
_RANGE = 0.9  # the power of the largest float that weights may reach, and still be summed


class Warm(NamedTuple):
    """What one solve hands on to its neighbours."""

    start: Any  # the `WarmStart` of the engine, with weights on the ordered values
    # Whether the descent has met a kink. Once one solve has, all test for one at their starts.
    on_kink: Any = None

    @classmethod
    def shapes(cls, task: Task) -> "Warm":
        objective = task.objective
        k, x = objective.n_objectives, jax.ShapeDtypeStruct((objective.shape.n,), task.x0.dtype)
        if traces_by_newton(objective):
            return cls(
                jax.eval_shape(lambda x: newton.WarmStart.blank(x, k, objective.n_rows - k), x)
            )
        start = jax.eval_shape(lambda x: on_front.WarmStart.blank(x, k), x)
        return cls(start, jax.ShapeDtypeStruct((), bool) if objective.shape.abs_terms else None)

    def left_by(self, subproblems: Subproblems, finished: Array) -> "Warm":
        """The warm starts that solves of these subproblems have left, with their weights mapped
        back to the ordered values. That of an unfinished solve cannot confirm a success."""
        mixed = (self.start.weights[:, :, None] * subproblems.mix).sum(axis=1)
        weights = mixed / subproblems.scale_factor
        return self._replace(start=self.start.changed(weights, self.start.exists, finished))

    def for_subproblems(self, subproblems: Subproblems, trusted: Array) -> "Warm":
        """With the weights on the objectives of these subproblems."""
        weights = (subproblems.mix * (self.start.weights * subproblems.scale_factor)[:, None]).sum(
            axis=2
        )
        total, most = weights.sum(axis=1), float(np.finfo(self.start.weights.dtype).max) ** _RANGE
        exists = (
            self.start.exists & (subproblems.neighbour >= 0) & (total > 1 / most) & (total < most)
        )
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
        cls,
        subproblems: Subproblems,
        order: "Order",
        scalarized: bool,
        max_iter: Any,
        warm: Any,
        enough: Any,
    ) -> "Rows":
        xp, unweighted = namespace(subproblems), order.dual / subproblems.scale_factor[:, :, None]
        mixed = (subproblems.mix[..., None] * unweighted[:, None]).sum(axis=2)
        reference, repeated = (
            (order.values_at(subproblems.reference), subproblems.repeated)
            if scalarized
            else (None, None)
        )
        limits = xp.full(len(subproblems.x), max_iter, np.int32)
        return cls(subproblems.x, reference, repeated, mixed, unweighted, limits, warm, enough)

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
        return cls.of_rows(dual)

    @classmethod
    def of_rows(cls, dual: Array) -> "Order":
        return cls(dual, namespace(dual).linalg.pinv(dual))

    def __call__(self, fun: Array) -> Array:
        """The ordered values; all infinite where one is not finite."""
        xp = namespace(fun, self)
        finite = xp.isfinite(fun).all(axis=-1, keepdims=True)
        return xp.where(
            finite, (xp.where(finite, fun, 0)[..., None, :] * self.dual).sum(-1), np.inf
        )

    def values_at(self, ordered: Array) -> Array:
        return (ordered[..., None, :] * self.inverse).sum(axis=-1)


def gaps(
    subproblems: Subproblems,
    ranges: Array,
    accuracy: float,
    eps: float,
    power: float = AT_AN_ANCHOR,
) -> Array:
    """For each objective of each subproblem, a change that does not show on the front."""
    shares = namespace(subproblems).where(subproblems.exact, min(eps**power, accuracy), accuracy)
    return shares[:, None].astype(subproblems.scale_factor.dtype) * (
        subproblems.mix * (ranges / subproblems.scale_factor)[:, None]
    ).sum(axis=2)


def is_scalarized(task: Task) -> bool:
    """Whether the corrector minimizes the largest objective of a subproblem. The paper's methods
    lower all of them instead."""
    return traces_by_newton(task.objective) or getattr(task, "method", None) == TOWARD


def values_at_start(problem: Problem, lanes: int | None, wanted: Array) -> Array:
    """The objectives and the constraints' entries at x0, as a job of no steps. So a `vmap` of this
    skips the rows that are not wanted, and needs no batching rule of the function on a CPU."""

    def begin(problem: Problem) -> Array:
        query = Query(problem.task.objective.project(problem.task.x0), jnp.array(True))
        return problem.functions.values(query)[0].exact

    job = Job(begin, lambda _, fun: fun, lambda _: jnp.array(False), lambda _, fun: fun)
    return batch.run(job, problem, lanes, wanted)[0]
