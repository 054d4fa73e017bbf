"""Which engine solves a task, and the switch from the descent to the interior-point method."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._calls.until_kink import UntilKink
from lscg_jax._descent.engine import Descent
from lscg_jax._descent.minimax import Minimax
from lscg_jax._newton import Newton
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.task import Solution, Task
from lscg_jax._runtime import batch, compiled
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.python_loop import Loop
from lscg_jax.result import History


class Found(NamedTuple):
    solution: Solution
    aux: Any
    history: History | None


Run = Callable[[Any, Task, Any], Any]
"""`run(engine, task, wanted)` takes an engine to its end, and gives the parts of a `Found`. It
skips the solves that are not `wanted`, unless that is None. If it skips all, it may give None.
"""


def traces_by_newton(objective: Objective) -> bool:
    """Whether the solves of a front take Newton steps from the start. Most solves of a front with
    kinks meet one, so where those steps are cheap, the descent is not even compiled."""
    return objective.shape.storage in ("dense", "sparse") or objective.constrained


def first_engine(task: Task) -> tuple[Any, Task]:
    """The engine that begins, and its task."""
    objective = task.objective
    if objective.constrained or (task.warm is not None and traces_by_newton(objective)):
        return Newton(), task
    # A front breaks ties by further solves of its own, and needs no `Minimax` for that.
    descent = Minimax() if objective.reference is not None and task.enough is None else Descent()
    if not objective.shape.abs_terms:
        return descent, task
    smooth = dataclasses.replace(objective, shape=objective.shape.for_descent())
    return UntilKink.of(descent, objective.shape), dataclasses.replace(task, objective=smooth)


def solve(run: Run, task: Task, wanted: Any = None) -> Found:
    """Run the first engine. Where that is a descent which stops on a kink, Newton steps go on."""
    first = Found(*run(*first_engine(task), wanted))
    result, on_kink = first.solution.result, first.solution.on_kink
    if on_kink is None:
        return first
    given = task.tol, task.max_iter, None, first.solution.counts, task.enough
    second = run(Newton(), Task(task.objective, result.x, *given), on_kink)
    return first if second is None else _merged(on_kink, first, Found(*second))


def _merged(switched: Any, first: Found, second: Found) -> Found:
    xp: Any = np if isinstance(switched, np.ndarray) else jnp

    def each(leaf: Any) -> Any:
        return switched.reshape(switched.shape + (1,) * (leaf.ndim - switched.ndim))

    def either(a: Any, b: Any) -> Any:
        if a is None or b is None:
            return b if a is None else a
        return jax.tree.map(lambda a, b: xp.where(each(a), b, a), a, b)

    solution = Solution(*map(either, first.solution, second.solution))
    if first.solution.multipliers is None:
        solution = solution._replace(multipliers=None)
    history = jax.tree.map(
        lambda a, b: xp.where(each(a) & ~xp.isnan(b), b, a), first.history, second.history
    )
    return Found(solution, either(first.aux, second.aux), history)


def solve_compiled(
    problem: Problem,
    lanes: int | None = None,
    wanted: Array | None = None,
    history: int = 0,
    listener: Any = None,
) -> Found:
    """One solve in the compiled loop, while tracing. A `vmap` of this becomes a batch."""

    def run(engine: Any, task: Task, wanted: Array | None) -> Any:
        job = compiled.job(engine, history, listener)
        outputs, table = batch.run(job, problem._replace(task=task), lanes, wanted)
        return *outputs, table

    return solve(run, problem.task, wanted)


def solve_eagerly(loop: Loop, tasks: Task) -> Any:
    """Many solves in the Python loop. It yields pieces of their rows, each with a `Found`."""
    return loop.solve(solve, tasks, loop.traced.programs(*first_engine(tasks)))
