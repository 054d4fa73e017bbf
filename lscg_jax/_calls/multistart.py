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

from lscg_jax._calls import engines
from lscg_jax._calls.minimize import in_compiled_loop, present_eagerly
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import start_problem, with_call
from lscg_jax._problem import sizes
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.variables import Layout, as_arrays
from lscg_jax._runtime import python_loop, scheduler, xla
from lscg_jax._runtime.chunks import Chunked
from lscg_jax._runtime.sharded import explicit_mesh, over_mesh
from lscg_jax._runtime.transfers import allows_transfers
from lscg_jax.methods import Method
from lscg_jax.methods._factories import resolve
from lscg_jax.result import Result

_MOST_LANES = 512  # of the Python loop. The slowest start in them decides how many steps it takes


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
            the next start. An accelerator does so in any case; on a CPU it is slower.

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
            return call.cached(_batch, options, mesh)(starts, None, data, lanes)
        # Each start takes at least one step.
        few = mesh is None and lanes is None and not python_loop.should_compile(count)
        if few and python_loop.is_possible(starts, data):
            return call.cached(_in_python_loop, options)(starts, data, progress)
        return call.cached(_in_chunks, options, mesh, lanes)(starts, data, progress)

    return with_call(solve, given, options, layout, starts, mesh)


def compiled_multistart(fun: Any, starts: np.ndarray, options: Options, bounds: Any) -> Result:
    """For a caller who knows that no other function would share the engine, nor call it again."""

    def solve(call: Call, data: Data) -> Result:
        return _in_chunks(call, options, None, None, quick=True)(starts, data)

    given = split_arguments(fun, (), bounds, None, None)
    return given.run(solve, options.form, Layout.of(starts, batch_axes=1))


def _in_python_loop(call: Call, options: Options) -> Callable[[Any, Data, bool], Result]:
    pose = functools.partial(start_problem, call, options)
    prepare = python_loop.prepared(pose, _MOST_LANES, options.history_rows)

    @allows_transfers
    def solve(starts: Any, data: Data, progress: bool) -> Result:
        starts = jax.tree.map(np.asarray, starts)
        loop = prepare(data, jax.tree.map(lambda leaf: leaf[0], starts))
        tasks = dataclasses.replace(loop.task, x0=call.layout.flatten(starts, 1, np))
        pieces = engines.solve_eagerly(loop, tasks)
        results = ((rows, (found.solution.result, *found[1:])) for rows, found in pieces)
        return present_eagerly(loop, *scheduler.joined(results, len(tasks.x0), progress))

    return solve


def _batch(call: Call, options: Options, mesh: Mesh | None) -> Callable[..., Result]:
    def batch(starts: Any, wanted: Array | None, data: Data, lanes: int | None) -> Result:
        one = in_compiled_loop(call, start_problem, options, lanes)

        def solve(rows: Any, data: Data) -> Result:
            return jax.vmap(lambda start, wanted: one(data, start, wanted=wanted))(*rows)

        return over_mesh(solve, mesh, (starts, wanted), data)

    return jax.jit(batch, static_argnums=3)


def _in_chunks(
    call: Call, options: Options, mesh: Mesh | None, lanes: int | None, quick: bool = False
) -> Chunked:
    return Chunked(_batch(call, options, mesh), options.history_rows + 1, mesh, lanes, quick)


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
