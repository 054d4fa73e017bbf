"""What `sweep_front` asks of the problem: values and solves, for the marked rows of a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._calls import engines
from lscg_jax._problem.task import Enough, Task
from lscg_jax._runtime.arrays import eps, zeros
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.xla import vary_like
from lscg_jax.front._arrays import take
from lscg_jax.front._rounds import ACCURACY, Points
from lscg_jax.front._subproblems import Subproblems
from lscg_jax.front._tasks import Order, Rows, Warm, gaps, is_scalarized, values_at_start
from lscg_jax.result import Status


class Batches:
    """`axes` are those of an enclosing `shard_map`, whose devices share the rows."""

    def __init__(self, problem: Problem, lanes: int | None, axes: tuple[str, ...] | None) -> None:
        self._problem, self._lanes, self._axes = problem, lanes, axes
        self.order, self.scalarized = Order.of(problem.task), is_scalarized(problem.task)
        # A preconditioner for each point would take much memory, but multipliers take little.
        by_newton = engines.traces_by_newton(problem.task.objective)
        self._warm = Warm.shapes(problem.task) if by_newton else None

    def evaluate(self, x: Array, wanted: Array) -> Array:
        def one(x: Array, wanted: Array) -> Array:
            problem = self._problem._replace(task=dataclasses.replace(self._problem.task, x0=x))
            return values_at_start(problem, self._lanes, wanted)

        return self.order(self._each(one, x, wanted)[:, : self.order.dual.shape[1]])

    def starts(self, x: Array, count: int) -> Points:
        """So many points that are not solved yet, of which the first are the rows of x."""
        given = jnp.arange(count) < len(x)
        x = self._problem.task.objective.project(x[np.arange(count) % len(x)])
        values = self.evaluate(x, given)
        subproblems = Subproblems.of(x, jnp.zeros_like(values), jnp.ones_like(values))

        def blank(rows: Rows) -> Any:
            problem = self._posed(rows)

            def unsolved(engine: Any, task: Task, _: Any) -> Any:
                return engine.finish(task, engine.begin(task)), zeros(problem.functions.aux), None

            return engines.solve(unsolved, problem.task)[:2]

        rows = self._rows(subproblems, zeros(self._warm, count))
        solution, aux = zeros(jax.eval_shape(blank, take(rows, 0)), count)
        status = jnp.full(count, int(Status.RUNNING), jnp.int32)
        solution = solution._replace(
            result=dataclasses.replace(solution.result, x=x, status=status)
        )
        usable = given & jnp.isfinite(values).all(axis=1)
        values = jnp.where(usable[:, None], values, jnp.inf)
        points = Points(solution, aux, values, subproblems._replace(x=None), usable & False, usable)
        return vary_like(points, x)

    def solve(self, subproblems: Subproblems, wanted: Array, pool: Points) -> Points:
        def one(rows: Rows, wanted: Array) -> Any:
            return engines.solve_compiled(self._posed(rows), self._lanes, wanted)[:2]

        warm = self._warm and Warm(
            take(pool.solution.warm_start, subproblems.neighbour)
        ).for_subproblems(subproblems, True)
        solution, aux = self._each(one, self._rows(subproblems, warm), wanted)
        result, values = solution.result, self.order(solution.result.fun)
        if warm:
            left = Warm(solution.warm_start).left_by(subproblems, result.success)
            solution = solution._replace(warm_start=left.start)
        usable = solution.feasible & jnp.isfinite(values).all(axis=1)
        usable &= result.status != int(Status.UNBOUNDED)
        return Points(solution, aux, values, subproblems._replace(x=None), usable & False, usable)

    def _rows(self, subproblems: Subproblems, warm: Warm | None) -> Rows:
        max_iter = self._problem.task.max_iter
        never = jnp.full(len(subproblems.x), np.iinfo(np.int32).max, jnp.int32)
        enough = Enough(
            gaps(subproblems, subproblems.scale_factor, ACCURACY, eps(subproblems.x)), never
        )
        return Rows.of(subproblems, self.order, self.scalarized, max_iter, warm, enough)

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
