"""The iteration of `minimize`, as an optimizer for full batches."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lscg_jax import _released
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import advance, start_problem, with_call
from lscg_jax._descent.engine import Descent, conclude
from lscg_jax._descent.states import START, Evaluation, State, Task
from lscg_jax._problem.arguments import Data, checked_tol, split_arguments
from lscg_jax._problem.call import Call
from lscg_jax._problem.cone import Cone, checked_cone
from lscg_jax._problem.jacobians import flat_jacobian
from lscg_jax._problem.outputs import as_values, in_order
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.arrays import cond, dot, peak
from lscg_jax._runtime.compiled import Progress
from lscg_jax.methods import Method
from lscg_jax.methods._factories import resolve
from lscg_jax.optax import _slots

_ROUND_OFFS = 4  # of x, in forming an update and adding it
_RECOMPILED = (
    16  # times their noise: by how much the values of two programs for one function differ
)


class DescentState(NamedTuple):
    """The state of `conjugate_gradient`. `theta` and `status` are as in `Result`."""

    inner: dict[str, Array]  # the method's memory, as plain arrays, so that a pickle names no class
    last_step: Array  # its largest entry

    @property
    def theta(self) -> Array:
        return _released.theta_and_status(self.inner)[0]

    @property
    def status(self) -> Array:
        return _released.theta_and_status(self.inner)[1]


_released.register_classes()


def _named(state: State) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="_"): leaf for path, leaf in leaves}


def _restored(inner: Any, blank: State) -> State:
    """The state that `inner` holds, or the blank one if another release or method has made it."""
    wanted = _named(blank)
    if not isinstance(inner, Mapping) or inner.keys() != wanted.keys():
        return blank
    if any(jnp.shape(inner[name]) != leaf.shape for name, leaf in wanted.items()):
        return blank
    leaves = [jnp.asarray(inner[name], leaf.dtype) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)


def conjugate_gradient(
    n_objectives: int,
    method: str | Method = "ls+",
    *,
    maximize: Any = False,
    cone: Cone | None = None,
    scaling: str = "auto",
    tol: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An iteration of `minimize`, line search included, as an optimizer for full-batch losses.

    Call it like `optax.lbfgs`: `update(jacobian, state, params, value=values, grad=jacobian,
    value_fn=fun)`. Other keywords go to `value_fn` if it takes them. The updates are whole steps,
    so no learning rate follows; they are zero once the solve has stopped. If the parameters or the
    values are not those that the last step led to, it starts afresh from them.

    Args:
        n_objectives: m. Optax builds the state before it sees a function.

    The other arguments are those of `minimize`.
    """
    if n_objectives is None:
        raise ValueError("`n_objectives` got None; give the number of objectives.")
    options = Options(resolve(method), scaling, max_iter=2**31 - 1, maximize=maximize, kinks=False)
    cone, tol, m = checked_cone(cone), checked_tol(tol), _slots.checked_count(n_objectives)

    def init(params: Any) -> DescentState:
        def begin(call: Call, data: Data) -> DescentState:
            state = Descent().begin(start_problem(call, unnamed, data, params).task)
            return DescentState(_named(state), state.iterate.theta)

        unnamed = dataclasses.replace(options, maximize=False)
        given = split_arguments(lambda _: jnp.zeros(n_objectives), (), None, cone, tol)
        return given.run(begin, unnamed.form, Layout.of(params), params)

    def update(
        updates: Any,
        state: DescentState,
        params: Any = None,
        *,
        value: Any,
        grad: Any,
        value_fn: Callable[..., Any],
        **extra: Any,
    ) -> tuple[Any, DescentState]:
        if params is None:
            raise ValueError("`params` got None; a line search needs the current parameters.")

        def step(call: Call, data: Data) -> tuple[Any, DescentState]:
            if m not in (None, call.m):
                raise ValueError(
                    f"`n_objectives` is {m}, but `value_fn` returns {call.m} values; make them "
                    "agree."
                )
            return call.cached(_compile_step, options)(data, params, state, value, grad)

        fun = functools.partial(value_fn, **_accepted(value_fn, extra))
        given = split_arguments(fun, (), None, cone, tol)
        return with_call(step, given, options, Layout.of(params), (params, state))

    return optax.GradientTransformationExtraArgs(init, update)


def _compile_step(call: Call, options: Options) -> Any:
    @jax.jit
    def step(data: Data, params: Any, state: DescentState, value: Any, grad: Any) -> Any:
        _, task = problem = start_problem(call, options, data, params)
        values = as_values(in_order("value", value, call.names)).astype(task.x0.dtype)
        rows = task.objective.mapped(flat_jacobian(grad, call.layout, call.m, call.names, "grad"))
        blank = Descent().begin(task)
        last = _restored(state.inner, blank)
        inner = cond(
            _continues(task, last, state.last_step, values),
            lambda: last,
            lambda: conclude(task, blank, Evaluation(task.x0, values, rows)),
        )
        inner = advance(Descent(), problem, Progress(inner, None), inner.counts.n_iter + 1)[0].state
        moved = inner.iterate.point.x - task.x0
        return call.layout.unflatten(moved), DescentState(_named(inner), peak(moved))

    return step


def _continues(task: Task, state: State, last_step: Array, values: Array) -> Array:
    """Whether the caller's point is the state's, up to the round-off of adding an update."""
    iterate, eps = state.iterate, task.eps
    x = iterate.point.x
    slack = _ROUND_OFFS * eps * (jnp.abs(x) + last_step)
    same_x = jnp.all(jnp.abs(task.x0 - x) <= slack)
    gaps = jnp.abs(task.objective.mapped(values - iterate.fun)) / iterate.scale
    noise = _RECOMPILED * iterate.noise + dot(jnp.abs(iterate.gradients), slack) / iterate.scale
    return (state.phase != START) & same_x & jnp.all(gaps <= noise)


def _accepted(fun: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    if not keywords:
        return {}
    parameters = inspect.signature(fun).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}
