"""What `pareto_front` asks of the problem: values, and local solves, for NumPy rows."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from lscg_jax._calls import engines
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem
from lscg_jax._problem.arguments import Data
from lscg_jax._problem.call import Call
from lscg_jax._problem.functions import Program
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.outputs import Names
from lscg_jax._problem.task import Enough, Solution, Task
from lscg_jax._rates import ConstraintNames
from lscg_jax._runtime import memory, python_loop, scheduler
from lscg_jax._runtime.arrays import zeros
from lscg_jax._runtime.chunks import Chunked
from lscg_jax._runtime.sharded import as_on_mesh, over_mesh
from lscg_jax._runtime.transfers import gathered, on_device
from lscg_jax.front._cost import Cost
from lscg_jax.front._subproblems import Subproblems
from lscg_jax.front._tasks import Order, Rows, Warm, is_scalarized, values_at_start

_MOST_LANES = 64  # of the Python loop. Few rounds have more solves
_SOLVE_ROWS, _VALUE_ROWS = 32, 256  # in a chunk of the compiled loop, for each device
# In a chunk, so that one of long rows is short: on a CPU, and on an accelerator.
_ROW_NUMBERS, _DEVICE_NUMBERS = 1 << 20, 1 << 26
_CHEAP_ROUND, _MOST_ROWS = 3, 4096  # solves for each point in the largest round, and in all


class Found(NamedTuple):
    result: Any  # a `Result`
    warm: Warm
    feasible: Any
    gap: Any

    @classmethod
    def of(cls, solution: Solution, aux: Any, names: Names) -> "Found":
        result = dataclasses.replace(solution.result, aux=aux, names=names)
        warm = Warm(solution.warm_start, solution.on_kink)
        return cls(result, warm, solution.feasible, solution.gap)


class Traits(NamedTuple):
    """What is known of the solves once the problem is traced."""

    names: Names
    maximize: tuple[bool, ...]
    constraint_names: ConstraintNames
    aux: Any  # shapes, as is the next
    warm: Warm
    cost: Cost
    constrained: bool
    by_newton: bool  # so a warm start holds multipliers, and not a preconditioner
    scalarized: bool  # a solve goes to its reference point, as those of the paper's methods do not

    @classmethod
    def of(cls, program: Program, task: Task) -> "Traits":
        objective = task.objective
        labels = program.names, program.shape.maximize, program.constraint_names
        cost = Cost.of(program, objective.box is not None)
        return cls(
            *labels,
            program.aux,
            Warm.shapes(task),
            cost,
            objective.constrained,
            engines.traces_by_newton(objective),
            is_scalarized(task),
        )


class Solves:
    """Solves the subproblems: on a CPU in the Python loop, and on a mesh or an accelerator in
    chunks of the compiled loop."""

    def __init__(
        self, options: Options, mesh: Mesh | None, call: Call, data: Data, n_points: int
    ) -> None:
        self._n_points = n_points
        self._given, self._programs = (
            (call, options, mesh, data),
            call.cached(_Programs, options, mesh),
        )
        self._data, self.layout = jax.tree.map(on_device, gathered(data, mesh, True)), call.layout
        self.max_iter, self._devices = options.max_iter, 1 if mesh is None else mesh.size

        self._loop = None
        if mesh is None and python_loop.is_possible(data):
            self._loop = loop = self._programs.prepare(self._data)
            self.traits = Traits.of(loop.traced.blank.program, loop.task)
        else:
            self.traits = self._programs.traits(self._data)
        dual = np.eye(call.m) if data.cone is None else np.asarray(data.cone.dual, float)
        self.order = Order.of_rows(dual * np.where(self.traits.maximize, -1, 1))

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objectives, followed by the inequalities' excesses over their sides."""
        rows = np.asarray(x, self.layout.dtype)
        if self._loop is None:
            pieces = self._programs.evaluate.pieces(
                rows, self._data, self._chunk(_VALUE_ROWS, 2 * _VALUE_ROWS)
            )
            return scheduler.joined(pieces, len(rows)).astype(float)
        objective = self._loop.task.objective
        rows = rows if objective.box is None else np.clip(rows, *map(np.asarray, objective.box))
        return _with_excesses(objective, self._loop.evaluate(self._first, rows), np).astype(float)

    @functools.cached_property
    def _first(self) -> Any:
        """The first engine's programs, among which is that for the values."""
        assert self._loop is not None
        k, none = len(self.order.dual), np.zeros(0)
        subproblems = Subproblems.of(np.zeros((0, self.layout.size)), np.zeros((0, k)), 1)
        rows = self._rows(
            subproblems, zeros(self.traits.warm, 0, xp=np), 0, Enough(subproblems.reference, none)
        )
        return self._loop.traced.programs(*engines.first_engine(rows.task(self._loop.task)))

    def __call__(
        self, subproblems: Subproblems, warm: Warm, max_iter: int, enough: Enough, deadline: float
    ) -> Iterator[tuple[range, Found]]:
        """Pieces of the rows with their results, as in `scheduler.in_pieces`."""
        rows = self._rows(subproblems, warm, max_iter, enough)
        if self._loop is None:
            # On an accelerator, one call is to hold a whole round.
            whole = self._n_points * (_CHEAP_ROUND if self.traits.cost.cheap else 1)
            size = self._chunk(_SOLVE_ROWS, max(whole, _SOLVE_ROWS))
            yield from self._programs.solve.pieces(rows, self._data, size, deadline)
            return
        self._loop.deadline = deadline
        for piece, (solution, aux, _) in engines.solve_eagerly(
            self._loop, rows.task(self._loop.task)
        ):
            yield piece, Found.of(solution, aux, self.traits.names)

    def by_newton(self, jacobians: float) -> "Solves | None":
        """The same solves with Hessians, if each would then count for fewer than so many."""
        call, options, mesh, data = self._given
        if not self.traits.scalarized:  # the user has chosen the method
            return None
        other = Solves(dataclasses.replace(options, hessian=True), mesh, call, data, self._n_points)
        cost = other.traits.cost
        return other if cost.second_order and cost.newton < jacobians else None

    def _rows(self, subproblems: Subproblems, warm: Warm, max_iter: int, enough: Enough) -> Rows:
        dtype = self.layout.dtype
        enough = Enough(
            np.minimum(enough.gaps, np.finfo(dtype).max), enough.n_iter.astype(np.int32)
        )
        rows = Rows.of(subproblems, self.order, self.traits.scalarized, max_iter, warm, enough)
        return jax.tree.map(lambda a: np.asarray(a, dtype) if a.dtype.kind == "f" else a, rows)

    def _chunk(self, on_cpu: int, on_accelerator: int) -> int:
        """Its rows, for all devices together."""
        mesh, n = self._given[2], self.layout.size
        if memory.device(mesh).platform == "cpu":
            return self._devices * max(2, min(on_cpu, _ROW_NUMBERS // n))
        each = min(-(-on_accelerator // self._devices), _MOST_ROWS, _DEVICE_NUMBERS // n)
        return self._devices * max(2, each)


class _Programs:
    """Each is traced and compiled when it is first used."""

    def __init__(self, call: Call, options: Options, mesh: Mesh | None) -> None:
        self._pose, self._mesh = functools.partial(make_problem, call, options), mesh
        self._x: Any = np.zeros(call.layout.size, call.layout.dtype)

        def solve(rows: Rows, wanted: Array, data: Data, lanes: int | None) -> Found:
            problem = self._pose(rows.x0, data)
            posed = problem._replace(task=rows.task(problem.task))
            solution, aux, _ = engines.solve_compiled(posed, lanes, wanted)
            return Found.of(solution, aux, problem.functions.program.names)

        def evaluate(x: Array, wanted: Array, data: Data, lanes: int | None) -> Array:
            problem = self._pose(x, data)
            return _with_excesses(
                problem.task.objective, values_at_start(problem, lanes, wanted), jnp
            )

        self.prepare = python_loop.prepared(functools.partial(self._pose, self._x), _MOST_LANES)
        self.solve, self.evaluate = _chunked(solve, mesh), _chunked(evaluate, mesh)

    def traits(self, data: Data) -> Traits:
        found: list[Traits] = []

        def trace(x: Array, data: Data) -> None:
            functions, task = self._pose(x, data)
            found.append(Traits.of(functions.program, task))

        if self._mesh is None:
            jax.eval_shape(trace, self._x, data)
        else:
            as_on_mesh(trace, self._mesh, self._x, data)
        return found[0]


def _with_excesses(objective: Objective, fun: Any, xp: Any) -> Any:
    values = fun[..., : objective.shape.m]
    return (
        xp.concatenate([values, objective.excess(fun, xp)], -1) if objective.constrained else values
    )


def _chunked(one: Callable[..., Any], mesh: Mesh | None) -> Chunked:
    def kernel(rows: Any, wanted: Array, data: Data, lanes: int | None) -> Any:
        def each(both: Any, data: Data) -> Any:
            return jax.vmap(lambda row, flag: one(row, flag, data, lanes))(*both)

        return over_mesh(each, mesh, (rows, wanted), data)

    return Chunked(kernel, mesh=mesh)
