"""The Pareto point that a reference point and weights prefer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._calls.minimize import solve
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import make_problem
from lscg_jax._problem.arguments import Data, split_arguments
from lscg_jax._problem.call import Call, Jac
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.outputs import by_name, in_order, positional
from lscg_jax._problem.task import Task
from lscg_jax._problem.variables import as_arrays
from lscg_jax._runtime.compiled import Problem
from lscg_jax._runtime.xla import is_tracer, vary_like
from lscg_jax.methods._factories import TOWARD
from lscg_jax.result import Result


def minimize_toward(
    fun: Callable[..., Any],
    x0: Any,
    reference: Any,
    weights: Any = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = None,
    maximize: Any = False,
    cone: Cone | None = None,
    tol: float | None = None,
    max_iter: int = 5000,
    jac: Jac = "auto",
    has_aux: bool = False,
    kinks: bool = True,
    history: bool = False,
    verbose: bool = False,
) -> Result:
    """The Pareto point that minimizes maxᵢ weightsᵢ·(Fᵢ(x) − referenceᵢ), locally from `x0`.

    A `vmap` over references or weights sweeps a front, its concave parts too. Among equally good
    points it returns an efficient one. The result can be differentiated with respect to `args`,
    closed-over values, the reference, the weights and the bounds.

    Args:
        reference: m values to aim at, in the units of `fun`. They need not be attainable. For an
            objective to maximize, the term is weightsᵢ·(referenceᵢ − Fᵢ(x)).
        weights: m numbers that are at least zero; ones by default. With a cone there is one for
            each row of `cone.dual`, and the terms are weights·(cone.dual @ (F − reference)).

    For named objectives, both may be dicts. The other arguments are those of `minimize`.
    The stop is that of `scaling="auto"`.

    Example:
        >>> result = minimize_toward(lambda x: (x**2, (x - 2) ** 2), 5.0, reference=[0, 0])
        >>> round(float(result.x), 3)
        1.0
    """
    aims = {"reference": by_name(reference), "weights": by_name(weights)}
    aims = {name: as_arrays(name, aim) for name, aim in aims.items()}
    ordered = tuple(part for name, aim in aims.items() for part in positional(name, aim))
    flags = has_aux, history, False, maximize, kinks
    options = Options(TOWARD, "auto", max_iter, jac, *flags, verbose=verbose)
    given = split_arguments(fun, args, bounds, cone, tol, constraints, jac)
    leaves = jax.tree.leaves(aims["weights"])
    if weights is not None and not any(map(is_tracer, leaves)):
        values = np.asarray(leaves)
        if not (np.all(values >= 0) and np.any(values > 0)):
            raise ValueError(f"`weights` got {values}; none may be negative, and not all zero.")
    start = as_arrays("x0", x0), *aims.values()
    return solve(_pose, given, options, *start, by_position=ordered)


def _pose(
    call: Call, options: Options, data: Data, x0: Any, reference: Any, weights: Any
) -> Problem:
    x0 = vary_like(call.layout.flatten(x0), (reference, weights))
    functions, task = make_problem(call, options, x0, data)
    reference = in_order("reference", reference, functions.program.names)
    weights = in_order("weights", weights, functions.program.names)
    m, n_rows = task.objective.shape.m, task.objective.n_objectives
    reference = _vector("reference", reference, m, x0.dtype)
    weights = _vector("weights", 1 if weights is None else weights, n_rows, x0.dtype)
    return Problem(functions, _scalarized(task, reference, weights))


def _vector(name: str, value: Any, size: int, dtype: Any) -> Array:
    vector = jnp.asarray(value, dtype)
    if vector.shape not in ((), (size,)):
        raise ValueError(f"`{name}` has shape {vector.shape}; give {size} numbers, or one for all.")
    return jnp.broadcast_to(vector, (size,))


def _scalarized(task: Task, reference: Array, weights: Array) -> Task:
    """The task of minimizing the largest weighted term."""
    objective = task.objective
    order = objective.order
    order = jnp.eye(objective.shape.m, dtype=weights.dtype) if order is None else order
    weighted = jnp.where(weights >= 0, weights, jnp.nan)[:, None] * order
    objective = dataclasses.replace(
        objective, order=weighted, unweighted=order, reference=reference
    )
    return dataclasses.replace(task, objective=objective)
