"""What `sweep_front` asks of the problem: values and solves, for the marked rows of a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._calls.engines import engine_for, traces_by_newton
from lscg_jax._problem.task import Enough
from lscg_jax._runtime import batch, fused
from lscg_jax._runtime.arrays import cond, eps
from lscg_jax._runtime.fused import Problem
from lscg_jax._runtime.job import Job
from lscg_jax._runtime.xla import vary_like
from lscg_jax.front._aims import Aims
from lscg_jax.front._arrays import take
from lscg_jax.front._rounds import ACCURACY, Points
from lscg_jax.front._subproblems import VALUES, Order, Rows, Warm, gaps, is_aimed
from lscg_jax.result import Status


class Batches:
    """`axes` are those of an enclosing `shard_map`, whose devices share the rows."""

    def __init__(self, problem: Problem, lanes: int | None, axes: tuple[str, ...] | None) -> None:
        self._problem, self._lanes, self._axes = problem, lanes, axes
        objective, dtype = problem.task.objective, problem.task.x0.dtype
        self.order, self.aimed = Order.of(problem.task), is_aimed(problem.task)
        # A preconditioner for each point would take much memory, but multipliers take little.
        self._warm = (
            Warm.for_newton(objective, objective.n_goals, dtype)
            if traces_by_newton(objective)
            else None
        )

    def evaluate(self, x: Array, wanted: Array) -> Array:
        def one(x: Array, wanted: Array) -> Array:
            problem = self._problem._replace(task=dataclasses.replace(self._problem.task, x0=x))
            job = dataclasses.replace(VALUES, begin=_values_if)
            return batch.run(job, (problem, wanted), self._lanes)[0]

        return self.order(self._each(one, x, wanted)[:, : self.order.dual.shape[1]])

    def starts(self, x: Array, count: int) -> Points:
        """So many points that are not solved yet, of which the first are the rows of x."""
        given = jnp.arange(count) < len(x)
        x = self._problem.task.objective.project(x[np.arange(count) % len(x)])
        values = self.evaluate(x, given)
        aims = Aims.of(x, jnp.zeros_like(values), jnp.ones_like(values))

        def blank(rows: Rows) -> Any:
            problem = self._posed(rows)
            job = fused.job(engine_for(problem.task))
            return job.finish(problem, job.begin(problem))

        warm = jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), self._warm)
        shapes = jax.eval_shape(blank, take(self._rows(aims, warm), 0))
        solution, aux = jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), shapes)
        status = jnp.full(count, int(Status.RUNNING), jnp.int32)
        solution = solution._replace(
            result=dataclasses.replace(solution.result, x=x, status=status)
        )
        usable = given & jnp.isfinite(values).all(axis=1)
        values = jnp.where(usable[:, None], values, jnp.inf)
        points = Points(solution, aux, values, aims._replace(x=None), usable & False, usable)
        return vary_like(points, x)

    def solve(self, aims: Aims, wanted: Array, pool: Points) -> Points:
        def one(rows: Rows, wanted: Array) -> Any:
            problem = self._posed(rows)
            job = _only_if(fused.job(engine_for(problem.task)))
            return batch.run(job, (problem, wanted), self._lanes)[0]

        warm = self._warm and Warm(take(pool.solution.warm_start, aims.neighbour)).for_aims(
            aims, True
        )
        solution, aux = self._each(one, self._rows(aims, warm), wanted)
        result, values = solution.result, self.order(solution.result.fun)
        if warm:
            left = Warm(solution.warm_start).left_by(aims, result.success)
            solution = solution._replace(warm_start=left.start)
        usable = solution.feasible & jnp.isfinite(values).all(axis=1)
        usable &= result.status != int(Status.UNBOUNDED)
        return Points(solution, aux, values, aims._replace(x=None), usable & False, usable)

    def _rows(self, aims: Aims, warm: Warm | None) -> Rows:
        max_iter = self._problem.task.max_iter
        never = Enough(
            gaps(aims, aims.unit, ACCURACY, eps(aims.x)), jnp.full(len(aims.x), max_iter)
        )
        return Rows.of(aims, self.order, self.aimed, max_iter, warm, never)

    def _posed(self, rows: Rows) -> Problem:
        return self._problem._replace(task=rows.task(self._problem.task))

    def _each(self, function: Callable[..., Any], *rows: Any) -> Any:
        if self._axes is None:
            return jax.vmap(function)(*rows)
        count, devices = len(rows[-1]), lax.axis_size(self._axes)
        each = -(-count // devices)
        own = jnp.minimum(lax.axis_index(self._axes) + devices * jnp.arange(each), count - 1)
        found = lax.all_gather(jax.vmap(function)(*take(rows, own)), self._axes, axis=1)
        return jax.tree.map(lambda a: a.reshape(devices * each, *a.shape[2:])[:count], found)


def _only_if(job: Job) -> Job:
    """The job for inputs with a flag. Without that flag, it takes no step."""
    return Job(
        lambda inputs: (job.begin(inputs[0]), inputs[1]),
        lambda inputs, now: (job.advance(inputs[0], now[0]), now[1]),
        lambda now: job.running(now[0]) & now[1],
        lambda inputs, now: job.finish(inputs[0], now[0]),
    )


def _values_if(inputs: tuple[Problem, Array]) -> Array:
    (problem, wanted), task = inputs, inputs[0].task
    blank = functools.partial(jnp.zeros, task.objective.shape.size, task.x0.dtype)
    return cond(wanted, lambda: VALUES.begin(problem), blank)
