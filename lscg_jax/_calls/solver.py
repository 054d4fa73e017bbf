"""Solving step by step, in the user's own loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from lscg_jax._calls import engines
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import advance, make_problem, present, start_problem, with_call
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.task import Task, View
from lscg_jax._problem.variables import Layout, as_arrays
from lscg_jax._runtime import compiled
from lscg_jax._runtime.arrays import select
from lscg_jax._runtime.compiled import Problem, Progress
from lscg_jax.methods import Method
from lscg_jax.methods._factories import resolve
from lscg_jax.result import History, Result, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolverState:
    """The state of a `Solver`: a pytree whose structure and dtypes never change."""

    _layout: Layout = dataclasses.field(metadata={"static": True})
    _m: int = dataclasses.field(metadata={"static": True})
    _view: View
    _engines: tuple[tuple[Progress, Any], ...]  # each one's state, and whether it has begun
    _history: History | None

    @property
    def x(self) -> Any:
        return self._layout.unflatten(self._view.x)

    @property
    def fun(self) -> Array:
        return self._view.fun[..., : self._m]

    @property
    def direction(self) -> Any:
        """The direction that the next step searches along."""
        return self._layout.unflatten(self._view.direction)

    @property
    def theta(self) -> Array:
        return self._view.theta

    @property
    def n_iter(self) -> Array:
        return self._view.n_iter

    @property
    def status(self) -> Array:
        return self._view.status

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)


class Solver(NamedTuple):
    """Pure functions for your own loop.

    Attributes:
        init: the state at a start, which it evaluates.
        step: the state after one more iteration. A state that has stopped stays as it is.
        result: the `Result` so far.
    """

    init: Callable[[Any], SolverState]
    step: Callable[[SolverState], SolverState]
    result: Callable[[SolverState], Result]


def solver(
    fun: Callable[..., Any],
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
) -> Solver:
    """The iteration of `minimize`, one step at a time. The arguments are the same.

    Example:
        >>> descent = solver(lambda x: (x**2, (x - 1) ** 2))
        >>> state = descent.init(5.0)
        >>> while state.running:
        ...     state = descent.step(state)
        >>> bool(descent.result(state).success)
        True
    """
    options = Options(
        resolve(method), scaling, max_iter, jac, has_aux, history, False, maximize, kinks
    )
    given = split_arguments(fun, args, bounds, cone, tol, constraints, jac)

    def run(which: int, layout: Layout, operand: Any) -> Any:
        def action(call: Call, data: Data) -> Any:
            return call.cached(_compile_solver, options)[which](operand, data)

        return with_call(action, given, options, layout, operand)

    def init(x0: Any) -> SolverState:
        x0 = as_arrays("x0", x0)
        return run(0, Layout.of(x0), x0)

    return Solver(init, lambda s: run(1, s._layout, s), lambda s: run(2, s._layout, s))


def _compile_solver(call: Call, options: Options) -> list[Any]:
    def problem_of(state: SolverState, data: Data) -> Problem:
        return make_problem(call, options, state._view.x, data)

    def advanced(problem: Problem, earlier: SolverState | None) -> SolverState:
        n_iter, history = (0, None) if earlier is None else (earlier.n_iter + 1, earlier._history)
        states: list[tuple[Progress, Any]] = []
        view: Any = None

        def run(engine: Any, task: Task, wanted: Array | None) -> Any:
            nonlocal history, view
            posed, job = problem._replace(task=task), compiled.job(engine, options.history_rows)
            if earlier is None:
                now = job.begin(posed)
            else:
                now, has_begun = earlier._engines[len(states)]
                now = now if wanted is None else select(has_begun, now, job.begin(posed))
            if history is None:
                history = job.log and job.log.blank(posed, now)
            goes = True if wanted is None else wanted
            now, history = advance(engine, posed, now, n_iter, goes, history)
            own = engine.view(now.state)
            view = own if wanted is None else select(wanted, own, view)
            states.append((now, wanted))
            return *job.finish(posed, now), None

        engines.solve(run, problem.task)
        program = problem.functions.program
        return SolverState(program.layout, program.shape.m, view, tuple(states), history)

    def init(x0: Any, data: Data) -> SolverState:
        return advanced(start_problem(call, options, data, x0), None)

    def step(state: SolverState, data: Data) -> SolverState:
        return advanced(problem_of(state, data), state)

    def result(state: SolverState, data: Data) -> Result:
        (functions, task), states = problem_of(state, data), iter(state._engines)

        def finish(engine: Any, task: Task, _: Array | None) -> Any:
            now = next(states)[0]
            return engine.finish(task, now.state), now.aux, None

        solution, aux, _ = engines.solve(finish, task)
        return present(functions.program, solution.result, aux, state._history)

    return [jax.jit(function) for function in (init, step, result)]
