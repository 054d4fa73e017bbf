"""The descent as an engine. A problem without kinks or constraints compiles nothing for them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import narrowing, restoration, trial
from lscg_jax._descent.loan import begin_with
from lscg_jax._descent.state import (
    SEARCH,
    SURVEY,
    State,
    Task,
    blank_state,
    flat_result,
    is_running,
    row_weights,
)
from lscg_jax._runtime.arrays import select, when
from lscg_jax._runtime.seam import Answer, Query, Values
from lscg_jax.result import History, Result


class Solution(NamedTuple):
    """A result, and what its derivative needs."""

    result: Result
    multipliers: Array | None  # λ, if there are ties or limits
    width: Array | None  # over which kinks were rounded in the end


@dataclasses.dataclass(frozen=True)
class Descent:
    def begin(self, task: Task) -> State:
        return blank_state(task) if task.loan is None else begin_with(task, task.loan)

    def ask_values(self, task: Task, state: State) -> Query:
        query = Query(trial.next_step(_in_regime(task, state), state).x, jnp.array(True))
        if not task.objective.shape.kinked:
            return query
        query = query._replace(rounded=state.regime.width > 0, width=state.regime.width)
        return select(state.phase == SURVEY, narrowing.next_look(task, state), query)

    def ask_jacobian(self, task: Task, state: State, query: Query, values: Values) -> Query:
        task = _in_regime(task, state)
        step = trial.next_step(task, state)._replace(x=query.x)
        wanted = trial.judge_values(task, state, step, _followed(query, values)).differentiate
        second = query._replace(x=task.objective.just_inside(query.x))
        if query.rounded is not None:
            second = second._replace(exact=~query.rounded)
        return second.only_if(wanted & query.exact)

    def tell(self, task: Task, state: State, answer: Answer) -> State:
        task, before = _in_regime(task, state), state.counts.n_iter
        fun, rounded = _followed(answer.query, answer.values), answer.values.rounded
        if rounded is None:
            state = trial.conclude(task, state, fun, answer)
            if task.objective.constrained:
                state = restoration.review(task, state, state.counts.n_iter > before)
            return state

        def descend(state: State) -> State:
            state = trial.conclude(task, state, fun, answer)
            return narrowing.review(task, state, state.counts.n_iter > before)

        surveying = state.phase == SURVEY
        state = when(~surveying, descend, state)
        state = when(surveying, lambda state: narrowing.take_look(task, state, rounded), state)
        if task.objective.constrained:
            stepped = state.regime.survey.stepped
            state = when(
                state.phase != SURVEY, lambda s: restoration.review(task, s, stepped), state
            )
        return state

    def running(self, state: State) -> Array:
        return is_running(state)

    def position(self, state: State) -> Array:
        return state.iterate.point.x

    def entry(self, task: Task, state: State) -> tuple[Array, History]:
        it, m = state.iterate, task.objective.shape.m
        row = History(it.point.x, it.reported[:m], it.theta, it.step_size, it.beta)
        return state.counts.n_iter, row

    def finish(self, task: Task, state: State) -> Solution:
        objective = task.objective
        tied = objective.reference is not None or objective.constrained
        return Solution(
            flat_result(task, state),
            row_weights(state) if tied else None,
            state.regime.width if objective.shape.kinked else None,
        )


def short_of(state: State, n_iter: Array) -> Array:
    """Whether trials are needed until this iterate is ready for its search."""
    return is_running(state) & ((state.counts.n_iter < n_iter) | (state.phase != SEARCH))


def _in_regime(task: Task, state: State) -> Task:
    if not task.objective.constrained:
        return task
    objective = dataclasses.replace(task.objective, restoring=state.regime.restoring)
    return dataclasses.replace(task, objective=objective)


def _followed(query: Query, values: Values) -> Array:
    """The values that the descent lowers. Rounded ones count only where the exact are finite."""
    if values.rounded is None or query.rounded is None:
        return values.exact
    return jnp.where(query.rounded & jnp.isfinite(values.exact), values.rounded, values.exact)
