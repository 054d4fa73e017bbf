"""One start's problem, and the state of its solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search import Line
from lscg_jax._descent.options import Options
from lscg_jax._descent.point import Point
from lscg_jax._descent.scaling import default_tolerance, unit_floor
from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.arrays import dot, nonzero, peak
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import History, Result, Status

# What the next evaluation is for.
START, SEARCH, RESTART = range(3)
MAX_STRIKES = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    options: Options = dataclasses.field(metadata={"static": True})
    objective: Objective
    x0: Array
    tol: Array | None
    max_iter: Array | None = None  # in place of that of the options, to vary it without compiling

    @property
    def tolerance(self) -> Array | float:
        if self.tol is not None:
            return self.tol
        return default_tolerance(self.options.scaling, self.objective.program.eps)


class Iterate(NamedTuple):
    """What changes only when a trial is accepted."""

    point: Point
    fun: Array  # in the user's units
    aux: Any
    scale: Array  # the point's rows are the cone-mapped objectives divided by this
    noise: Array  # the rounding error of the point's values
    theta: Array
    doubt: Array  # by how much the last probe found θ too hopeful
    direction: Array
    beta: Array
    step_size: Array  # the one that led here
    memory: Any  # the direction rule's
    floor: Array  # the least size that a variable counts as having
    start_size: Array
    start_fun: Array
    start_theta: Array


class State(NamedTuple):
    iterate: Iterate
    line: Line
    phase: Array
    status: Array
    strikes: Array  # failed searches and stalled steps since the values last fell
    roughness: Array  # jumps seen in the values, in the objectives' own units
    n_iter: Array
    n_fun: Array
    n_jac: Array
    n_subproblem: Array
    history: History | None = None


def blank_state(task: Task) -> State:
    """The state before anything is evaluated. Its first trial is the start itself."""
    objective, method = task.objective, task.options.method
    x = jnp.where(jnp.isfinite(task.x0), objective.project(task.x0), task.x0)
    if objective.box is not None:
        x = jnp.where(objective.box.lower <= objective.box.upper, x, task.x0)
    m, rows = objective.program.m, jnp.zeros(objective.n_rows, x.dtype)
    zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
    offsets = None if objective.reference is None else rows
    iterate = Iterate(
        point=Point(
            x, rows, jnp.zeros((len(rows), x.size), x.dtype), jnp.zeros_like(x), rows, offsets
        ),
        fun=jnp.zeros(m, x.dtype),
        aux=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), objective.program.aux),
        scale=rows + 1,
        noise=rows,
        theta=zero,
        doubt=zero + 1,
        direction=jnp.zeros_like(x),
        beta=zero,
        step_size=zero,
        memory=method.rule.init(x),
        floor=unit_floor(peak(x)),
        start_size=peak(x),
        start_fun=jnp.zeros(m, x.dtype),
        start_theta=zero,
    )
    history = None
    if task.options.history:
        shapes = [(x.size,), (m,), (), (), ()]
        length = task.options.max_iter + 1
        history = History(*(jnp.full((length, *shape), jnp.nan, x.dtype) for shape in shapes))
    line = Line.begin(zero, rows, zero, method.search.init(rows))
    phase, status = count + START, count + int(Status.RUNNING)
    state = State(iterate, line, phase, status, count, rows, count, count, count, count, history)
    return vary_like(state, task)


def is_running(state: State) -> Array:
    return state.status == int(Status.RUNNING)


def flat_result(task: Task, state: State) -> Result:
    """The result, with x still flat."""
    iterate, order = state.iterate, task.objective.order
    weights = iterate.point.weights * (jnp.min(iterate.scale) / iterate.scale)
    weights = weights if order is None else dot(weights, order)
    return Result(
        x=iterate.point.x,
        fun=iterate.fun,
        theta=iterate.theta,
        weights=weights / nonzero(jnp.sum(jnp.abs(weights))),
        success=state.status == int(Status.CONVERGED),
        status=state.status,
        n_iter=state.n_iter,
        n_fun=state.n_fun,
        n_jac=state.n_jac,
        n_subproblem=state.n_subproblem,
        aux=iterate.aux,
        history=state.history,
    )
