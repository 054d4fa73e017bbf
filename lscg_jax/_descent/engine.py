"""The descent as an engine."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import scaling, trial
from lscg_jax._descent.loan import begin_with, loan_from
from lscg_jax._descent.states import (
    LEAP,
    PROBE,
    RESTART,
    SEARCH,
    START,
    State,
    Task,
    blank_state,
    is_running,
    row_weights,
)
from lscg_jax._problem.task import Event, Report, Solution, View, flat_result
from lscg_jax._runtime.arrays import first_case
from lscg_jax._runtime.seam import Answer, Query, Values
from lscg_jax.result import History


@dataclasses.dataclass(frozen=True)
class Descent:
    def begin(self, task: Task) -> State:
        return blank_state(task) if task.warm is None else begin_with(task, task.warm.loan)

    def ask_values(self, task: Task, state: State) -> Query:
        return Query(trial.next_step(task, state).x, jnp.array(True))

    def ask_jacobian(self, task: Task, state: State, query: Query, values: Values) -> Query:
        step = trial.next_step(task, state)._replace(x=query.x)
        wanted = trial.judge_values(task, state, step, values.exact).differentiate
        return Query(task.objective.just_inside(query.x), wanted & query.exact)

    def tell(self, task: Task, state: State, answer: Answer) -> State:
        return trial.conclude(task, state, answer.values.exact, answer)

    def running(self, state: State) -> Array:
        return is_running(state)

    def position(self, state: State) -> Array:
        return state.iterate.point.x

    def units(self, task: Task, state: State) -> Array:
        return scaling.units(state.iterate.point.x, state.iterate.floor, task.objective.box)

    def view(self, state: State) -> View:
        it, searching = state.iterate, state.phase == SEARCH
        return View(
            it.point.x, it.fun, it.step, it.theta, state.counts.n_iter, state.status, searching
        )

    def entry(self, task: Task, state: State) -> tuple[Array, History]:
        it = state.iterate
        return state.counts.n_iter, History(it.point.x, it.fun, it.theta, it.step_size, it.beta)

    def report(self, task: Task, state: State) -> Report:
        event = first_case(
            (state.phase == RESTART, int(Event.RESTART)),
            (state.phase == PROBE, int(Event.CHECK)),
            (state.phase == LEAP, int(Event.ESCAPE)),
            otherwise=int(Event.NONE),
        )
        view, step_size = self.view(state), state.iterate.step_size
        return Report.of(task, view, step_size, task.tolerance, state.phase != START, event)

    def finish(self, task: Task, state: State) -> Solution:
        objective, x = task.objective, state.iterate.point.x
        side = jnp.zeros_like(x) if objective.box is None else objective.box.side(x)
        result, weights = flat_result(objective, self.view(state), row_weights(state), state.counts)
        ties = None if objective.reference is None else weights
        found = result, ties, side.astype(jnp.int32), jnp.array(True)
        return Solution(*found, loan=None if task.warm is None else loan_from(state))
