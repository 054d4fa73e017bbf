"""The two compiled programs behind a front: values, and local solves, for NumPy rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem
from lscg_jax._descent import limits
from lscg_jax._descent.engine import Descent
from lscg_jax._descent.loan import Loan, loan_from
from lscg_jax._descent.state import State, Task, blank_state, flat_result
from lscg_jax._problem.arguments import Data
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import batch, fused
from lscg_jax._runtime.cache import Call
from lscg_jax._runtime.chunks import Chunked, gathered
from lscg_jax._runtime.fused import Problem
from lscg_jax._runtime.job import Axes, Job
from lscg_jax._runtime.seam import Query
from lscg_jax._runtime.sharded import over_mesh

_SOLVE_ROWS, _VALUE_ROWS = 32, 256
_ROW_NUMBERS = 1 << 20  # in a batch, so that one of long rows is short


class Found(NamedTuple):
    result: Any  # a `Result`
    loan: Any
    feasible: Any


class Solves:
    """Solves min maxᵢ (order·(F − reference))ᵢ for flat starts.

    Attributes:
        blank: what no solve at all finds, with a leading axis of length zero.
        dual: rows that order the values, so that lower is better in each.
    """

    def __init__(
        self, call: Call, options: Options, layout: Layout, mesh: Mesh | None, data: Data
    ) -> None:
        self._solve, self._evaluate, describe = call.cached(_compile, options, layout, mesh)
        self._data, self.layout = jax.tree.map(jnp.asarray, gathered(data, mesh)), layout
        self.max_iter, self.together = options.max_iter, mesh is not None
        self._devices = 1 if mesh is None else mesh.size

        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        result, loan, feasible = describe.eval_shape(x, self._data)
        self.dual = np.eye(result.fun.size) if data.cone is None else _edges(data.cone.dual)
        self.dual = self.dual * np.where(result.maximize, -1, 1)
        goals = result.fun.size if data.cone is None else len(data.cone.dual)
        self.n_limits = loan.weights.size - goals
        rows = jax.ShapeDtypeStruct((len(self.dual) + self.n_limits,), layout.dtype)
        self.blank: Found = jax.tree.map(
            lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype),
            Found(result, loan._replace(weights=rows, scale=rows), feasible),
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objectives, followed by the limits."""
        if not len(x):
            return np.zeros((0, self.dual.shape[1] + self.n_limits))
        rows = np.asarray(x, self.layout.dtype)
        return self._evaluate.in_numpy(rows, self._data, self._rows(_VALUE_ROWS)).astype(float)

    def __call__(
        self, x: np.ndarray, references: np.ndarray, orders: np.ndarray, loans: Loan, max_iter: int
    ) -> Found:
        same = (orders[:, :, None] == orders[:, None]).all(axis=3)
        repeated = np.tril(same, -1).any(axis=2)
        floats = [np.asarray(part, self.layout.dtype) for part in (x, references, orders)]
        loans = jax.tree.map(lambda a, like: np.asarray(a, like.dtype), loans, self.blank.loan)
        shared = np.int32(max_iter), self._data
        return self._solve.in_numpy((*floats, repeated, loans), shared, self._rows(_SOLVE_ROWS))

    def _rows(self, wanted: int) -> int:
        return self._devices * max(2, min(wanted, _ROW_NUMBERS // self.layout.size))


def _edges(rows: Any) -> np.ndarray:
    """The rows of a dual cone, without those that the others combine to."""
    from scipy.optimize import nnls

    rows = np.asarray(rows, float)
    for k in reversed(range(len(rows))):
        others = np.delete(rows, k, axis=0)
        if len(others) >= rows.shape[1] and nnls(others.T, rows[k])[1] < 1e-9:
            rows = others
    return rows


def _compile(
    call: Call, options: Options, layout: Layout, mesh: Mesh | None
) -> tuple[Chunked, Chunked, Any]:
    def solve(rows: tuple[Any, ...], shared: tuple[Any, ...], span: Array | None) -> Any:
        (x, references, orders, repeated, loans), (max_iter, data) = rows, shared
        functions, task = make_problem(call, options, layout, x, data)
        objective = dataclasses.replace(
            task.objective, order=orders, reference=references, repeated=repeated
        )
        task = dataclasses.replace(task, objective=objective, max_iter=max_iter, loan=loans)
        found, aux = _run(
            fused.job(Corrector()), Problem(functions, task), jax.tree.leaves(rows), span
        )[0]
        return found._replace(result=dataclasses.replace(found.result, aux=aux))

    def evaluate(x: Array, data: Data, span: Array | None) -> Array:
        def values(problem: Problem) -> Array:
            objective = problem.task.objective
            query = Query(objective.project(problem.task.x0), jnp.array(True))
            fun = problem.functions.values(query)[0].exact
            goals = fun[: objective.shape.m]
            return jnp.append(goals, objective.excess(fun)) if objective.constrained else goals

        job = Job(values, lambda _, fun: fun, lambda _: jnp.array(False), lambda _, fun: fun)
        return _run(job, make_problem(call, options, layout, x, data), [x], span)[0]

    def describe(x: Array, data: Data) -> Found:
        functions, task = make_problem(call, options, layout, x, data)
        found = Corrector().finish(task, blank_state(task))
        return found._replace(
            result=dataclasses.replace(
                found.result, aux=fused.blank_aux(functions), names=functions.program.names
            )
        )

    return _chunked(solve, mesh), _chunked(evaluate, mesh), jax.jit(describe)


@dataclasses.dataclass(frozen=True)
class Corrector(Descent):
    def finish(self, task: Task, state: State) -> Any:
        result, feasible = flat_result(task, state), jnp.array(True)
        if task.objective.constrained:
            feasible = result.success | limits.feasible(task, state.iterate, leniency=1)
        return Found(result, loan_from(state), feasible)


def _run(job: Job, inputs: Any, batched: list[Array], span: Array | None) -> Any:
    if span is None:
        return batch.run(job, inputs, axes=Axes.of_rows(inputs, batched))
    return batch.run_rows(job, inputs, batched, span)


def _chunked(kernel: Callable[..., Any], mesh: Mesh | None) -> Chunked:
    if mesh is None:
        return Chunked(kernel)
    whole = functools.partial(kernel, span=None)
    return Chunked(lambda rows, shared, _: over_mesh(whole, mesh, rows, shared), 1, mesh, False)
