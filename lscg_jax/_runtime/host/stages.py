"""The stages of a trial as programs of their own, for one solve or for the lanes of a batch.

With lanes, every array but the shared ones has a row for each. A program visits the rows that are
marked, one after another, so an idle lane costs nothing and no lane affects another's rounding.
"""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime import threads, xla
from lscg_jax._runtime.host.packing import Packing
from lscg_jax._runtime.seam import Answer, Engine, Query, Values, keeps_aux

_MOST_LANES = 64
_LANE_ENTRIES = 1 << 17  # in the Jacobians and the states of all lanes
_ENTRIES_A_CALL = 8000  # of the Jacobian, whose page faults cost as much as the calls themselves
_VECTORS = 30  # a state has about so many


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that the engine's programs depend on. It holds nothing of the user's function or data."""

    engine: Engine
    task: Any  # its tree structure
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # the task's
    own: tuple[bool, ...]  # which of them differ between lanes
    answer: Answer  # shapes
    lanes: int | None
    history: bool
    reports: bool

    @classmethod
    def of(
        cls, engine: Engine, task: Any, functions: Any, many: bool, history: bool, reports: bool
    ) -> "Plan":
        leaves, tree = jax.tree.flatten(task)
        own = tuple(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        answer = functions.shapes(task.objective)
        entries = sum(leaf.size for leaf in jax.tree.leaves(answer)) + _VECTORS * task.x0.size
        lanes = min(max(_LANE_ENTRIES // entries, 1), _MOST_LANES)
        return cls(engine, tree, shapes, own, answer, lanes if many else None, history, reports)

    @property
    def query(self) -> Query:
        return self.answer.query

    def parts(self, own: bool, leaves: Any = None) -> list[Any]:
        pairs = zip(self.leaves if leaves is None else leaves, self.own, strict=True)
        return [leaf for leaf, flag in pairs if flag == own]

    def task_of(self, shared: list[Any], own: list[Any]) -> Any:
        sources = iter(shared), iter(own)
        return jax.tree.unflatten(self.task, [next(sources[flag]) for flag in self.own])

    def rows(self, shapes: Any) -> Any:
        """These shapes, with a row for each lane."""
        leading = () if self.lanes is None else (self.lanes,)
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct((*leading, *s.shape), s.dtype), shapes)

    @property
    def call_cost(self) -> int:
        """Of a trial's calls, over that for a few variables. Each maps its scratch memory anew."""
        entries = sum(leaf.size for leaf in jax.tree.leaves(self.answer.jacobian))
        return max(entries // _ENTRIES_A_CALL, 1) if self.answer.hessian is None else 1

    @property
    def compiler_options(self) -> dict[str, Any] | None:
        return xla.cpu_options(self.query.x.size, quick=True)


class Lanes(NamedTuple):
    """What stays on the device between trials."""

    own: list[Array]  # each lane's part of the task, packed
    state: list[Array]
    query: Query


class News(NamedTuple):
    """What the host reads after a trial."""

    running: Array
    keeps_aux: Array
    entry: Any  # of the history
    report: Any = None


class EngineStages(NamedTuple):
    tell: Any  # first, as it takes longest to compile
    begin: Any
    ask_jacobian: Any
    finish: Any


class Stage(NamedTuple):
    """`program(shared, marks, given, kept)` returns what takes the place of `kept`, and further
    outputs. In a lane that is not marked, the former stays and the latter are zero. `marks` is
    flags, or a query for the lanes that it wants."""

    program: Any
    operands: tuple[Any, ...]  # shapes

    def compiling(self, plan: Plan, suffix: str = "") -> concurrent.futures.Future[Any]:
        self.program.__name__ += suffix
        lowered = jax.jit(self.program, donate_argnums=3).lower(*self.operands)
        return threads.start(lambda: lowered.compile(plan.compiler_options))


def function_stages(plan: Plan, functions: Any, parameters: list[Any]) -> Iterator[Stage]:
    """The user's Jacobian and values. `functions` makes them from their parameters."""

    def jacobian(parameters: list[Array], query: Query, _: None) -> Any:
        return None, functions(parameters).derivatives(query)

    def values(parameters: list[Array], query: Query, _: None) -> Any:
        return None, functions(parameters).values(query)

    for lane, query in ((jacobian, plan.answer.jacobian_query), (values, plan.query)):
        yield _stage(lane, plan, parameters, query, (query,), None)


def engine_stages(plan: Plan) -> Iterator[Stage]:
    """Those of `EngineStages`, in order."""
    engine, owns = plan.engine, Packing(plan.parts(own=True))
    states = Packing(jax.eval_shape(engine.begin, jax.tree.unflatten(plan.task, plan.leaves)))

    def opened(shared: Any, own: Any, state: Any) -> tuple[Any, Any]:
        return plan.task_of(shared, owns.unpack(own)), states.unpack(state)

    def tell(shared: Any, own: Any, answer: Answer, state: Any) -> Any:
        task, state = opened(shared, own, state)
        state = engine.tell(task, state, answer)
        running, entry = engine.running(state), engine.entry(task, state) if plan.history else None
        report = engine.report(task, state) if plan.reports else None
        news = News(running, keeps_aux(engine, state, answer.query), entry, report)
        return states.pack(state), (engine.ask_values(task, state).only_if(running), news)

    def begin(shared: Any, own: Any, _: Lanes | None) -> Any:
        task = plan.task_of(shared, own)
        state = engine.begin(task)
        return Lanes(owns.pack(own), states.pack(state), engine.ask_values(task, state)), None

    def ask_jacobian(shared: Any, lanes: Lanes, values: Values, _: None) -> Any:
        task, state = opened(shared, lanes.own, lanes.state)
        return None, engine.ask_jacobian(task, state, lanes.query, values)

    def finish(shared: Any, lanes: Lanes, _: None) -> Any:
        return None, engine.finish(*opened(shared, lanes.own, lanes.state))

    lanes, shared = Lanes(owns.shapes(), states.shapes(), plan.query), plan.parts(own=False)
    flag = jax.ShapeDtypeStruct((), bool)
    for lane, *operands in (
        (tell, plan.query, (lanes.own, plan.answer), lanes.state),
        (begin, flag, (plan.parts(own=True),), plan.lanes and lanes),
        (ask_jacobian, plan.query, (lanes, plan.answer.values), None),
        (finish, flag, (lanes,), None),
    ):
        yield _stage(lane, plan, shared, *operands)


def _stage(one_lane: Any, plan: Plan, shared: Any, marks: Any, given: Any, kept: Any) -> Stage:
    one = jax.jit(lambda inputs: one_lane(inputs[0], *inputs[1], inputs[2]))
    traced = one.trace((shared, given, kept))
    kernel = xla.for_one_kernel(traced, unroll=True)
    # A kernel copies the arrays that it updates, so their loop over the lanes stays outside it.
    inside = kernel and plan.lanes and kept is None
    run: Any = kernel if inside else functools.partial(xla.as_one_kernel, kernel) if kernel else one

    def every_lane(shared: Any, marks: Array, given: Any, kept: Any) -> Any:
        def visit(now: tuple[Array, Any]) -> tuple[Array, Any]:
            marks, outputs = now
            lane = jnp.argmax(marks)
            row = jax.tree.map(lambda rows: _row(rows, lane), (given, outputs[0]))
            put = functools.partial(lax.dynamic_update_index_in_dim, index=lane, axis=0)
            return put(marks, False), jax.tree.map(put, outputs, run((shared, *row)))

        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), plan.rows(traced.out_info[1]))
        return lax.while_loop(lambda now: jnp.any(now[0]), visit, (marks, (kept, blank)))[1]

    def program(shared: Any, marks: Any, given: Any, kept: Any) -> Any:
        if plan.lanes is None:
            return run((shared, given, kept))
        operands = shared, getattr(marks, "wanted", marks), given, kept
        return xla.as_one_kernel(every_lane, *operands) if inside else every_lane(*operands)

    program.__name__ = one_lane.__name__
    return Stage(program, (shared, *plan.rows((marks, given, kept))))


def trial(
    engine: EngineStages, jacobian: Any, values: Any, parameters: Any, shared: Any, lanes: Lanes
) -> tuple[Lanes, News, Any]:
    """One trial of each lane that is running, and its auxiliary output."""
    query = lanes.query
    found, aux = values(parameters, query, (query,), None)[1]
    second = engine.ask_jacobian(shared, query, (lanes, found), None)[1]
    answer = Answer(query, found, second, *jacobian(parameters, second, (second,), None)[1])
    state, (query, news) = engine.tell(shared, query, (lanes.own, answer), lanes.state)
    return Lanes(lanes.own, state, query), news, aux


def _row(rows: Array, lane: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, lane, keepdims=False, allow_negative_indices=False)
