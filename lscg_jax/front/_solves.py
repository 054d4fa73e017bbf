"""What a front asks of the problem: values, and local solves, for NumPy rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from lscg_jax._calls.engines import engine_for, traces_by_newton
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem
from lscg_jax._descent.auto import on_front
from lscg_jax._problem.arguments import Data
from lscg_jax._problem.call import Call
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.outputs import Names
from lscg_jax._problem.task import Enough, Solution
from lscg_jax._runtime import batch, fused, host
from lscg_jax._runtime.chunks import Chunked, gathered, on_device
from lscg_jax._runtime.fused import Problem
from lscg_jax._runtime.job import Axes, Job
from lscg_jax._runtime.sharded import as_on_mesh, over_mesh
from lscg_jax.front._aims import Aims
from lscg_jax.front._cost import Cost
from lscg_jax.front._subproblems import VALUES, Order, Rows, Warm, is_aimed
from lscg_jax.methods._factories import TOWARD

_SOLVE_ROWS, _VALUE_ROWS = 32, 256
_ROW_NUMBERS = 1 << 20  # in a batch, so that one of long rows is short


class Found(NamedTuple):
    result: Any  # a `Result`
    warm: Warm
    feasible: Any
    gap: Any


class Solves:
    """Solves the problems that `Aims` describe, for flat starts.

    On a CPU the host drives them. On a mesh or an accelerator, each round is one fused program.

    Attributes:
        blank: what no solve at all finds, with a leading axis of length zero.
        aimed: whether a solve goes to its target, as those of the paper's methods do not.
        has_metric: whether its warm start is a preconditioner, and not multipliers.
    """

    def __init__(self, options: Options, mesh: Mesh | None, call: Call, data: Data) -> None:
        self._programs = call.cached(_Programs, options, mesh)
        self._data, self.layout = jax.tree.map(on_device, gathered(data, mesh)), call.layout
        self.max_iter, self.together = options.max_iter, mesh is not None
        self._devices = 1 if mesh is None else mesh.size
        self._given = call, options, mesh, data

        self._driver, self._spent, self._trials = None, 0.0, [np.zeros(0, int)]
        if mesh is None and host.can_drive(data):
            self._driver = self._programs.drive(self._data)
            programs, self._task = self._driver.programs, self._driver.task
            self.cost = Cost.of(programs.blank.program, data.bounds is not None)
            found = _named(programs.outputs, programs.blank.aux, programs.blank.program.names)
        else:
            found, self.cost = self._programs.describe(self._data)
        self.blank: Found = jax.tree.map(lambda s: np.zeros((0, *s.shape), s.dtype), found)
        dual = np.eye(call.m) if data.cone is None else np.asarray(data.cone.dual, float)
        dual = dual * np.where(found.result.maximize, -1, 1)
        self.order, self.has_metric = (
            Order(dual, np.linalg.pinv(dual)),
            hasattr(found.warm.start, "metric"),
        )
        self.aimed = options.method == TOWARD or not self.has_metric

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objectives, followed by the limits."""
        rows = np.asarray(x, self.layout.dtype)
        if self._driver is None:
            size = self._rows(_VALUE_ROWS)
            return self._programs.evaluate.in_numpy(rows, self._data, size).astype(float)
        objective = self._task.objective
        rows = rows if objective.box is None else np.clip(rows, *map(np.asarray, objective.box))
        return _with_limits(objective, host.evaluate_many(self._driver, rows), np).astype(float)

    def __call__(
        self, aims: Aims, warm: Warm, max_iter: int, enough: Enough, deadline: float
    ) -> Found:
        most = np.finfo(self.layout.dtype).max
        enough = Enough(np.minimum(enough.gaps, most), enough.n_iter.astype(np.int32))
        rows = jax.tree.map(
            lambda a: a.astype(self.layout.dtype) if a.dtype.kind == "f" else a,
            Rows.of(aims, self.order, self.aimed, max_iter, warm, enough),
        )
        if self._driver is None:
            return self._programs.solve.in_numpy(rows, self._data, self._rows(_SOLVE_ROWS))
        tasks = rows.task(self._task)
        solved = host.solve_many(self._driver, tasks, deadline=deadline, spent=self._spent)
        self._trials.append(solved.trials)
        return _named(solved.outputs, solved.aux, self.blank.result.names)

    def end_round(self) -> None:
        """Count the round's work as a whole, since the clock has decided how it was cut."""
        self._spent += host.work(np.concatenate(self._trials))
        del self._trials[1:]

    def by_newton(self, jacobians: float) -> "Solves | None":
        """The same solves with Hessians, if they would then count for fewer than so many."""
        call, options, mesh, data = self._given
        if not self.aimed:  # the user has chosen the method
            return None
        options = dataclasses.replace(options, hessian=True)
        programs = call.cached(_Programs, options, mesh)
        cost = programs.describe(self._data)[1]
        cheaper = cost.second_order and cost.newton < jacobians
        return Solves(options, mesh, call, data) if cheaper else None

    def _rows(self, wanted: int) -> int:
        return self._devices * max(2, min(wanted, _ROW_NUMBERS // self.layout.size))


class _Programs:
    """Each is traced and compiled when it is first used."""

    def __init__(self, call: Call, options: Options, mesh: Mesh | None) -> None:
        layout = call.layout

        def pose(data: Data, x: Array) -> Problem:
            functions, task = make_problem(call, options, x, data)
            shape = task.objective.shape
            k, number = (
                task.objective.n_goals,
                functools.partial(jax.ShapeDtypeStruct, dtype=x.dtype),
            )
            if traces_by_newton(task.objective):
                warm = Warm.for_newton(task.objective, k, x.dtype)
            else:
                start = jax.eval_shape(lambda x: on_front.WarmStart.blank(x, k), x)
                warm = Warm(start, jax.ShapeDtypeStruct((), bool) if shape.corners else None)
            order, count = number((k, shape.m)), jax.ShapeDtypeStruct((), jnp.int32)
            idle = jax.ShapeDtypeStruct((k,), bool)
            reference, repeated = (number((shape.m,)), idle) if is_aimed(task) else (None, None)
            rows = Rows(
                number(x.shape),
                reference,
                repeated,
                order,
                order,
                count,
                warm,
                Enough(number((k,)), count),
            )
            return Problem(functions, rows.task(task))

        def describe(x: Array, data: Data) -> tuple[Found, Cost]:
            def blank(data: Data) -> tuple[Found, Cost]:
                functions, task = pose(data, x)
                task = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), task)
                found = engine_for(task).finish(task, engine_for(task).begin(task))
                program = functions.program
                return _named(found, fused.blank_aux(functions), program.names), Cost.of(
                    program, data.bounds is not None
                )

            return jax.eval_shape(blank, data)

        def solve(rows: Rows, data: Data, span: Array | None) -> Found:
            functions, task = make_problem(call, options, rows.x0, data)
            problem = Problem(functions, rows.task(task))
            found, aux = _run(
                fused.job(engine_for(problem.task)), problem, jax.tree.leaves(rows), span
            )[0]
            return _named(found, aux, functions.program.names)

        def evaluate(x: Array, data: Data, span: Array | None) -> Array:
            problem = make_problem(call, options, x, data)
            return _with_limits(problem.task.objective, _run(VALUES, problem, [x], span)[0], jnp)

        x: Any = np.zeros(layout.size, layout.dtype)
        self.drive = host.driven(engine_for, lambda data: pose(data, x), many=True)
        self.describe = lambda data: (
            describe(x, data) if mesh is None else as_on_mesh(describe, mesh, x, data)
        )
        self.solve, self.evaluate = _chunked(solve, mesh), _chunked(evaluate, mesh)


def _named(solution: Solution, aux: Any, names: Names) -> Found:
    result = dataclasses.replace(solution.result, aux=aux, names=names)
    return Found(
        result, Warm(solution.warm_start, solution.on_kink), solution.feasible, solution.gap
    )


def _with_limits(objective: Objective, fun: Any, xp: Any) -> Any:
    goals = fun[..., : objective.shape.m]
    return (
        xp.concatenate([goals, objective.excess(fun, xp)], -1) if objective.constrained else goals
    )


def _run(job: Job, inputs: Any, batched: list[Array], span: Array | None) -> Any:
    if span is None:
        return batch.run(job, inputs, axes=Axes.of_rows(inputs, batched))
    return batch.run_rows(job, inputs, batched, span)


def _chunked(kernel: Callable[..., Any], mesh: Mesh | None) -> Chunked:
    if mesh is None:
        return Chunked(kernel)
    whole = functools.partial(kernel, span=None)
    return Chunked(lambda rows, shared, _: over_mesh(whole, mesh, rows, shared), 1, mesh, False)
