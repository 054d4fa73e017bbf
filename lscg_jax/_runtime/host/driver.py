"""An engine's programs and those of the user's functions, and one trial between them."""

import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lscg_jax._runtime import xla
from lscg_jax._runtime.chunks import on_device
from lscg_jax._runtime.fused import Choice, Problem
from lscg_jax._runtime.host import stages, store
from lscg_jax._runtime.host.slices import compile_slice
from lscg_jax._runtime.host.stages import EngineStages, Lanes, News, Plan
from lscg_jax._runtime.seam import Functions, Query, Relay

# Compiling a fused loop takes as long as about this many trials spend on passing messages. To fuse
# after so many loses at most a factor of two, however much work follows.
_FUSE_AFTER = 20_000
_MESSAGE_SECONDS = 2e-4  # what a call costs, apart from its work
_SLICE_TRIALS = 2000  # at most, as work that hides behind that cost cannot be timed
_SLICE_SECONDS = 0.1  # nothing stops a slice, so Ctrl-C waits for one
_SLICE_CALLS = 20  # but it lasts so many times what its call costs


def trials_left(spent: float) -> float:
    """How many more the host should drive."""
    return max(_FUSE_AFTER - spent, 0)


def can_drive(*inputs: Any) -> bool:
    """Outside a trace, with JAX's checks off, and if all runs on the first CPU device."""
    settings = jax.config.values["jax_disable_jit"], jax.debug_nans.value, jax.debug_infs.value
    if xla.inside_trace() or any(settings) or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = jax.local_devices()[0]
    if first.platform != "cpu" or jax.default_device.value not in (None, "cpu", first):
        return False
    placed = {leaf.sharding for leaf in jax.tree.leaves(inputs) if getattr(leaf, "committed", 0)}
    return all(s.device_set == {first} and not hasattr(s, "mesh") for s in placed)


class Pace:
    """The seconds of a piece of work. They only decide how the work is cut."""

    seconds = math.inf

    def record(self, began: float, pieces: int) -> None:
        latest = max(time.perf_counter() - began - _MESSAGE_SECONDS, 1e-6) / pieces
        self.seconds = min(latest, 4 * self.seconds)  # one pause says little


class Programs:
    """What is compiled for one traced problem. It is made while that is traced."""

    def __init__(
        self, plan: Plan, functions: Functions, history: int, relay: Relay | None = None
    ) -> None:
        leaves, self._tree = jax.tree.flatten(functions)
        self.plan, self.history, self._parameters = plan, history, [*map(_shape, leaves)]
        self.blank = self.functions(self._parameters)  # for its static fields
        self.relay = relay  # whose first engine this is
        self._second: Programs | None = None
        self.pace, self.value_pace = Pace(), Pace()  # of a lane's trial, and of its values
        self._lock = threading.RLock()
        self._compiled: tuple[EngineStages, Any, Any] | None = None
        self._slice: Any = None

    def functions(self, parameters: list[Any]) -> Any:
        return jax.tree.unflatten(self._tree, parameters)

    def compiled(self) -> tuple[EngineStages, Any, Any]:
        """The engine's programs, which are loaded while the Jacobian and the values compile."""
        with self._lock:
            if self._compiled is None:
                engine = store.engine_on_its_way(self.plan)
                own = stages.function_stages(self.plan, self.functions, self._parameters)
                jacobian, values = (stage.compiling(self.plan) for stage in own)
                self._compiled = engine(), jacobian.result(), values.result()
        return self._compiled

    def second(self, task: Any) -> "Programs":
        """Those of the relay's second engine."""
        assert self.relay is not None
        with self._lock:
            if self._second is None:
                like = self.plan.lanes is not None, self.plan.history, self.plan.reports
                plan = Plan.of(self.relay.second, task, self.blank, *like)
                self._second = Programs(plan, self.blank, self.history)
        return self._second

    def slice(self) -> Any:
        """The host's loop as one program."""
        with self._lock:
            if self._slice is None:
                plan, shared = self.plan, self.plan.parts(own=False)
                self._slice = compile_slice(
                    plan, self.functions, self.blank.aux, self._parameters, shared
                )
        return self._slice

    @functools.cached_property
    def outputs(self) -> Any:
        """The shapes of one solve's."""
        return self._row_of(self.compiled()[0].finish.out_info[1])

    @functools.cached_property
    def idle_lanes(self) -> Lanes:
        shapes = self.compiled()[0].begin.out_info[0]
        return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)

    def blank_history(self, *leading: int) -> Any:
        if not self.history:
            return None
        row = self._row_of(self.compiled()[0].tell.out_info[1][1].entry[1])
        shape = *leading, self.history
        return jax.tree.map(lambda s: np.full((*shape, *s.shape), np.nan, s.dtype), row)

    def _row_of(self, shapes: Any) -> Any:
        lanes = self.plan.lanes is not None
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape[lanes:], s.dtype), shapes)


class Driver(NamedTuple):
    """Programs, and the arrays of one call."""

    programs: Programs
    parameters: list[Array]  # those of the functions
    shared: list[Array]  # the part of the task that all lanes share

    @property
    def task(self) -> Any:
        """With shapes in place of the leaves that differ between lanes."""
        return self.programs.plan.task_of(self.shared, self.programs.plan.parts(own=True))

    def second(self, outputs: Any) -> "Driver":
        """The driver that goes on from these outputs, which are shapes if there are lanes."""
        assert self.programs.relay is not None
        task = self.programs.relay.second_task(self.task, outputs)
        programs = self.programs.second(task)
        return Driver(programs, self.parameters, programs.plan.parts(False, jax.tree.leaves(task)))

    def evaluate(self, query: Query) -> Any:
        return self.programs.compiled()[2](self.parameters, query, (query,), None)[1]

    def advance(self, lanes: Lanes, busy: int, spent: float) -> tuple[Lanes, News, Any]:
        """One trial of the `busy` lanes that are running, or a slice of many once the trials that
        this call has `spent` have paid for that.

        A slice may round differently. So that a call always gives the same answer, `spent` must
        depend neither on earlier calls nor on the clock.
        """
        programs = self.programs
        pays = not trials_left(spent * programs.plan.call_cost)
        fused = pays and not (programs.history or programs.plan.reports) and programs.slice()
        began, steps = time.perf_counter(), 1
        if fused:
            seconds = max(_SLICE_SECONDS, _SLICE_CALLS * _MESSAGE_SECONDS * programs.plan.call_cost)
            most = np.clip(seconds / (busy * programs.pace.seconds), 1, _SLICE_TRIALS)
            lanes, news, aux, steps = fused(self.parameters, self.shared, np.int32(most), lanes)
        else:
            own = self.parameters, self.shared, lanes
            lanes, news, aux = stages.trial(*programs.compiled(), *own)
        running = np.array(news.running)
        programs.pace.record(began, busy * int(steps))
        return lanes, news._replace(running=running), aux  # type: ignore[arg-type]


def driven(
    choose: Choice,
    pose: Callable[..., Problem],
    history: int = 0,
    many: bool = False,
    reports: bool = False,
) -> Callable[..., Driver]:
    """A function from the arguments of `pose` to a driver. As with `jit`, new shapes trace anew.

    For `many` solves, the leaves of the task that differ between them are `jax.ShapeDtypeStruct`s.
    """

    # JAX keeps the structure of an output for good, so that holds only a place in this list.
    traced: list[Programs] = []

    @jax.jit
    def prepare(data: Any, *start: Any) -> tuple[_Place, Any, list[Array]]:
        arguments = data, *start  # JAX's errors name them
        functions, task = pose(*arguments)
        engine: Any = choose(task)
        relay = engine if isinstance(engine, Relay) else None
        if relay is not None:
            engine, task = relay.first, relay.first_task(task)
        plan = Plan.of(engine, task, functions, many, history > 0, reports)
        # The functions' data are arguments of this call. As its outputs they would be copied.
        places = {id(leaf): _Place(k) for k, leaf in enumerate(jax.tree.leaves(arguments))}
        parameters = [places.get(id(leaf), leaf) for leaf in jax.tree.leaves(functions)]
        traced.append(programs := Programs(plan, functions, history, relay))
        return _Place(traced.index(programs)), parameters, plan.parts(False, jax.tree.leaves(task))

    def driver(*arguments: Any) -> Driver:
        place, parameters, shared = prepare(*arguments)
        leaves = jax.tree.leaves(arguments)
        placed = functools.cache(lambda k: on_device(leaves[k]))
        parameters = [placed(p) if isinstance(p, _Place) else p for p in parameters]
        return Driver(traced[place], parameters, shared)

    return driver


@jax.tree_util.register_static
class _Place(int):
    """An index that passes through `jit` as it is."""


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
