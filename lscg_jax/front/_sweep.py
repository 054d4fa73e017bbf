"""`sweep_front`: a whole front as a pure function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from lscg_jax._calls.derivatives import constant
from lscg_jax._calls.multistart import checked_lanes, checked_mesh
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem, present
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.sharded import over_mesh
from lscg_jax._runtime.xla import vary_like
from lscg_jax.front import _arguments, _starts
from lscg_jax.front._arrays import as_in_numpy
from lscg_jax.front._batches import Batches
from lscg_jax.front._rounds import Sweep
from lscg_jax.front._sensitivity import differentiable
from lscg_jax.methods import Method
from lscg_jax.result import Result


def sweep_front(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    n_points: int = 32,
    method: str | Method = "ls+",
    key: Any = 0,
    x0: Any = None,
    starts: Any = None,
    rounds: int = 5,
    args: tuple[Any, ...] = (),
    constraints: Any = None,
    maximize: Any = False,
    cone: Cone | None = None,
    spacing: str = "linear",
    worst: Any = None,
    tol: float | None = None,
    max_iter: int = 500,
    jac: Jac = "auto",
    has_aux: bool = False,
    kinks: bool = True,
    mesh: Mesh | None = None,
    lanes: int | None = None,
) -> Result:
    """A front of exactly `n_points` rows, which works under `jit`, `vmap`, `scan` and `grad`.

    The successful rows are Pareto critical, dominate no other, and are spread evenly from end to
    end, in order of the first objective. Any other row has a status that says why. The counts of
    work add up to that of the whole call.

    Args:
        method: the corrector, as in `minimize`. With constraints, kinks or `worst`, the steps are
            those of `minimize_toward` instead.
        x0: one point to begin from, in place of starts that are drawn from the box.
        starts: several, with a leading axis. An earlier front's `x` is a warm start.
        rounds: how often all points are predicted and then solved. A point that is in its place
            costs nothing. One round follows a front that has moved a little.
        lanes: as in `multistart`.

    The other arguments are those of `pareto_front`.

    Example:
        >>> def front(a):
        ...     return sweep_front(lambda x: (x**2, (x - a) ** 2), (-5.0, 5.0), n_points=3)
        >>> jax.eval_shape(jax.vmap(front), jnp.array([1.0, 2.0])).fun.shape
        (2, 3, 2)
    """
    _arguments.check_shared(n_points, spacing, worst, cone)
    _arguments.check_count("rounds", rounds)
    options = _arguments.options(method, worst, max_iter, jac, has_aux, maximize, kinks)
    given = split_arguments(fun, args, bounds, _arguments.essential(cone), tol, constraints, jac)
    starts = _starts.given_starts(starts, x0)
    box = _starts.checked_box(bounds, starts)
    layout = _starts.layout_of(box, starts)
    if starts is None:
        _starts.check_finite(box)
    _arguments.check_memory_of(n_points, layout)
    key = _arguments.key_words(key)
    plan = _Plan(
        int(n_points), int(rounds), spacing == "log", checked_mesh(mesh), checked_lanes(lanes)
    )

    def run(call: Call, data: Data) -> Result:
        limits = _arguments.ordered_worst(worst, call, options, data)
        return call.cached(_compile, options, plan)(data, starts, key, limits)

    return _arguments.with_front_call(run, given, options, layout, starts, x0, worst, plan.mesh)


class _Plan(NamedTuple):
    n_points: int
    rounds: int
    log: bool
    mesh: Mesh | None
    lanes: int | None


def _compile(call: Call, options: Options, plan: _Plan) -> Callable[..., Result]:
    def sweep(data: Data, starts: Any, key: Array, worst: Any, device: Any = None) -> Result:
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        x = vary_like(_flat_starts(call, data, starts, key, plan.n_points), (data, device))
        problem = make_problem(call, options, x[0], data)
        axes = None if plan.mesh is None else plan.mesh.axis_names
        batches = Batches(constant(problem), plan.lanes, axes)
        limits = jnp.asarray(worst, x.dtype)

        with as_in_numpy():
            first = batches.starts(lax.stop_gradient(x), plan.n_points)
            parts = plan.rounds, plan.log, batches.scalarized, lax.stop_gradient(limits), key
            points, scale = Sweep(batches.evaluate, batches.solve, *parts).run(
                first, starts is not None
            )
        result, aux = differentiable(problem, limits, points, scale)
        return present(problem.functions.program, result, aux, None)

    if plan.mesh is None:
        return jax.jit(sweep)
    return jax.jit(functools.partial(_on_mesh, sweep, plan.mesh))


def _on_mesh(sweep: Callable[..., Result], mesh: Mesh, *shared: Any) -> Result:
    """Every device predicts all points, and solves its share of them."""

    def on_device(device: Array, shared: Any) -> Result:
        return jax.tree.map(lambda leaf: leaf[None], vary_like(sweep(*shared, device), device))

    copies = over_mesh(on_device, mesh, jnp.zeros(mesh.size), shared, gather=True)
    return jax.tree.map(lambda leaf: leaf[0], copies)


def _flat_starts(call: Call, data: Data, starts: Any, key: Array, most: int) -> Array:
    if starts is not None:
        x = call.layout.flatten(starts, batch_axes=1)
        return x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).round().astype(int)]
    assert data.bounds is not None
    lower, upper = Box.of(data.bounds, call.layout)
    shares = jax.random.uniform(key, (min(most, _starts.DRAWN), lower.size), lower.dtype)
    return lower[None] + (upper - lower)[None] * shares
