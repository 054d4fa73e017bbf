"""The one compiled solver behind a front: `minimize_toward` for a batch of aims, from the host."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._calls.task import make_task
from lscg_jax._descent.minimax import minimax_job
from lscg_jax._descent.options import Options
from lscg_jax._problem.arguments import Data
from lscg_jax._problem.objective import Objective
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._runtime import batch
from lscg_jax._runtime.cache import Call
from lscg_jax._runtime.host import Chunked
from lscg_jax.result import Result

_ROWS = 128


class Solves:
    """Solves min maxᵢ (order·(F − reference))ᵢ for flat NumPy starts, and counts the work."""

    def __init__(
        self, call: Call, options: Options, layout: Layout, data: Data, units: np.ndarray
    ) -> None:
        self._chunked, shapes = call.cached(_compile, options, layout)
        self._units = jnp.asarray(units, layout.dtype)
        self._data, self._max_iter = jax.tree.map(jnp.asarray, data), options.max_iter
        self.m = shapes.eval_shape(self._units, data).size
        self.dual = np.eye(self.m) if data.cone is None else np.asarray(data.cone.dual)
        self.eps = float(np.finfo(layout.dtype).eps)
        self.n_iter = self.n_fun = self.n_jac = 0

    def values(self, x: np.ndarray) -> np.ndarray:
        """F at the rows of x, from solves of no iterations."""
        orders = np.broadcast_to(self.dual, (len(x), *self.dual.shape))
        return np.asarray(self(x, np.zeros((len(x), self.m)), orders, max_iter=0).fun)

    def __call__(
        self, x: np.ndarray, references: np.ndarray, orders: np.ndarray, max_iter: int | None = None
    ) -> Result:
        limit = self._max_iter if max_iter is None else min(max_iter, self._max_iter)
        rows = tuple(np.asarray(part, self._units.dtype) for part in (x, references, orders))
        result = self._chunked(rows, (self._units, np.int32(limit), self._data), size=_ROWS)
        result = jax.tree.map(np.asarray, result)
        self.n_iter += int(result.n_iter.sum())
        self.n_fun += int(result.n_fun.sum())
        self.n_jac += int(result.n_jac.sum())
        return result


def _compile(call: Call, options: Options, layout: Layout) -> tuple[Chunked, Any]:
    def kernel(rows: tuple[Array, ...], shared: tuple[Any, ...], span: Array | None) -> Result:
        (x, references, orders), (units, max_iter, data) = rows, shared
        task = make_task(call, options, layout, x / units, data)
        objective = _in_units(task.objective, units)
        objective = dataclasses.replace(objective, order=orders, reference=references)
        tol = jnp.asarray(task.tolerance, x.dtype)  # a front needs no digits beyond it
        task = dataclasses.replace(task, objective=objective, tol=tol, max_iter=max_iter)
        result, _ = batch.run_rows(minimax_job(), task, [task.x0, orders, references], span)
        return dataclasses.replace(result, x=result.x * units, aux=None)

    def blank_values(x: Array, data: Data) -> Array:
        return jnp.zeros(make_task(call, options, layout, x, data).objective.program.m)

    return Chunked(kernel), jax.jit(blank_values)


def _in_units(objective: Objective, units: Array) -> Objective:
    """The objective as a function of x / units. Units are powers of two, so bounds stay exact."""
    inner, box = objective.program, objective.box
    program = dataclasses.replace(
        inner,
        evaluate=lambda given, u: inner.evaluate(given[1:], u * given[0]),
        differentiate=lambda given, u: inner.differentiate(given[1:], u * given[0]) * given[0],
    )
    return Objective(
        program,
        [units, *objective.parameters],
        [units, *objective.jacobian_parameters],
        None if box is None else Box(box.lower / units, box.upper / units),
    )
