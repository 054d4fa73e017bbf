"""A descent on a function with kinks, which stops if it ends or is slow next to one."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.kinks.nearness import SECANT, met_share
from lscg_jax._problem.objective import Shape
from lscg_jax._problem.task import Report, Solution, Task, View
from lscg_jax._runtime.arrays import cond, scattered, when
from lscg_jax._runtime.ask_tell import Answer, KinkTest, Query, Values
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import History, Status

# Iterations between tests for a kink. The second is for where a Newton step takes many products.
_PATIENCE, _LONG_PATIENCE = 60, 400
_NEAR = 1e-2  # of its scale: a kink that is this near may be why a descent has failed or is slow


class _State(NamedTuple):
    descent: Any
    due: Array  # the next step is a test
    last: Array  # the iteration of the last test
    on_kink: Array


@dataclasses.dataclass(frozen=True)
class UntilKink:
    """An engine that wraps the descent. When that ends, and every `patience` iterations, it spends
    a step on testing whether the iterate is on a kink. The tests change none of the iterates."""

    descent: Any
    patience: int

    @classmethod
    def of(cls, descent: Any, shape: Shape) -> "UntilKink":
        return cls(descent, _LONG_PATIENCE if shape.storage == "products" else _PATIENCE)

    def begin(self, task: Task) -> _State:
        no = jnp.array(False)
        due = no if task.warm is None else task.warm.on_kink
        return vary_like(_State(self.descent.begin(task), due, jnp.int32(0), no), task)

    def ask_values(self, task: Task, state: _State) -> Query:
        view, query = self.descent.view(state.descent), self.descent.ask_values(task, state.descent)

        def beside() -> Array:
            step = SECANT * self.descent.scale_factors(task, state.descent) * scattered(view.x, 0)
            return task.objective.beside(view.x, step)

        share = jnp.where(view.status == int(Status.CONVERGED), met_share(view.x), _NEAR)
        # A norm has no finite slope at zero. So a descent that has ended in NON_FINITE counts as
        # being on a kink, however far the arguments are from zero.
        share = jnp.where(view.status == int(Status.NON_FINITE), jnp.inf, share)
        test = KinkTest(
            state.due, cond(state.due, beside, lambda: view.x), share.astype(view.x.dtype)
        )
        return query._replace(x=jnp.where(state.due, view.x, query.x), kink_test=test)

    def ask_jacobian(self, task: Task, state: _State, query: Query, values: Values) -> Query:
        second = self.descent.ask_jacobian(task, state.descent, query, values)
        return second._replace(exact=second.exact & ~state.due)

    def tell(self, task: Task, state: _State, answer: Answer) -> _State:
        descent = when(~state.due, lambda s: self.descent.tell(task, s, answer), state.descent)
        view = self.descent.view(descent)
        slow = view.searching & (view.n_iter >= state.last + self.patience)
        hopeless = (view.status == int(Status.MAX_ITER)) | (view.status == int(Status.UNBOUNDED))
        due = ~state.due & (slow | ~self.descent.running(descent)) & ~hopeless
        due &= jnp.all(jnp.isfinite(view.fun))
        on_kink: Any = answer.values.on_kink
        return _State(descent, due, jnp.where(due, view.n_iter, state.last), on_kink)

    def running(self, state: _State) -> Array:
        return state.due | (self.descent.running(state.descent) & ~state.on_kink)

    def position(self, state: _State) -> Array:
        return self.descent.position(state.descent)

    def view(self, state: _State) -> View:
        view = self.descent.view(state.descent)
        status = jnp.where(state.due, int(Status.RUNNING), view.status)
        return view._replace(status=status, searching=view.searching & ~state.due)

    def entry(self, task: Task, state: _State) -> tuple[Array, History]:
        return self.descent.entry(task, state.descent)

    def report(self, task: Task, state: _State) -> Report:
        report = self.descent.report(task, state.descent)
        goes_on = state.due | state.on_kink
        return report._replace(status=jnp.where(goes_on, int(Status.RUNNING), report.status))

    def finish(self, task: Task, state: _State) -> Solution:
        solution = self.descent.finish(task, state.descent)
        if (warm := solution.warm_start) is not None:
            warm = warm.changed(warm.weights, warm.exists & ~state.on_kink, True)
        return solution._replace(warm_start=warm, on_kink=state.on_kink)
