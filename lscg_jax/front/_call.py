"""`pareto_front`: its arguments, its progress, and its result."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from lscg_jax._calls.multistart import checked_mesh
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._runtime.transfers import allows_transfers, near
from lscg_jax._runtime.xla import inside_trace
from lscg_jax.front import _arguments
from lscg_jax.front._archive import Wanted
from lscg_jax.front._arrays import take
from lscg_jax.front._best import Source
from lscg_jax.front._corrector import Corrector, Stopped
from lscg_jax.front._front import Front, with_source
from lscg_jax.front._resume import earlier_points, take_over
from lscg_jax.front._solves import Solves
from lscg_jax.front._starts import checked_box, given_starts, make_starts
from lscg_jax.front._tracing import Tracer
from lscg_jax.front._verdict import verdict
from lscg_jax.methods import Method

_SOLVES_EACH, _LEAST_SOLVES = 50, 3000  # the default budget, which a multimodal surface may need


@allows_transfers
def pareto_front(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    starts: Any = None,
    x0: Any = None,
    n_points: int = 100,
    method: str | Method | None = None,
    key: Any = None,
    args: tuple[Any, ...] = (),
    constraints: Any = None,
    maximize: Any = False,
    cone: Cone | None = None,
    spacing: str = "linear",
    worst: Any = None,
    accuracy: float = 1e-4,
    scout: bool = True,
    resume: Front | None = None,
    max_solves: int | None = None,
    max_seconds: float | None = None,
    tol: float | None = None,
    max_iter: int = 500,
    jac: Jac = "auto",
    has_aux: bool = False,
    kinks: bool = True,
    callback: Callable[[Front], Any] | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Front:
    """Up to `n_points` Pareto points, spread evenly from end to end of the front.

    This runs from Python, as the work depends on the data: under `jit`, `vmap` or `grad`, call
    `sweep_front`. Ctrl-C ends it, and returns the points found so far.

    Args:
        bounds: `(lower, upper)`. Without `starts` they must be finite, and they give x its shape.
        starts: points to begin from, with a leading axis. By default they are drawn from the box.
        x0: one point to begin from, without that axis, in place of `starts`.
        n_points: at most a million.
        method: the corrector, as in `minimize`. By default, and with constraints, kinks or `worst`,
            it is the cheaper of the steps of `minimize_toward` and Newton steps.
        key: a JAX random key or an integer. The same key gives the same front, up to round-off.
        spacing: "linear" spaces the points evenly with each objective scaled to its range on the
            front, and "log" does so with their logarithms.
        worst: the worst value of interest of each objective: a dict by name, or a sequence with
            None for no limit. For an objective to maximize, it is the least.
        accuracy: the share of the front's ranges below which a difference does not matter.
        scout: whether to search for other fronts.
        resume: an earlier front, to go on from or to add points to.
        max_solves: the budget of local solves; by default 50 for each point, and at least 3000.
        max_seconds: the budget of time. Compiling counts, but is not cut short.
        max_iter: the most iterations of one solve.
        callback: called with the front so far after each round of solves. Return True to stop.
        progress: show a progress bar of the solves, out of their budget.
        mesh: shard each round over all the devices of this mesh.

    The other arguments are those of `minimize`.

    Example:
        >>> front = pareto_front(lambda x: (x**2, (x - 1) ** 2), (-5.0, 5.0), n_points=3)
        >>> (abs(front.x).round(1) * 10).tolist()
        [0.0, 5.0, 10.0]
    """
    if inside_trace():
        raise TypeError(
            "`pareto_front` cannot run under jit, vmap or grad, as its size depends on the data. "
            "Call it outside, or call `sweep_front`."
        )
    _arguments.check_shared(n_points, spacing, worst, cone)
    n_points = int(n_points)
    budget = max(_SOLVES_EACH * n_points, _LEAST_SOLVES) if max_solves is None else max_solves
    _arguments.check_count("max_solves", budget)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` got {callback!r}; give a function of the front so far.")
    if not isinstance(accuracy, numbers.Real) or not 0 <= float(accuracy) < 1:
        raise ValueError(
            f"`accuracy` got {accuracy!r}; give a share that is at least 0 and below 1."
        )
    if not isinstance(scout, bool | np.bool_):
        raise TypeError(f"`scout` got {scout!r}; give True or False.")
    deadline = _deadline(max_seconds, checked_mesh(mesh))
    options = _arguments.options(method, worst, max_iter, jac, has_aux, maximize, kinks)
    options = dataclasses.replace(options, on_front=method is None)
    given = split_arguments(fun, args, bounds, _arguments.essential(cone), tol, constraints, jac)
    starts = given_starts(starts, x0)
    box, rng = (
        checked_box(bounds, starts),
        np.random.default_rng(np.asarray(_arguments.key_words(key))),
    )
    earlier = earlier_points(resume, starts, box)
    begin = make_starts(box, starts, earlier, rng)
    _arguments.check_memory_of(n_points, begin.layout)

    def recorded(call: Call, data: Data) -> Source:
        limits = _arguments.ordered_worst(worst, call, options, data)
        return Source(call, jax.tree.map(_snapshot, data), options, limits)

    def build(call: Call, data: Data) -> tuple[Solves, Source]:
        source = recorded(call, data)
        return Solves(options, mesh, call, source.data, n_points), source

    problem = given, options, begin.layout, starts, x0, worst
    solves, source = _arguments.with_front_call(build, *problem, mesh)
    if mesh is not None:  # `best` runs on one device
        source = _arguments.with_front_call(recorded, *problem, None)
    wanted = Wanted(spacing == "log", float(accuracy), source.limits)
    corrector = Corrector(solves, wanted, budget, deadline)
    archive, tracer = corrector.archive, Tracer(corrector, n_points, bool(scout), rng)

    def report() -> None:
        bar.set_postfix(points=min(len(archive), n_points), refresh=False)
        bar.update(corrector.work["n_solves"] - bar.n)
        under_way = "partial", "Tracing is under way."
        if (
            callback is not None
            and len(archive)
            and callback(with_source(_front(corrector, tracer, spacing, under_way), source))
        ):
            raise Stopped("partial", "The callback stopped it. Go on with `resume=`.")

    stop: Any = None
    bar = tqdm(total=budget, unit="solve", disable=not progress)
    with bar, near(source.data if mesh is None else ()):
        corrector.on_change = report
        try:
            if resume is not None and earlier is not None:
                take_over(corrector, resume, earlier)
            tracer.run(begin)
        except Stopped as stopped:
            stop = stopped.args
        except KeyboardInterrupt:
            if not len(archive):
                raise
            stop = "partial", "Tracing was interrupted. Go on with `resume=`."
        bar.total = bar.n = corrector.work["n_solves"]
    return with_source(_front(corrector, tracer, spacing, stop), source)


def _snapshot(leaf: Any) -> Any:
    """The user may change a NumPy array in place, while the front is still in use."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _front(
    corrector: Corrector, tracer: Tracer, spacing: str, stop: tuple[str, str] | None
) -> Front:
    archive, solves = corrector.archive, corrector.solves
    picked = tracer.pick()
    picked = picked[np.lexsort(archive.points.fun[picked].T[::-1])]
    points = take(archive.points._replace(warm=None), picked)
    status, message = verdict(corrector, tracer, picked, stop)
    attempt, named = None if len(archive) else corrector.attempt, solves.traits.constraint_names
    if attempt is not None:
        x = solves.layout.unflatten(attempt.x)
        attempt = dataclasses.replace(attempt, x=x, constraint_names=named)
    return Front(
        x=solves.layout.unflatten(points.x),
        fun=points.fun,
        status=status,
        converged=points.converged,
        weights=points.weights,
        aux=points.aux,
        violation=points.violation,
        names=solves.traits.names,
        maximize=solves.traits.maximize,
        message=message,
        spacing=spacing,
        dual=solves.order.dual,
        error=archive.errors(points),
        attempt=attempt,
        multipliers=points.multipliers,
        unique=points.unique & archive.show_rates(points)[:, None],
        constraint_names=named,
        statuses=points.status.astype(np.int32),
        accuracy=archive.wanted.accuracy,
        **corrector.work,  # type: ignore[arg-type]
    )


def _deadline(max_seconds: Any, mesh: Mesh | None) -> float:
    if max_seconds is None:
        return math.inf
    if not isinstance(max_seconds, numbers.Real) or not float(max_seconds) >= 0:
        raise ValueError(f"`max_seconds` got {max_seconds!r}; give a number of seconds, or None.")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("`max_seconds` would stop the processes apart; give `max_solves` instead.")
    return time.monotonic() + float(max_seconds)
