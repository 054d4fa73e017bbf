"""Solving from many starts: on every core, in bounded memory, or across a mesh of devices."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from lscg_jax._calls.engines import engine_for
from lscg_jax._calls.options import Options
from lscg_jax._calls.single import compile_fused
from lscg_jax._calls.task import make_problem, present, start_problem, with_call
from lscg_jax._problem import sizes
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.variables import Layout, as_arrays
from lscg_jax._runtime import batch, fused, host, xla
from lscg_jax._runtime.chunks import Chunked, on_host, progress_bar
from lscg_jax._runtime.fused import Problem
from lscg_jax._runtime.sharded import explicit_mesh, over_mesh
from lscg_jax.methods import Method
from lscg_jax.methods._factories import resolve
from lscg_jax.result import Result

_SAMPLE = 16


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    method: str | Method = "ls+",
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = None,
    maximize: Any = False,
    cone: Cone | None = None,
    scaling: str = "auto",
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
    kinks: bool = True,
    history: bool = False,
    hold_weights: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
    lanes: int | None = None,
) -> Result:
    """`minimize` from each of `starts`, whose leaves share a leading axis. So do the result's.

    Each start gets the answer and the status that it would get alone. Outside a trace much work is
    shared among the CPU's cores, and a large batch goes through in chunks.

    Args:
        mesh: shard the starts over all the devices of this mesh. With several processes, each
            passes the same starts and gets the whole result.
        progress: show a progress bar, when called outside a trace.
        lanes: advance up to this many starts together, as memory allows, and give a finished lane
            the next start. An accelerator does so in any case, with 4096; on a CPU it is slower.

    The other arguments are those of `minimize`.

    Example:
        >>> multistart(lambda x: (x**2, (x - 1) ** 2), [-3.0, 0.5, 4.0]).success.tolist()
        [True, True, True]
    """
    options = Options(
        resolve(method), scaling, max_iter, jac, has_aux, history, hold_weights, maximize, kinks
    )
    given = split_arguments(fun, args, bounds, cone, tol, constraints, jac)
    starts = as_arrays("starts", starts)
    count = batch_size(starts)
    mesh, lanes = checked_mesh(mesh), checked_lanes(lanes)
    layout, traced = Layout.of(starts, batch_axes=1), xla.inside_trace() or not count
    if history:
        sizes.check_history(options.history_rows, count, layout)
    if traced:
        mesh = (mesh or explicit_mesh(starts)) if count else None

    def solve(call: Call, data: Data) -> Result:
        if traced:
            return call.cached(_compile_traced, options, mesh, lanes)(starts, data)
        if mesh is None and lanes is None:
            return call.cached(_Eager, options)(starts, data, progress)
        return call.cached(_compile_chunked, options, mesh, lanes).on_device(starts, data, progress)

    return with_call(solve, given, options, layout, starts, mesh)


def fused_multistart(fun: Any, starts: np.ndarray, options: Options, bounds: Any) -> Result:
    """For a caller who knows that no other function would share the engine, nor call it again."""

    def solve(call: Call, data: Data) -> Result:
        return _compile_chunked(call, options, None, None, quick=True).on_device(starts, data)

    given = split_arguments(fun, (), bounds, None, None)
    return given.run(solve, options.form, Layout.of(starts, batch_axes=1))


class _Eager:
    """The host drives the starts, unless their work would pay for compiling the fused loop.

    The two may round differently. So that a call always gives the same answers, the choice depends
    on its own starts alone, and never on the work of earlier calls.
    """

    def __init__(self, call: Call, options: Options) -> None:
        def pose(data: Data, start: Any) -> Problem:
            functions, task = start_problem(call, options, data, start)
            x0: Any = jax.ShapeDtypeStruct(task.x0.shape, task.x0.dtype)
            return Problem(functions, dataclasses.replace(task, x0=x0))

        self._drive = host.driven(engine_for, pose, options.history_rows, many=True)
        self._fused = _compile_chunked(call, options, None, None)

    @on_host
    def __call__(self, starts: Any, data: Data, progress: bool) -> Result:
        count, budget = batch_size(starts), host.trials_left(0)
        if budget <= count or not host.can_drive(starts, data):
            return self._fused.on_device(starts, data, progress)
        starts = jax.tree.map(np.asarray, starts)
        driver = self._drive(data, jax.tree.map(lambda leaf: leaf[0], starts))
        program = driver.programs.blank.program
        x0 = program.layout.flatten(starts, 1, np)

        with progress_bar(count, progress) as advance:
            # A few starts tell what all would cost. Any one solve may use up half of the budget.
            few = _SAMPLE if count > 4 * _SAMPLE else count
            solved = host.solve_many(
                driver, dataclasses.replace(driver.task, x0=x0[:few]), budget / 2, advance
            )
            if few < count:
                cheap = solved.done.all() and host.work(np.resize(solved.trials, count)) < budget
                rest = host.solve_many(
                    driver,
                    dataclasses.replace(driver.task, x0=x0[few:]),
                    budget / 2 if cheap else 0,
                    advance,
                )
                solved = jax.tree.map(lambda *parts: np.concatenate(parts), solved, rest)
            result = present(program, solved.outputs.result, solved.aux, solved.history)
            if len(left := np.flatnonzero(~solved.done)):
                rows = jax.tree.map(lambda leaf: leaf[left], starts)
                found = self._fused.in_numpy(rows, data, count, advance)
                for into, leaf in zip(*map(jax.tree.leaves, (result, found)), strict=True):
                    into[left] = leaf
        return jax.device_put(result)


def _compile_traced(
    call: Call, options: Options, mesh: Mesh | None, lanes: int | None
) -> Callable[[Any, Data], Result]:
    def solve(starts: Any, data: Data) -> Result:
        one = compile_fused(call, start_problem, options, lanes)
        return jax.vmap(one, in_axes=(None, 0))(data, starts)

    return jax.jit(solve if mesh is None else functools.partial(over_mesh, solve, mesh))


def _compile_chunked(
    call: Call, options: Options, mesh: Mesh | None, lanes: int | None, quick: bool = False
) -> Chunked:
    def kernel(starts: Any, data: Data, span: Array | None) -> Result:
        if span is None:
            return _compile_traced(call, options, mesh, lanes)(starts, data)
        x0 = call.layout.flatten(starts, batch_axes=1)
        problem = make_problem(call, options, x0, data)
        job = fused.job(engine_for(problem.task), options.history_rows)
        (solution, aux), history = batch.run_rows(job, problem, [x0], span)
        return present(problem.functions.program, solution.result, aux, history)

    return Chunked(kernel, options.history_rows + 1, mesh, mesh is None and lanes is None, quick)


def checked_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` got a {type(mesh).__name__}; give a jax.sharding.Mesh or None.")
    return mesh


def checked_lanes(lanes: Any) -> int | None:
    if lanes is not None and not (isinstance(lanes, numbers.Integral) and int(lanes) > 0):
        raise ValueError(f"`lanes` got {lanes!r}; give a positive integer or None.")
    return None if lanes is None else int(lanes)


def batch_size(starts: Any) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(starts)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            f"`starts` has leaves of shapes {shapes}; give each leaf the same leading axis, with "
            "one entry for each start."
        )
    return shapes[0][0]
