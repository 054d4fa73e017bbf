"""`Front.best`: `minimize_in_order` on a front's own problem, from its nearest points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._calls import engines, in_order
from lscg_jax._calls.engines import Found
from lscg_jax._calls.lexicographic import Subproblem
from lscg_jax._calls.minimize import present_eagerly
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem, present
from lscg_jax._problem.arguments import Data
from lscg_jax._problem.call import Call
from lscg_jax._runtime import python_loop, scheduler
from lscg_jax._runtime.transfers import allows_transfers, near
from lscg_jax._runtime.xla import inside_trace
from lscg_jax.front._arrays import join, take
from lscg_jax.result import Result

# A start minimizes its normalized objective plus one of these times its excess over the limits. The
# first picks the best point within them. The others pick points ever further beyond, which may lie
# on another piece of the front that reaches back inside.
_PENALTIES = 1e9, 10, 2


class Source(NamedTuple):
    """The problem of a front, as it was when the front was traced."""

    call: Call
    data: Data
    options: Options
    limits: np.ndarray  # from `worst`, on the ordered values


@allows_transfers
def best(source: Source | None, front: Any, order: Any, worst: Any, slack: Any) -> Result:
    if source is None:
        raise ValueError(
            "This front has no function, as it was loaded, unpickled or copied. Get one that has "
            "with `pareto_front(fun, ..., resume=front)`."
        )
    if inside_trace():
        raise TypeError("`best` cannot run under jit, vmap or grad; call `minimize_in_order`.")
    if source.data.cone is not None:
        raise ValueError("`best` does not go with `cone`; call `minimize_in_order` from a point.")
    if not len(front):
        raise ValueError("The front has no point to begin from; call `minimize_in_order`.")
    with near(source.data):
        return _best(source, front, order, worst, slack)


def _best(source: Source, front: Any, order: Any, worst: Any, slack: Any) -> Result:
    call, data = source[:2]
    options = dataclasses.replace(source.options, limited=True, on_front=False)
    wishes = in_order.Wishes.of(call, options, order, worst, slack)
    wishes = wishes._replace(limits=np.where(wishes.limits < np.inf, wishes.limits, source.limits))
    solve_rows, shown = _solver(call, options, data)
    x, signs = call.layout.flatten(front.x, 1, np), np.where(front.maximize, -1, 1)

    def solve(subproblem: Subproblem, tied: Any) -> Found:
        starts = subproblem.x[None]
        if not tied:
            starts = np.unique([subproblem.x, *x[_nearest(signs * front.fun, subproblem)]], axis=0)
        rows = join(*(take(subproblem._replace(x=start), None) for start in starts))
        return _winner(solve_rows(rows), subproblem, signs)

    own = np.arange(call.m) == wishes.order[0]
    first = _nearest(signs * front.fun, Subproblem(None, own, 0 * own, wishes.limits))[0]
    return shown(*in_order.in_numpy(solve, x[first], wishes, signs))


def _height(values: np.ndarray, subproblem: Subproblem) -> np.ndarray:
    terms = subproblem.weights * (values - subproblem.reference)
    return terms[:, subproblem.weights > 0].max(axis=1)


def _nearest(values: np.ndarray, subproblem: Subproblem) -> list[int]:
    heights, ranges = _height(values, subproblem), np.ptp(values, axis=0)
    heights = (heights - heights.min()) / (np.ptp(heights) or 1)
    excess = (np.maximum(values - subproblem.limits, 0) / np.where(ranges > 0, ranges, 1)).sum(1)
    return [int(np.argmin(heights + penalty * excess)) for penalty in _PENALTIES]


def _winner(found: Found, subproblem: Subproblem, signs: np.ndarray) -> Found:
    """The best of the solves, with the work of all."""
    result = found.solution.result
    heights = np.where(found.solution.feasible, _height(signs * result.fun, subproblem), np.inf)
    winner = take(found, np.lexsort((result.violation, heights, ~result.success))[0])
    counts = {k: v.sum(dtype=v.dtype) for k, v in found.solution.counts._asdict().items()}
    result = dataclasses.replace(winner.solution.result, **counts)
    return winner._replace(solution=winner.solution._replace(result=result))


def _solver(call: Call, options: Options, data: Data) -> tuple[Callable[..., Found], Any]:
    """A function that solves NumPy rows of subproblems, and one that presents a result."""
    if python_loop.is_possible(data):
        loop = call.cached(in_order.Eagerly, options).prepare(data)

        def solve(rows: Subproblem) -> Found:
            pieces = engines.solve_eagerly(loop, rows.task(loop.task, np))
            return scheduler.joined(pieces, len(rows.x))

        return solve, functools.partial(present_eagerly, loop)
    one, shown = (functools.partial(part, data) for part in call.cached(_compiled, options))

    def each(rows: Subproblem) -> Found:
        found = [one(take(rows, k)) for k in range(len(rows.x))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    return each, shown


def _compiled(call: Call, options: Options) -> tuple[Any, Any]:
    def solve(data: Data, subproblem: Subproblem) -> Found:
        problem = make_problem(call, options, subproblem.x, data)
        return in_order.solve_compiled(problem, subproblem, jnp.array(True), options)

    def shown(data: Data, result: Result, aux: Any, history: None) -> Result:
        program = make_problem(call, options, result.x, data).functions.program
        return present(program, result, aux, history)

    return jax.jit(solve), jax.jit(shown)
