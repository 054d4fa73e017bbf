"""Repeating the step from Python, for one solve or for many at once."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from lscg_jax._runtime import scheduler, xla
from lscg_jax._runtime.arrays import zeros
from lscg_jax._runtime.ask_tell import Engine
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.python_loop.programs import Programs, Settings, Traced
from lscg_jax._runtime.python_loop.stages import has_rows
from lscg_jax._runtime.transfers import on_device

T = TypeVar("T")

# Compiling the whole loop takes about as long as this many steps spend on calls from Python.
_COMPILE_AFTER = 20_000
_USUAL_STEPS = 200  # of a solve with many variables
_LANES_PER_STEP = 16  # so many lanes cost as much to pack and unpack as the calls of one step
_LEAST_ROUND = 256  # solves, between which the cores wait for each other and the work is counted


def should_compile(steps: float) -> bool:
    """Whether a call that has taken so many steps should go on in the compiled loop. However much
    work follows, switching then loses at most a factor of two: this is the ski-rental rule.

    The compiled loop may round differently. So that a call always gives the same answer, the count
    must depend neither on earlier calls nor on the clock.
    """
    return steps >= _COMPILE_AFTER


def is_possible(*inputs: Any) -> bool:
    """Outside a trace, with JAX's checks off, and if all runs on the first CPU device."""
    settings = jax.config.values["jax_disable_jit"], jax.debug_nans.value, jax.debug_infs.value
    if xla.inside_trace() or any(settings) or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = jax.local_devices()[0]
    if first.platform != "cpu" or jax.default_device.value not in (None, "cpu", first):
        return False
    placed = {leaf.sharding for leaf in jax.tree.leaves(inputs) if getattr(leaf, "committed", 0)}
    return all(s.device_set == {first} and not hasattr(s, "mesh") for s in placed)


class Loop:
    """The solves of one call. In a task, the NumPy leaves have a row for each solve, and the JAX
    arrays are shared. All outputs are NumPy arrays with such rows.

    Attributes:
        task: the one that the problem was posed with.
        listener: it is called with the engine's report after each step of a single solve.
        deadline: past this `time.monotonic`, solves end as they stand, and no further one begins.
    """

    def __init__(self, traced: Traced, parameters: list[Any], task: Any) -> None:
        self.traced, self._parameters, self.task = traced, parameters, task
        self.listener: Callable[[Any], None] | None = None
        self.deadline = math.inf
        self._spent = 0.0  # steps of the rounds that are over

    def solve(
        self, solve: Callable[[Any, Any], T], tasks: Any, first: Programs
    ) -> Iterator[tuple[range, T]]:
        """`solve(run, task)` for pieces of the tasks, as in `scheduler.in_pieces`. It may call
        `run(engine, task, wanted)` for several engines, of which the `first` has these programs."""
        rows, size = range(len(tasks.x0)), max(first.plan.lanes, _LEAST_ROUND)
        counts: list[np.ndarray] = []
        abandoned = False

        def work(piece: range) -> scheduler.Timed[T]:
            own: list[np.ndarray] = []

            def run(engine: Engine, task: Any, wanted: np.ndarray | None) -> Any:
                if wanted is not None and not wanted.any():
                    return None
                *found, steps = self._run(engine, task, wanted, lambda: abandoned)
                own.append(steps)
                return found

            found = solve(run, _rows_of(tasks, slice(piece.start, piece.stop)))
            counts.extend(own)
            from_python = 0 if should_compile(self._spent) else sum(map(np.max, own))
            return found, int(np.sum(own)), from_python

        first.compiled()
        try:
            for round_ in (rows[start : start + size] for start in rows[::size]):
                yield from scheduler.in_pieces(round_, work, first.pace, self.deadline)
                steps, counts[:] = np.concatenate(counts), []
                self._spent += steps.max() + steps.sum() / _LANES_PER_STEP
                if time.monotonic() > self.deadline:
                    return
        finally:
            abandoned = True  # after Ctrl-C, the other threads stop too

    def _run(
        self, engine: Engine, task: Any, wanted: np.ndarray | None, stops: Callable[[], bool]
    ) -> tuple[Any, ...]:
        """The engine's outputs, the auxiliary output, the history, and each solve's steps."""
        programs, count = self.traced.programs(engine, task), len(task.x0)
        if count > programs.plan.lanes:  # this engine's state is larger than the first one's
            parts = [
                self._run(
                    engine, _rows_of(task, half), None if wanted is None else wanted[half], stops
                )
                for half in (slice(count // 2), slice(count // 2, None))
            ]
            return jax.tree.map(lambda *halves: np.concatenate(halves), *parts)

        index, begun = scheduler.padded(range(count), programs.plan.lanes)
        running = begun = begun if wanted is None else begun & wanted[index]
        lanes = programs.begin(_rows_of(task, index), begun)
        aux = zeros(self.traced.aux, len(index), xp=np)
        history, steps = programs.blank_history(count), np.zeros(len(index), int)
        may_compile = history is None and self.listener is None
        while running.any():
            expected = max(self._spent + steps.max(), _USUAL_STEPS)
            if may_compile and should_compile(expected * programs.call_cost):
                lanes, news, aux = programs.many_steps(self._parameters, lanes, running, aux)
            else:
                lanes, news, found = programs.step(self._parameters, lanes, running)
                for kept, new in zip(*map(jax.tree.leaves, (aux, found)), strict=True):
                    kept[news.keeps_aux] = np.asarray(new)[news.keeps_aux]
            if history is not None:
                rows, (places, entries) = np.flatnonzero(running), news.entry
                for column, entry in zip(history, entries, strict=True):
                    column[rows, places[rows]] = entry[rows]
            if self.listener is not None:
                self.listener(jax.tree.map(lambda leaf: leaf[0], news.report))
            running, steps = news.running, steps + news.steps
            if stops() or time.monotonic() > self.deadline:
                break
        found = programs.finish(lanes, begun), aux, history, steps
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

    def evaluate(self, programs: Programs, x: np.ndarray) -> np.ndarray:
        """The values at the rows of x, by the program that these solves use."""

        def work(piece: range) -> scheduler.Timed[np.ndarray]:
            rows = x[piece.start : piece.stop]
            return programs.evaluate(self._parameters, rows), len(piece), 0

        programs.compiled()
        return scheduler.joined(
            scheduler.in_pieces(range(len(x)), work, programs.value_pace), len(x)
        )


def _rows_of(task: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index] if has_rows(leaf) else leaf, task)


def prepared(
    pose: Callable[..., Problem], most_lanes: int, history: int = 0, reports: bool = False
) -> Callable[..., Loop]:
    """A function from the arguments of `pose` to a `Loop`. As with `jit`, new shapes trace anew."""

    # JAX keeps the structure of an output for good, so that holds only a place in this list.
    known: list[tuple[Traced, Any]] = []

    @jax.jit
    def prepare(data: Any, *start: Any) -> tuple[_Place, list[Any], list[Any]]:
        arguments = data, *start  # JAX's errors name them
        functions, task = pose(*arguments)
        # The functions' data are arguments of this call. As its outputs they would be copied.
        places = {id(leaf): _Place(k) for k, leaf in enumerate(jax.tree.leaves(arguments))}
        parameters = [places.get(id(leaf), leaf) for leaf in jax.tree.leaves(functions)]
        leaves, tree = jax.tree.flatten(task)
        known.append(entry := (Traced(functions, Settings(most_lanes, history, reports)), tree))
        return _Place(known.index(entry)), parameters, leaves

    def loop(*arguments: Any) -> Loop:
        place, parameters, task = prepare(*arguments)
        leaves = jax.tree.leaves(arguments)
        placed = {k: on_device(leaves[k]) for k in {p for p in parameters if isinstance(p, _Place)}}
        parameters = [placed[p] if isinstance(p, _Place) else p for p in parameters]
        return Loop(known[place][0], parameters, jax.tree.unflatten(known[place][1], task))

    return loop


@jax.tree_util.register_static
class _Place(int):
    """An index that passes through `jit` as it is."""
