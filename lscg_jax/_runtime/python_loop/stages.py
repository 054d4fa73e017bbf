"""The parts of a step as programs of their own, each for a fixed number of lanes.

A lane holds one solve, so every array but the shared ones has a row for each lane. A program visits
the busy lanes one after another. So an idle lane costs nothing, and no lane affects another's
round-off.
"""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._runtime import compiled, threads, xla
from lscg_jax._runtime.arrays import zeros
from lscg_jax._runtime.ask_tell import Answer, Engine, Query, Values, keeps_aux
from lscg_jax._runtime.python_loop.packing import Packing

_LANE_ENTRIES = 1 << 17  # in the Jacobians and the states of all lanes
_VECTORS = 30  # an engine's state has about so many


def has_rows(leaf: Any) -> bool:
    """Whether this leaf of a task differs between solves."""
    return isinstance(leaf, np.ndarray)


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that the engine's programs depend on. It holds nothing of the user's function or data."""

    engine: Engine
    task: Any  # its tree structure
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # of one lane's task
    own: tuple[bool, ...]  # which of them differ between lanes
    answer: Answer  # shapes
    lanes: int
    history: bool
    reports: bool

    @classmethod
    def of(
        cls, engine: Engine, task: Any, functions: Any, most_lanes: int, history: int, reports: bool
    ) -> "Plan":
        leaves, tree = jax.tree.flatten(task)
        own = tuple(map(has_rows, leaves))
        shapes = tuple(jax.ShapeDtypeStruct(a.shape[has_rows(a) :], a.dtype) for a in leaves)
        answer = functions.shapes(task.objective)
        entries = (
            sum(leaf.size for leaf in jax.tree.leaves(answer)) + _VECTORS * answer.query.x.size
        )
        lanes = min(max(_LANE_ENTRIES // entries, 1), most_lanes)
        return cls(engine, tree, shapes, own, answer, lanes, history > 0, reports)

    def parts(self, own: bool, leaves: Any = None) -> list[Any]:
        """The leaves of a task that differ between lanes, or those that do not."""
        pairs = zip(self.leaves if leaves is None else leaves, self.own, strict=True)
        return [leaf for leaf, flag in pairs if flag == own]

    def task_of(self, shared: list[Any], own: list[Any]) -> Any:
        sources = iter(shared), iter(own)
        return jax.tree.unflatten(self.task, [next(sources[flag]) for flag in self.own])


class Lanes(NamedTuple):
    """What stays on the device between steps."""

    shared: list[Array]  # the part of the task that all lanes share
    own: list[Array]  # each lane's part, packed, as is the state
    state: list[Array]
    query: Query


class News(NamedTuple):
    """What Python reads after a step."""

    running: Any
    steps: Any
    keeps_aux: Any = None
    entry: Any = None  # of the history
    report: Any = None


class EngineStages(NamedTuple):
    tell: Any  # first, as it takes longest to compile
    begin: Any
    ask_jacobian: Any
    finish: Any


class Stage(NamedTuple):
    """`program(shared, busy, given, kept)` returns what takes the place of `kept`, and further
    outputs. `busy` lists lanes, up to a −1. In the others, `kept` stays and outputs are zero."""

    program: Any
    operands: tuple[Any, ...]  # shapes

    def compiling(self, plan: Plan, suffix: str = "") -> concurrent.futures.Future[Any]:
        self.program.__name__ += suffix
        lowered = jax.jit(self.program, donate_argnums=3).lower(*self.operands)
        return threads.start(lowered.compile, xla.cpu_options(plan.answer.query.x.size, quick=True))


class _Packed:
    """How the lanes hold their tasks and states."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.own = plan, Packing(plan.parts(own=True))
        task = jax.tree.unflatten(plan.task, plan.leaves)
        self.state = Packing(jax.eval_shape(plan.engine.begin, task))

    def opened(self, shared: Any, own: Any, state: Any) -> tuple[Any, Any]:
        return self._plan.task_of(shared, self.own.unpack(own)), self.state.unpack(state)


def function_stages(plan: Plan, functions: Any, parameters: list[Any]) -> Iterator[Stage]:
    """The user's derivatives and values. `functions` makes them from their parameters."""

    def derivatives(parameters: list[Array], query: Query, _: None) -> Any:
        return None, functions(parameters).derivatives(query)

    def values(parameters: list[Array], query: Query, _: None) -> Any:
        return None, functions(parameters).values(query)

    yield _stage(derivatives, plan, parameters, (plan.answer.jacobian_query,))
    yield _stage(values, plan, parameters, (plan.answer.query,))


def engine_stages(plan: Plan) -> Iterator[Stage]:
    """Those of `EngineStages`, in order."""
    engine, packed = plan.engine, _Packed(plan)

    def tell(shared: Any, own: Any, answer: Answer, state: Any) -> Any:
        task, state = packed.opened(shared, own, state)
        state = engine.tell(task, state, answer)
        news = News(
            engine.running(state),
            jnp.int32(1),
            keeps_aux(engine, state, answer.query),
            engine.entry(task, state) if plan.history else None,
            engine.report(task, state) if plan.reports else None,
        )
        return packed.state.pack(state), (engine.ask_values(task, state), news)

    def begin(shared: Any, own: Any, _: None) -> Any:
        task = plan.task_of(shared, own)
        state = engine.begin(task)
        return None, (
            packed.own.pack(own),
            packed.state.pack(state),
            engine.ask_values(task, state),
        )

    def ask_jacobian(
        shared: Any, own: Any, state: Any, query: Query, values: Values, _: None
    ) -> Any:
        return None, engine.ask_jacobian(*packed.opened(shared, own, state), query, values)

    def finish(shared: Any, own: Any, state: Any, _: None) -> Any:
        return None, engine.finish(*packed.opened(shared, own, state))

    shared, own, state = plan.parts(own=False), packed.own.shapes(), packed.state.shapes()
    yield _stage(tell, plan, shared, (own, plan.answer), state)
    yield _stage(begin, plan, shared, (plan.parts(own=True),))
    yield _stage(ask_jacobian, plan, shared, (own, state, *plan.answer[:2]))
    yield _stage(finish, plan, shared, (own, state))


def loop_stage(plan: Plan, functions: Any, parameters: list[Any], aux: Any) -> Stage:
    """The compiled loop, which takes over the lanes' states, and takes at most so many steps."""
    job, packed = compiled.job(plan.engine), _Packed(plan)

    def loop(shared: Any, own: Any, kept: Any) -> Any:
        (parameters, shared, most), (state, aux) = shared, kept
        task, state = packed.opened(shared, own, state)
        now, steps, _ = job.loop(
            compiled.Problem(functions(parameters), task),
            compiled.Progress(state, aux),
            None,
            lambda now, steps: job.running(now) & (steps < most),
        )
        return (packed.state.pack(now.state), now.aux), News(job.running(now), steps)

    shared = parameters, plan.parts(own=False), jax.ShapeDtypeStruct((), jnp.int32)
    return _stage(loop, plan, shared, (packed.own.shapes(),), (packed.state.shapes(), aux))


def _stage(one_lane: Any, plan: Plan, shared: Any, given: Any, kept: Any = None) -> Stage:
    one = jax.jit(lambda inputs: one_lane(inputs[0], *inputs[1], inputs[2]))
    traced = one.trace((shared, given, kept))
    kernel = xla.for_one_kernel(traced, unroll=True)
    # A kernel copies the arrays that it updates, so their loop over the lanes stays outside it.
    inside = kernel and (kept is None or plan.lanes == 1)
    run: Any = (
        kernel
        if inside
        else functools.partial(xla.as_one_kernel, kernel)
        if kernel
        else xla.for_cpu(traced)
    )

    def every_lane(shared: Any, busy: Array, given: Any, kept: Any) -> Any:
        if plan.lanes == 1:
            outputs = run((shared, *jax.tree.map(lambda rows: rows[0], (given, kept))))
            return jax.tree.map(lambda leaf: leaf[None], outputs)

        def visit(now: tuple[Array, Any]) -> tuple[Array, Any]:
            lane, outputs = _row(busy, now[0]), now[1]
            row = jax.tree.map(lambda rows: _row(rows, lane), (given, outputs[0]))
            put = functools.partial(
                lax.dynamic_update_index_in_dim, index=lane, axis=0, allow_negative_indices=False
            )
            return now[0] + 1, jax.tree.map(put, outputs, run((shared, *row)))

        start = jnp.int32(0), (kept, zeros(traced.out_info[1], plan.lanes))
        return lax.while_loop(lambda now: _row(busy, now[0]) >= 0, visit, start)[1]

    def program(*operands: Any) -> Any:
        return xla.as_one_kernel(every_lane, *operands) if inside else every_lane(*operands)

    program.__name__ = one_lane.__name__
    rows = jax.tree.map(
        lambda s: jax.ShapeDtypeStruct((plan.lanes, *s.shape), s.dtype), (given, kept)
    )
    return Stage(program, (shared, jax.ShapeDtypeStruct((plan.lanes + 1,), jnp.int32), *rows))


def _row(rows: Array, lane: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, lane, keepdims=False, allow_negative_indices=False)
