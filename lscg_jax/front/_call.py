"""`pareto_front`: its arguments, its progress, and its result."""

import contextlib
import dataclasses
import functools
import math
import numbers
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from lscg_jax._calls.multistart import checked_mesh
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import with_call
from lscg_jax._problem.arguments import split_arguments
from lscg_jax._problem.bounds import checked_bounds
from lscg_jax._problem.call import Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.outputs import positional
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.chunks import on_host
from lscg_jax._runtime.memory import check_memory
from lscg_jax._runtime.xla import inside_trace
from lscg_jax.front._archive import Archive, Stopped, Wanted
from lscg_jax.front._front import Front
from lscg_jax.front._normalization import SPACINGS
from lscg_jax.front._points import take
from lscg_jax.front._resume import earlier_points, take_over
from lscg_jax.front._solves import Solves
from lscg_jax.front._starts import given_starts, make_starts
from lscg_jax.front._tracing import Tracer
from lscg_jax.front._verdict import verdict
from lscg_jax.methods._factories import TOWARD

_MAX_POINTS = 1_000_000
_SOLVES_EACH, _LEAST_SOLVES = 50, 3000  # the default budget, which a rugged surface may need
_MAX_OBJECTIVES = 255  # the most that moocore can compare


@on_host
def pareto_front(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    starts: Any = None,
    x0: Any = None,
    n_points: int = 100,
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

    This runs on the host, as the work depends on the data: it cannot be called under `jit` or
    `vmap`. Ctrl-C ends it, and returns the points found so far.

    Args:
        bounds: `(lower, upper)`. Without `starts` they must be finite, and they give x its shape.
        starts: points to begin from, with a leading axis. By default they are drawn from the box.
        x0: one point to begin from, without that axis, in place of `starts`.
        n_points: at most a million.
        key: a JAX random key or an integer. The same key gives the same front, up to rounding.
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
            "Call it outside, or vmap `minimize_toward` over references."
        )
    _check_count("n_points", n_points)
    if (n_points := int(n_points)) > _MAX_POINTS:
        raise ValueError(f"`n_points` got {n_points:,}; the limit is {_MAX_POINTS:,}.")
    budget = max(_SOLVES_EACH * n_points, _LEAST_SOLVES) if max_solves is None else max_solves
    _check_count("max_solves", budget)
    if not isinstance(spacing, str) or spacing not in SPACINGS:
        raise ValueError(f"`spacing` got {spacing!r}; give one of {list(SPACINGS)}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` got {callback!r}; give a function of the front so far.")
    if not isinstance(accuracy, numbers.Real) or not 0 <= float(accuracy) < 1:
        raise ValueError(
            f"`accuracy` got {accuracy!r}; give a share that is at least 0 and below 1."
        )
    if not isinstance(scout, bool | np.bool_):
        raise TypeError(f"`scout` got {scout!r}; give True or False.")
    if worst is not None and cone is not None:
        raise ValueError("`worst` does not go with `cone`; limit the objectives by `constraints`.")
    deadline = _deadline(max_seconds, checked_mesh(mesh))
    options = Options(
        TOWARD,
        "auto",
        max_iter,
        jac,
        has_aux,
        maximize=maximize,
        kinks=kinks,
        max_objectives=_MAX_OBJECTIVES,
        on_front=True,
    )
    given = split_arguments(fun, args, bounds, cone, tol, constraints, jac)
    starts = given_starts(starts, x0)
    box = checked_bounds(bounds, None if starts is None else Layout.of(starts, batch_axes=1).size)
    rng, earlier = _generator(key), earlier_points(resume, starts, box)
    begin = make_starts(box, starts, earlier, rng)
    build = functools.partial(Solves, options, mesh)
    size = n_points * begin.layout.size * begin.layout.dtype.itemsize
    check_memory(size, f"A front of {n_points:,} such points", "Lower `n_points`.")
    try:
        solves = with_call(
            build, given, options, begin.layout, (), mesh, positional("worst", worst)
        )
    except (TypeError, ValueError, IndexError) as error:
        if x0 is not None or starts is None or any(begin.layout.shapes):
            raise
        raise ValueError(
            f"`starts` has a leading axis, so it reads as {len(begin.x)} starts whose variables "
            f"are scalars. Give a single start as `x0=`. As it is, tracing failed: {error}"
        ) from error
    limits = _ordered_worst(worst, solves)
    archive = Archive(solves, Wanted(spacing == "log", float(accuracy), limits, budget, deadline))
    tracer = Tracer(archive, n_points, bool(scout), rng)

    def report() -> None:
        bar.set_postfix(points=min(len(archive), n_points), refresh=False)
        bar.update(archive.work["n_solves"] - bar.n)
        under_way = "partial", "Tracing is under way."
        if callback is not None and len(archive) and callback(_front(tracer, spacing, under_way)):
            raise Stopped("partial", "The callback stopped it. Go on with `resume=`.")

    stop: Any = None
    with tqdm(total=budget, unit="solve", disable=not progress) as bar:
        archive.on_change = report
        try:
            if resume is not None and earlier is not None:
                take_over(archive, resume, earlier)
            tracer.run(begin)
        except Stopped as stopped:
            stop = stopped.args
        except KeyboardInterrupt:
            if not len(archive):
                raise
            stop = "partial", "Tracing was interrupted. Go on with `resume=`."
        bar.total = bar.n = archive.work["n_solves"]
    return _front(tracer, spacing, stop)


def _front(tracer: Tracer, spacing: str, stop: tuple[str, str] | None) -> Front:
    archive, solves = tracer.archive, tracer.archive.solves
    picked = tracer.pick()
    picked = picked[np.lexsort(archive.points.fun[picked].T[::-1])]
    points = take(archive.points._replace(warm=None), picked)
    status, message = verdict(tracer, picked, stop)
    attempt = None if len(archive) else archive.attempt
    return Front(
        x=solves.layout.unflatten(points.x),
        fun=points.fun,
        status=status,
        converged=points.converged,
        weights=points.weights,
        aux=points.aux,
        violation=points.violation,
        names=solves.blank.result.names,
        maximize=solves.blank.result.maximize,
        message=message,
        spacing=spacing,
        dual=solves.dual,
        error=archive.errors(points),
        attempt=attempt and dataclasses.replace(attempt, x=solves.layout.unflatten(attempt.x)),
        **archive.work,  # type: ignore[arg-type]
    )


def _ordered_worst(worst: Any, solves: Solves) -> np.ndarray:
    names, k = solves.blank.result.names or (), len(solves.dual)
    if worst is None:
        return np.full(k, np.inf)
    if isinstance(worst, Mapping):
        if unknown := [name for name in worst if name not in names]:
            known = f"are {list(names)}" if names else "have no names, so give a sequence"
            raise ValueError(f"`worst` got the name {unknown[0]!r}, but the objectives {known}.")
        worst = [worst.get(name) for name in names]
    signs = np.diagonal(solves.dual)
    with contextlib.suppress(TypeError, ValueError):
        pairs = zip(signs, worst, strict=True)
        limits = np.array(
            [np.inf if value is None else sign * float(value) for sign, value in pairs]
        )
        if np.all(limits > -np.inf) and not isinstance(worst, str):
            return limits
    raise ValueError(
        f"`worst` got {worst!r}; give a dict by name, or {k} numbers with None for no limit."
    )


def _deadline(max_seconds: Any, mesh: Mesh | None) -> float:
    if max_seconds is None:
        return math.inf
    if not isinstance(max_seconds, numbers.Real) or not float(max_seconds) >= 0:
        raise ValueError(f"`max_seconds` got {max_seconds!r}; give a number of seconds, or None.")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("`max_seconds` would stop the processes apart; give `max_solves` instead.")
    return time.monotonic() + float(max_seconds)


def _check_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` got {value!r}; give a positive integer.")


def _generator(key: Any) -> np.random.Generator:
    if key is None or isinstance(key, numbers.Integral):
        return np.random.default_rng([0, int(key or 0) % 2**64])  # the words of jax.random.key(key)
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).reshape(-1))
    except TypeError as error:
        raise TypeError(f"`key` got {key!r}; give an integer or a JAX random key.") from error
