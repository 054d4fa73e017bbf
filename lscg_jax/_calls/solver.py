"""Solving step by step, in the user's own loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from lscg_jax._calls.options import Options
from lscg_jax._calls.task import advance, make_problem, present, start_problem
from lscg_jax._descent.engine import Descent
from lscg_jax._descent.state import State, flat_result, is_running
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.tracing import Jac
from lscg_jax._problem.variables import Layout, as_arrays
from lscg_jax._runtime import fused
from lscg_jax._runtime.cache import Call
from lscg_jax._runtime.fused import Problem, Progress
from lscg_jax.methods import Method
from lscg_jax.methods._factories import resolve
from lscg_jax.result import History, Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolverState:
    """The state of a `Solver`: a pytree whose structure and dtypes never change."""

    _layout: Layout = dataclasses.field(metadata={"static": True})
    _m: int = dataclasses.field(metadata={"static": True})
    _state: State
    _aux: Any
    _history: History | None

    @property
    def x(self) -> Any:
        return self._layout.unflatten(self._state.iterate.point.x)

    @property
    def fun(self) -> Array:
        return self._state.iterate.reported[..., : self._m]

    @property
    def direction(self) -> Any:
        """The direction that the next step searches along."""
        return self._layout.unflatten(self._state.iterate.step)

    @property
    def theta(self) -> Array:
        return self._state.iterate.theta

    @property
    def n_iter(self) -> Array:
        return self._state.counts.n_iter

    @property
    def status(self) -> Array:
        return self._state.status

    @property
    def running(self) -> Array:
        return is_running(self._state)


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
    init, step, result = given.call.cached(_compile_solver, options)

    def begin(x0: Any) -> SolverState:
        x0 = as_arrays("x0", x0)
        return given.run(lambda data: init(x0, data), options.form, lambda: Layout.of(x0))

    def on_state(function: Callable[..., Any], state: SolverState) -> Any:
        return given.run(lambda data: function(state, data), options.form, lambda: state._layout)

    return Solver(begin, functools.partial(on_state, step), functools.partial(on_state, result))


def _compile_solver(call: Call, options: Options) -> list[Any]:
    job = fused.job(Descent(), options.history_rows)

    def problem_of(state: SolverState, data: Data) -> Problem:
        return make_problem(call, options, state._layout, state._state.iterate.point.x, data)

    def init(x0: Any, data: Data) -> SolverState:
        problem = start_problem(call, options, data, x0)
        now = job.begin(problem)
        now, history = advance(job, problem, now, job.log and job.log.blank(problem, now), steps=0)
        return SolverState(Layout.of(x0), problem.task.objective.shape.m, *now, history)

    def step(state: SolverState, data: Data) -> SolverState:
        now = Progress(state._state, state._aux)
        now, history = advance(job, problem_of(state, data), now, state._history)
        return SolverState(state._layout, state._m, *now, history)

    def result(state: SolverState, data: Data) -> Result:
        functions, task = problem_of(state, data)
        return present(
            functions.program, flat_result(task, state._state), state._aux, state._history
        )

    return [jax.jit(function) for function in (init, step, result)]
