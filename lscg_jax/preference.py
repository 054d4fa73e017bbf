"""The Pareto point that a reference point and weights prefer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax import batch, implicit, iteration, scaling
from lscg_jax._arrays import cond, dot, peak
from lscg_jax._cache import Call
from lscg_jax._xla import is_tracer, vary_like
from lscg_jax.cone import Cone
from lscg_jax.line_search import LargestBacktracking
from lscg_jax.methods import Method
from lscg_jax.methods.quasi_newton import Lbfgs
from lscg_jax.objective import Jac
from lscg_jax.options import Options
from lscg_jax.result import Result, Status
from lscg_jax.solve import Data, make_task, split_arguments, unflatten
from lscg_jax.state import START, State, Task, blank_state, flat_result, is_running
from lscg_jax.variables import Layout, lists_as_vectors

# Sequential quadratic programming: the usual subproblem, with each objective's distance below the
# largest as its offset, in an L-BFGS metric.
METHOD = Method("toward", Lbfgs(memory_size=6), LargestBacktracking())

_PLAIN, _AUGMENTED, _POLISH = range(3)


def minimize_toward(
    fun: Callable[..., Any],
    x0: Any,
    reference: Any,
    weights: Any = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    cone: Cone | None = None,
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
    history: bool = False,
) -> Result:
    """The Pareto point that minimizes maxᵢ weightsᵢ·(Fᵢ(x) − referenceᵢ), locally from `x0`.

    A `vmap` over references or weights sweeps a front, its concave parts too. Among equally good
    points it returns an efficient one. The result can be differentiated with respect to `args`,
    closed-over values, the reference, the weights and the bounds.

    Args:
        reference: m values to aim at, in the units of `fun`. They need not be attainable.
        weights: m numbers that are at least zero; ones by default. With a cone there is one for
            each row of `cone.dual`, and the terms are weights·(cone.dual @ (F − reference)).

    The other arguments are those of `minimize`. The stop is that of `scaling="auto"`.

    Example:
        >>> result = minimize_toward(lambda x: (x**2, (x - 2) ** 2), 5.0, reference=[0, 0])
        >>> round(float(result.x), 3)
        1.0
    """
    options = Options(METHOD, "auto", max_iter, jac, has_aux, history)
    call, data = split_arguments(fun, args, bounds, cone, tol)
    x0, reference, weights = map(lists_as_vectors, (x0, reference, weights))
    if weights is not None and not any(map(is_tracer, jax.tree.leaves(weights))):
        values = np.asarray(weights)
        if not (np.all(values >= 0) and np.any(values > 0)):
            raise ValueError(f"`weights` got {values}; none may be negative, and not all zero.")
    return call.cached(_compile, options)(x0, reference, weights, data)


def _compile(call: Call, options: Options) -> Callable[..., Result]:
    @jax.jit
    def minimize_toward(x0: Any, reference: Any, weights: Any, data: Data) -> Result:
        layout = Layout.of(x0)
        x0 = vary_like(layout.flatten(x0), (reference, weights))
        task = make_task(call, options, layout, x0, data)
        m, n_rows = task.objective.program.m, task.objective.n_rows
        reference = _vector("reference", reference, m, x0.dtype)
        weights = _vector("weights", 1 if weights is None else weights, n_rows, x0.dtype)
        job = toward_job()
        task = aim(task, reference, weights)
        return unflatten(implicit.solve(lambda task: batch.run(job, task), task), layout)

    return minimize_toward


def _vector(name: str, value: Any, size: int, dtype: Any) -> Array:
    vector = jnp.asarray(value, dtype)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"`{name}` has shape {vector.shape}; give {size} numbers, or one for all.")
    return jnp.broadcast_to(vector, (size,))


def aim(task: Task, reference: Array, weights: Array) -> Task:
    """The task of minimizing the largest weighted term. Leading axes make a batch."""
    objective = task.objective
    order = objective.order
    order = jnp.eye(objective.program.m, dtype=weights.dtype) if order is None else order
    order = jnp.where(weights >= 0, weights, jnp.nan)[..., None] * order
    objective = dataclasses.replace(objective, order=order, reference=reference)
    return dataclasses.replace(task, objective=objective)


class _Staged(NamedTuple):
    state: State
    stage: Array
    held: Array | None  # variables that the largest term presses against a bound


def toward_job() -> batch.Job:
    """Minimize the largest term. If an objective then has next to no weight, it may be needlessly
    high: add a little of the sum to every term and go on, then take that away again and go on."""
    return batch.Job(
        _begin,
        _advance,
        lambda staged: is_running(staged.state),
        lambda task, end: (flat_result(task, end.state), end.state.iterate.point.weights),
    )


def _begin(task: Task) -> _Staged:
    held = None if task.objective.box is None else jnp.zeros(task.x0.shape, bool)
    return vary_like(_Staged(blank_state(task), jnp.int32(_PLAIN), held), task)


def _advance(task: Task, staged: _Staged) -> _Staged:
    objective, stage = task.objective, staged.stage
    assert objective.order is not None
    little = scaling.Accuracy.of(objective.program.eps).ratio ** 0.5
    total = jnp.sum(objective.order, axis=0)
    total = jnp.where(jnp.any(objective.order != 0, axis=0), total, jnp.max(objective.order))
    order = objective.order + jnp.where(stage == _AUGMENTED, little * total, 0)
    objective = dataclasses.replace(objective, order=order, held=staged.held)
    state = iteration.trial(dataclasses.replace(task, objective=objective), staged.state)

    slack = jnp.min(state.iterate.point.weights) < little
    goes_on = (stage == _PLAIN) & (state.status == int(Status.CONVERGED)) & slack
    for status in (Status.CONVERGED, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED):
        goes_on |= (stage == _AUGMENTED) & (state.status == int(status))
    state = state._replace(
        phase=jnp.where(goes_on, START, state.phase),
        status=jnp.where(goes_on, int(Status.RUNNING), state.status),
        strikes=jnp.where(goes_on, 0, state.strikes),
    )

    def pressed() -> Array | None:
        point = state.iterate.point
        if objective.box is None:
            return None
        pull = -dot(point.weights, point.jacobian)
        firmly = jnp.abs(pull) > little * peak(pull)
        return objective.box.blocks(point.x, pull) & firmly & (stage == _PLAIN)

    return _Staged(
        state, stage + goes_on.astype(jnp.int32), cond(goes_on, pressed, lambda: staged.held)
    )
