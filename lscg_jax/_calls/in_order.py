"""The best point in one objective, or in several by priority, within limits on the others."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lscg_jax._calls import derivatives, engines, lexicographic
from lscg_jax._calls.engines import Found
from lscg_jax._calls.lexicographic import Progress, Subproblem
from lscg_jax._calls.minimize import present_eagerly
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem, present, with_call
from lscg_jax._calls.verbose import Printer
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.outputs import Positional, by_name, maximized, positional
from lscg_jax._problem.variables import Layout, as_arrays
from lscg_jax._rates import index_of
from lscg_jax._runtime import python_loop
from lscg_jax._runtime.arrays import zeros
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.transfers import allows_transfers
from lscg_jax._runtime.xla import is_tracer, vary_like
from lscg_jax.methods._factories import TOWARD
from lscg_jax.result import Result


def minimize_in_order(
    fun: Callable[..., Any],
    x0: Any,
    order: Any,
    *,
    worst: Any = None,
    slack: Any = None,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = None,
    maximize: Any = False,
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
    kinks: bool = True,
    history: bool = False,
    verbose: bool = False,
) -> Result:
    """The best point in one objective, or in several by priority, locally from `x0`.

    Among equally good points it returns an efficient one. It works under `jit`, `vmap` and `grad`,
    also with respect to `worst` and `slack`. If the limits cannot be met, the status is
    `INFEASIBLE`, and the point is that which comes closest to them within the constraints.

    Args:
        order: the name of an objective, or a list of names with the most important first.
            Objectives without names are given by index.
        worst: the worst value to accept of some objectives: a dict by name or index, or a sequence
            with None for no limit. For an objective to maximize, it is the least.
        slack: in the same forms, what an objective may give up for those after it, in its units.
        max_iter: the most iterations for each objective.
        history: record the iterates of the last solve.

    The other arguments are those of `minimize`. The steps are those that it takes with constraints.

    Example:
        >>> result = minimize_in_order(lambda x: (x**2, (x - 2) ** 2), 5.0, 0, worst={1: 0.25})
        >>> round(float(result.x), 3), round(float(result.rates(0)[1]), 2)
        (1.5, -3.0)
    """
    flags = has_aux, history, False, maximize, kinks
    options = Options(TOWARD, "auto", max_iter, jac, *flags, verbose=verbose, limited=True)
    given, x0 = split_arguments(fun, args, bounds, None, tol, constraints, jac), as_arrays("x0", x0)

    def run(call: Call, data: Data) -> Result:
        wishes = Wishes.of(call, options, order, worst, slack)
        if python_loop.is_possible(data, x0):
            return call.cached(Eagerly, options)(data, x0, wishes)
        return call.cached(_in_compiled_loop, options)(data, x0, wishes)

    keys = [*_listed(order), *(k for d in (worst, slack) if isinstance(d, Mapping) for k in d)]
    by_position = positional("worst", by_name(worst)) + positional("slack", by_name(slack))
    by_position += (Positional("an index", None),) * any(not isinstance(k, str) for k in keys)
    return with_call(run, given, options, Layout.of(x0), (x0, worst, slack), None, by_position)


class Wishes(NamedTuple):
    order: Any  # the objectives' indices
    limits: Any  # on the ordered values
    slacks: Any

    @classmethod
    def of(cls, call: Call, options: Options, order: Any, worst: Any, slack: Any) -> "Wishes":
        indices = [index_of(name, call.names, call.m, "order") for name in _listed(order)]
        if not indices or len(set(indices)) < len(indices):
            raise ValueError(f"`order` got {order!r}; give one or more objectives, each once.")
        slacks = _for_each("slack", slack, call)
        for k, value in enumerate(slacks):
            if value is not None and not is_tracer(value) and not 0 <= value < np.inf:
                raise ValueError(f"`slack` got {slack!r}; give finite numbers of at least zero.")
            if value is not None and k not in indices and (is_tracer(value) or value > 0):
                raise ValueError(f"`slack` got {slack!r}, but only those in `order` have one.")
        slacks = _vector([0.0 if value is None else value for value in slacks], call)
        return cls(np.array(indices, np.int32), ordered_worst(worst, call, options), slacks)


def ordered_worst(worst: Any, call: Call, options: Options) -> Any:
    """A limit on each objective, with those to maximize negated."""
    pairs = zip(
        maximized(options.maximize, call.names, call.m),
        _for_each("worst", worst, call),
        strict=True,
    )
    limits = [np.inf if value is None else (-1.0 if up else 1.0) * value for up, value in pairs]
    if not all(is_tracer(limit) or limit > -np.inf for limit in limits):
        raise ValueError(f"`worst` got {worst!r}; give numbers that some value can meet.")
    return _vector(limits, call)


def _listed(order: Any) -> list[Any]:
    return list(order) if isinstance(order, list | tuple | range | np.ndarray) else [order]


def _for_each(argument: str, given: Any, call: Call) -> list[Any]:
    """A number or None for each objective."""
    listed = by_name({} if given is None else given)
    if isinstance(listed, Mapping):
        found = {index_of(key, call.names, call.m, argument): listed[key] for key in listed}
        listed = [found.get(k) for k in range(call.m)]
    try:
        values = [v if v is None or is_tracer(v) else float(np.asarray(v) + 0) for v in listed]
        if len(values) == call.m and not any(map(np.ndim, values)):
            return values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`{argument}` got {given!r}; give a dict by name, or {call.m} numbers with None for no "
        "limit."
    )


def _vector(numbers: list[Any], call: Call) -> Any:
    if any(map(is_tracer, numbers)):
        return jnp.stack([jnp.asarray(number, call.layout.dtype) for number in numbers])
    return np.array(numbers, float)


def solve_compiled(
    problem: Problem, subproblem: Subproblem, wanted: Any, options: Options
) -> Found:
    problem = problem._replace(task=subproblem.task(problem.task, jnp))
    records = options.history_rows, Printer() if options.verbose else None
    found = engines.solve_compiled(derivatives.constant(problem), None, wanted, *records)
    return derivatives.attach(problem, found, "under limits")


def _in_compiled_loop(call: Call, options: Options) -> Callable[..., Result]:
    @jax.jit
    def minimize_in_order(data: Data, x0: Any, wishes: Wishes) -> Result:
        x0 = vary_like(call.layout.flatten(x0), (data, wishes))
        problem = make_problem(call, options, x0, data)
        limits, slacks = (jnp.asarray(part, x0.dtype) for part in wishes[1:])
        # A traced argument that would have been refused ends the solve as NON_FINITE.
        limits = jnp.where((limits > -jnp.inf) & (slacks >= 0), limits, jnp.nan)
        signs = problem.task.objective.shape.signs

        @jax.jit
        def solve(subproblem: Subproblem, wanted: Array, _: Array) -> Found:
            fixed = derivatives.constant(subproblem)._replace(limits=subproblem.limits)
            return solve_compiled(problem, fixed, wanted, options)

        def advance(now: Progress, stage: lexicographic.Stage) -> tuple[Progress, None]:
            return vary_like(lexicographic.advance(solve, signs, now, stage, jnp), x0), None

        yes, like = vary_like((jnp.array(True), Subproblem(x0, limits, limits, limits)), x0)
        first = Progress.begin(zeros(solve.eval_shape(like, yes, yes)), x0, limits, jnp)
        stages = lexicographic.stages(wishes.order, slacks, jnp)
        solution, aux, history = lax.scan(advance, vary_like(first, x0), stages)[0].found
        result, aux = derivatives.of_success((solution.result, aux), (problem, wishes))
        result = dataclasses.replace(result, worst=signs.astype(x0.dtype) * limits)
        return present(problem.functions.program, result, aux, history)

    return minimize_in_order


class Eagerly:
    """The same solves in the Python loop."""

    def __init__(self, call: Call, options: Options) -> None:
        self._layout, self._verbose = call.layout, options.verbose
        x: Any = np.zeros(call.layout.size, call.layout.dtype)
        pose = functools.partial(make_problem, call, options, x)
        self.prepare = python_loop.prepared(pose, 1, options.history_rows, bool(options.verbose))

    @allows_transfers
    def __call__(self, data: Data, x0: Any, wishes: Wishes) -> Result:
        loop = self.prepare(data)

        def solve(subproblem: Subproblem, _: Any) -> Found:
            loop.listener = Printer() if self._verbose else None
            rows = jax.tree.map(lambda leaf: leaf[None], subproblem)
            ((_, found),) = engines.solve_eagerly(loop, rows.task(loop.task, np))
            return jax.tree.map(lambda leaf: leaf[0, ...], found)

        x = self._layout.flatten(x0, xp=np)
        return present_eagerly(loop, *in_numpy(solve, x, wishes, loop.task.objective.shape.signs))


def in_numpy(
    solve: Callable[[Subproblem, Any], Found], x: np.ndarray, wishes: Wishes, signs: np.ndarray
) -> tuple[Result, Any, Any]:
    """The result, the auxiliary output and the history, by `solve(subproblem, tied)`."""
    with np.errstate(all="ignore"):
        limits, slacks = (np.asarray(part, x.dtype) for part in wishes[1:])
        stages = [
            *map(
                lexicographic.Stage._make,
                zip(*lexicographic.stages(wishes.order, slacks, np), strict=True),
            )
        ]
        own = (np.arange(len(signs)) == wishes.order[0]).astype(x.dtype)
        first = solve(Subproblem(x, own, 0 * own, limits), False)

        def if_wanted(subproblem: Subproblem, wanted: Any, tied: Any) -> Found:
            return solve(subproblem, tied) if wanted and stage is not stages[0] else first

        now = Progress.begin(jax.tree.map(np.zeros_like, first), x, limits, np)
        for stage in stages:
            now = lexicographic.advance(if_wanted, signs, now, stage, np)
    solution, aux, history = now.found
    return dataclasses.replace(solution.result, worst=signs.astype(x.dtype) * limits), aux, history
