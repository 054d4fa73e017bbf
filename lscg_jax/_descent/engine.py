"""The descent as an ask-and-tell engine. `conclude` takes in one trial point."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import trial
from lscg_jax._descent.auto import OnFront, auto_policy
from lscg_jax._descent.iteration import iterate
from lscg_jax._descent.line_search import Line
from lscg_jax._descent.paper import Paper, Unscaled
from lscg_jax._descent.points import Point
from lscg_jax._descent.policy import Policy
from lscg_jax._descent.progress import Progress
from lscg_jax._descent.states import (
    ESCAPE,
    PRODUCT,
    RESTART,
    SEARCH,
    START,
    Evaluation,
    Iterate,
    Start,
    State,
    Task,
)
from lscg_jax._descent.status import is_running
from lscg_jax._descent.uniqueness import has_unique_weights
from lscg_jax._problem.task import Counts, Event, Report, Solution, View, first_point, flat_result
from lscg_jax._runtime.arrays import first_code, peak, when
from lscg_jax._runtime.ask_tell import Answer, Query, Values
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import History, Status


def policy_of(task: Task) -> Policy:
    if task.scaling == "auto":
        return auto_policy(task)
    return Paper(task) if task.scaling == "paper" else Unscaled(task)


@dataclasses.dataclass(frozen=True)
class Descent:
    def begin(self, task: Task) -> State:
        """The state before anything is evaluated. Its first trial is the start itself."""
        objective, policy, x = task.objective, policy_of(task), first_point(task)
        preconditioner, scale, own = policy.begin(x)
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        vector, rows = jnp.zeros_like(x), jnp.zeros_like(scale)
        fun = jnp.zeros(objective.shape.size, x.dtype)
        jacobian = jnp.zeros((len(rows), x.size), x.dtype)
        offsets = None if objective.reference is None else rows
        point = Point(x, rows, jacobian, vector, rows, offsets, objective.box)
        state = State(
            phase=count + START,
            status=count + int(Status.RUNNING),
            counts=Counts(count, count, count, count),
            start=Start(peak(x), fun),
            iterate=Iterate(point, fun, jacobian, scale, rows, zero, vector, vector, zero, zero),
            line=Line.begin(zero, rows, zero, policy.search.init(rows)),
            progress=Progress(rows, count, rows),
            preconditioner=preconditioner,
            memory=task.method.rule.init(x),
            policy=own,
        )
        return vary_like(state._replace(line=policy.bounded(state, state.line)), task)

    def ask_values(self, task: Task, state: State) -> Query:
        return Query(trial.place(policy_of(task), state).x, jnp.array(True))

    def ask_jacobian(self, task: Task, state: State, query: Query, values: Values) -> Query:
        policy = policy_of(task)
        at = trial.place(policy, state)._replace(x=query.x)
        decrease = trial.sufficient_decrease(policy, state, at, values.exact)
        wanted = decrease.wants_jacobian(state.phase) & query.exact
        return Query(policy.just_inside(state, query.x), wanted)

    def tell(self, task: Task, state: State, answer: Answer) -> State:
        gradients = task.objective.gradients(answer.jacobian)
        found = Evaluation(answer.query.x, answer.values.exact, gradients)
        n_fun = state.counts.n_fun + 1
        n_jac = state.counts.n_jac + answer.jacobian_query.exact.astype(jnp.int32)
        state = state._replace(counts=state.counts._replace(n_fun=n_fun, n_jac=n_jac))
        return conclude(task, state, found)

    def running(self, state: State) -> Array:
        return is_running(state)

    def position(self, state: State) -> Array:
        return state.iterate.point.x

    def scale_factors(self, task: Task, state: State) -> Array:
        return policy_of(task).sizes(state, state.iterate.point.x)

    def view(self, state: State) -> View:
        it, searching = state.iterate, state.phase == SEARCH
        return View(
            it.point.x, it.fun, it.step, it.theta, state.counts.n_iter, state.status, searching
        )

    def entry(self, task: Task, state: State) -> tuple[Array, History]:
        it = state.iterate
        return state.counts.n_iter, History(it.point.x, it.fun, it.theta, it.step_size, it.beta)

    def report(self, task: Task, state: State) -> Report:
        event = first_code(
            (state.phase == RESTART, int(Event.RESTART)),
            (state.phase == PRODUCT, int(Event.SECOND_ORDER_TEST)),
            (state.phase == ESCAPE, int(Event.ESCAPE)),
            otherwise=int(Event.NONE),
        )
        view, step_size, tol = self.view(state), state.iterate.step_size, policy_of(task).tolerance
        return Report.of(task, view, step_size, tol, state.phase != START, event)

    def finish(self, task: Task, state: State) -> Solution:
        objective, point, scale = task.objective, state.iterate.point, state.iterate.scale
        side = jnp.zeros_like(point.x) if objective.box is None else objective.box.side(point.x)
        unscaled = point.weights * (jnp.min(scale) / scale)
        unique = jnp.full(objective.shape.m, has_unique_weights(objective, point, side == 0))
        result, total = flat_result(objective, self.view(state), unscaled, unique, state.counts)
        ties = None if objective.unweighted is None else unscaled / total
        found = result, ties, side.astype(jnp.int32), jnp.array(True)
        if not isinstance(policy := policy_of(task), OnFront):
            return Solution(*found)
        return Solution(*found, warm_start=policy.warm_start(state), gap=policy.gap(state) / total)


def conclude(task: Task, state: State, found: Evaluation) -> State:
    """Either move to the point that was evaluated, or choose the next one."""
    policy, searching = policy_of(task), state.phase == SEARCH
    at = trial.place(policy, state)._replace(x=found.x)
    decrease = trial.sufficient_decrease(policy, state, at, found.fun)
    outcome = trial.wolfe(policy, state, at, decrease, found)

    state = policy.before_trial(state, found)
    new_face = outcome.acceptable & state.line.at_limit
    if state.line.limit is not None:
        state = state._replace(preconditioner=state.preconditioner.uncouple(new_face & at.bent))

    def arrive(now: tuple[State, Array]) -> tuple[State, Array]:
        gradients = jnp.where(now[0].phase == RESTART, now[0].iterate.gradients, found.gradients)
        here = found._replace(gradients=gradients)
        return iterate(policy, now[0], here, ~searching | new_face, outcome.diverges)

    arrives = jnp.where(searching, outcome.acceptable, state.phase != PRODUCT)
    state, accepted = when(arrives, arrive, (state, jnp.array(False)))
    state = when(
        searching & ~accepted, lambda now: trial.next_trial(policy, now, decrease, outcome), state
    )
    return policy.after_trial(state, found)
