"""Minimizing the largest of several terms, and choosing an efficient point among the minimizers."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto import auto_policy
from lscg_jax._descent.auto.optimality import Tolerances
from lscg_jax._descent.engine import Descent
from lscg_jax._descent.states import START, State, Task
from lscg_jax._descent.status import is_running
from lscg_jax._problem.task import Report, Solution, View
from lscg_jax._runtime.arrays import dot, peak, when
from lscg_jax._runtime.ask_tell import Answer, Query, Values
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import History, Status

# PLAIN minimizes the largest term. If a term then has no weight, it may be needlessly high: so
# AUGMENTED adds a little of the sum to every term, and POLISH takes that away again. If that has
# led to a worse point, RETURN goes back to the first.
_PLAIN, _AUGMENTED, _POLISH, _RETURN = range(4)
# By default θ aims at this power of eps times its tolerance. The last digits come cheaply here, and
# finite differences of the result need them.
_TIGHTENING = 0.3


class _Staged(NamedTuple):
    state: State
    stage: Array
    first_x: Array
    first_fun: Array
    held: Array | None  # variables that the largest term presses against a bound


@dataclasses.dataclass(frozen=True)
class Minimax:
    """The engine for a task with a reference: the descent, in stages."""

    descent: Descent = Descent()

    def begin(self, task: Task) -> _Staged:
        state = self.descent.begin(task)
        held = None if task.objective.box is None else jnp.zeros(task.x0.shape, bool)
        return vary_like(_Staged(state, jnp.int32(_PLAIN), task.x0, state.iterate.fun, held), task)

    def ask_values(self, task: Task, staged: _Staged) -> Query:
        return self.descent.ask_values(_in_stage(task, staged), staged.state)

    def ask_jacobian(self, task: Task, staged: _Staged, query: Query, values: Values) -> Query:
        return self.descent.ask_jacobian(_in_stage(task, staged), staged.state, query, values)

    def tell(self, task: Task, staged: _Staged, answer: Answer) -> _Staged:
        state = self.descent.tell(_in_stage(task, staged), staged.state, answer)
        staged = staged._replace(state=state)
        return when(~is_running(state), lambda staged: _next_stage(task, staged), staged)

    def running(self, staged: _Staged) -> Array:
        return is_running(staged.state)

    def position(self, staged: _Staged) -> Array:
        return self.descent.position(staged.state)

    def scale_factors(self, task: Task, staged: _Staged) -> Array:
        return self.descent.scale_factors(task, staged.state)

    def view(self, staged: _Staged) -> View:
        return self.descent.view(staged.state)

    def entry(self, task: Task, staged: _Staged) -> tuple[Array, History]:
        return self.descent.entry(task, staged.state)

    def report(self, task: Task, staged: _Staged) -> Report:
        return self.descent.report(task, staged.state)

    def finish(self, task: Task, staged: _Staged) -> Solution:
        return self.descent.finish(task, staged.state)


def _in_stage(task: Task, staged: _Staged) -> Task:
    assert task.objective.order is not None
    extra = jnp.where(staged.stage == _AUGMENTED, _augmentation(task), 0)
    order = task.objective.order + extra[None]
    objective = dataclasses.replace(task.objective, order=order, held=staged.held)
    tightening = task.eps**_TIGHTENING if task.tol is None else 1.0
    return dataclasses.replace(task, objective=objective, tightening=tightening)


def _next_stage(task: Task, staged: _Staged) -> _Staged:
    objective, state, stage = task.objective, staged.state, staged.stage
    iterate, point = state.iterate, state.iterate.point
    tiny = Tolerances.of(task.eps).gtol
    converged = state.status == int(Status.CONVERGED)
    stuck = state.status == int(Status.PRECISION_LIMIT)
    stuck |= state.status == int(Status.LINE_SEARCH_FAILED)

    objectives, m = objective.n_objectives, objective.shape.m
    now, first = (
        jnp.max(objective.ordered(fun)[:objectives]) for fun in (iterate.fun, staged.first_fun)
    )
    rise, gain = now - first, jnp.sum(_augmentation(task) * (staged.first_fun - iterate.fun)[:m])
    worse = rise > tiny**0.5 * gain + jnp.sum(point.weights * iterate.noise * iterate.scale)
    augment = (stage == _PLAIN) & converged & (jnp.min(point.weights[:objectives]) < tiny)
    go_back = (stage == _POLISH) & (stuck | (converged & worse))
    go_on = augment | go_back | ((stage == _AUGMENTED) & (converged | stuck))

    held = None
    if objective.box is not None:
        assert point.room is not None
        pull = -dot(point.weights, point.jacobian)
        held = augment & point.room.blocks(0, pull) & (jnp.abs(pull) > tiny * peak(pull))
    x = jnp.where(go_back, staged.first_x, point.x)
    state = (
        auto_policy(task)
        .distrusting(state)
        ._replace(
            iterate=iterate._replace(point=point._replace(x=x)),
            phase=jnp.where(go_on, START, state.phase),
            status=jnp.where(go_on, int(Status.RUNNING), state.status),
        )
    )
    first_x = jnp.where(augment, point.x, staged.first_x)
    first_fun = jnp.where(augment, iterate.fun, staged.first_fun)
    return _Staged(state, stage + 1, first_x, first_fun, held)


def _augmentation(task: Task) -> Array:
    """A little of the terms' sum, as weights on F. An objective without weight counts too."""
    order = task.objective.order
    assert order is not None
    signs = jnp.asarray(task.objective.shape.signs, order.dtype)
    total = jnp.where(
        jnp.any(order != 0, axis=0), jnp.sum(order, axis=0), signs * jnp.max(jnp.abs(order))
    )
    return Tolerances.of(task.eps).gtol ** 0.5 * total
