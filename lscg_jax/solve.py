"""Solving from one start: all at once with `minimize`, or step by step with `solver`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax import batch, implicit, iteration
from lscg_jax._cache import Call
from lscg_jax.cone import Cone, checked_cone
from lscg_jax.methods import Method, resolve
from lscg_jax.objective import Jac, trace_objective
from lscg_jax.options import Options, checked_tol
from lscg_jax.result import Result
from lscg_jax.state import State, Task, blank_state, flat_result, is_running
from lscg_jax.variables import Layout, checked_bounds, lists_as_vectors


class Data(NamedTuple):
    """The arguments of a solve that may change without compiling again, apart from the start."""

    arrays: list[Any]  # those of `fun` and `args`
    bounds: tuple[Any, Any] | None
    cone: Cone | None
    tol: Any


def split_arguments(
    fun: Callable[..., Any], args: Any, bounds: Any, cone: Cone | None, tol: Any
) -> tuple[Call, Data]:
    call, arrays = Call.split(fun, args)
    return call, Data(arrays, checked_bounds(bounds), checked_cone(cone), checked_tol(tol))


def make_task(call: Call, options: Options, layout: Layout, x0: Array, data: Data) -> Task:
    fun, args = call.join(data.arrays)
    objective = trace_objective(
        fun,
        layout,
        args,
        like=(x0, data),
        bounds=data.bounds,
        cone=data.cone,
        jac=options.jac,
        has_aux=options.has_aux,
    )
    return Task(
        options, objective, x0, None if data.tol is None else jnp.asarray(data.tol, x0.dtype)
    )


def descent_job() -> batch.Job:
    return batch.Job(blank_state, iteration.trial, is_running, flat_result)


def unflatten(result: Result, layout: Layout) -> Result:
    history = result.history
    if history is not None:
        history = history._replace(x=layout.unflatten(history.x))
    return dataclasses.replace(result, x=layout.unflatten(result.x), history=history)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | Method = "ls+",
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    cone: Cone | None = None,
    scaling: str = "auto",
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
    history: bool = False,
    hold_weights: bool = False,
) -> Result:
    """Descend from `x0` to a Pareto-critical point, lowering every objective at each step.

    It works eagerly and under `jit`, `vmap`, `scan` and `shard_map`, in the dtype of `x0`.

    Args:
        fun: `fun(x, *args)` returns m values, as a vector, a tuple or a list, or one scalar.
        x0: the start, any pytree of real arrays. A list of numbers is a vector.
        method: a name from `methods.NAMES`, or the result of a factory in `methods`.
        args: further arguments of `fun`. Arrays and numbers in them are traced.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`. Entries may be infinite.
        cone: the order on the values. By default, lower in every objective is better.
        scaling: "auto" stops at a critical point whatever the objectives' units and the start.
            "paper" is equation (18) with the paper's stop, and "none" is that stop on F as given.
        tol: stop when |θ| ≤ tol. The default depends on `scaling` and the dtype.
        max_iter: the most iterations; a Python integer.
        jac: "forward", "reverse", "auto" for the cheaper one, or a function `jac(x, *args)` that
            returns a pytree like `x0` whose leaves have a leading axis of length m.
        has_aux: `fun` returns `(values, aux)`.
        history: record every iterate.
        hold_weights: with several objectives, allow derivatives of the result, as those of the
            minimizer of Σ weightsᵢ·Fᵢ with the final weights held fixed.

    Example:
        >>> result = minimize(lambda x: (x**2, (x - 1) ** 2), 5.0)
        >>> bool(result.success), bool(-1e-4 <= result.x <= 1.0001)
        (True, True)
    """
    options = Options(resolve(method), scaling, max_iter, jac, has_aux, history, hold_weights)
    call, data = split_arguments(fun, args, bounds, cone, tol)
    return call.cached(compile_minimize, options)(lists_as_vectors(x0), data)


def compile_minimize(
    call: Call, options: Options, lanes: int | None = None
) -> Callable[[Any, Data], Result]:
    @jax.jit
    def minimize(x0: Any, data: Data) -> Result:
        layout = Layout.of(x0)
        task = make_task(call, options, layout, layout.flatten(x0), data)
        job = descent_job()
        result = implicit.solve(lambda task: (batch.run(job, task, lanes), None), task)
        return unflatten(result, layout)

    return minimize


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolverState:
    """The state of a `Solver`: a pytree whose structure and dtypes never change."""

    _layout: Layout = dataclasses.field(metadata={"static": True})
    _state: State

    @property
    def x(self) -> Any:
        return self._layout.unflatten(self._state.iterate.point.x)

    @property
    def fun(self) -> Array:
        return self._state.iterate.fun

    @property
    def direction(self) -> Any:
        """The direction that the next step searches along."""
        return self._layout.unflatten(self._state.iterate.direction)

    @property
    def theta(self) -> Array:
        return self._state.iterate.theta

    @property
    def n_iter(self) -> Array:
        return self._state.n_iter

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
    cone: Cone | None = None,
    scaling: str = "auto",
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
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
    options = Options(resolve(method), scaling, max_iter, jac, has_aux, history)
    call, data = split_arguments(fun, args, bounds, cone, tol)

    init, step, result = call.cached(_compile_solver, options)
    # The compiled functions refer to `fun` weakly, so the default arguments keep it alive.
    return Solver(
        lambda x0, _fun=fun: init(lists_as_vectors(x0), data),  # type: ignore[misc]
        lambda state, _fun=fun: step(state, data),  # type: ignore[misc]
        lambda state, _fun=fun: result(state, data),  # type: ignore[misc]
    )


def _compile_solver(call: Call, options: Options) -> list[Any]:
    def task_of(state: SolverState, data: Data) -> Task:
        return make_task(call, options, state._layout, state._state.iterate.point.x, data)

    def init(x0: Any, data: Data) -> SolverState:
        layout = Layout.of(x0)
        task = make_task(call, options, layout, layout.flatten(x0), data)
        return SolverState(layout, iteration.trial(task, blank_state(task)))

    def step(state: SolverState, data: Data) -> SolverState:
        return SolverState(state._layout, iteration.step(task_of(state, data), state._state))

    def result(state: SolverState, data: Data) -> Result:
        return unflatten(flat_result(task_of(state, data), state._state), state._layout)

    return [jax.jit(function) for function in (init, step, result)]
