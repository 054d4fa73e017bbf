"""Kinks without constraints: the descent solves the function as written, and hands over to the
Newton engine only if it ends, or is slow, next to a kink."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import Newton
from lscg_jax._problem.functions import SECANT, met_share
from lscg_jax._problem.objective import Shape
from lscg_jax._problem.task import Report, Solution, Task, View
from lscg_jax._runtime import seam
from lscg_jax._runtime.arrays import cond, scattered, select, when
from lscg_jax._runtime.seam import Answer, Look, Query, Values
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import History, Status

# Iterations of the descent before a look for kinks, and where a Newton step takes many products.
_PATIENCE, _LONG_PATIENCE = 60, 400
_NEAR = 1e-2  # of its size: a corner that may be why a descent has failed or is slow


class _Looking(NamedTuple):
    descent: Any
    due: Array  # the next trial is a look
    last: Array  # the iteration of the last one
    on_kink: Array


@dataclasses.dataclass(frozen=True)
class Lookout:
    """A descent that stops if a look finds it on a kink. Looks change none of its steps."""

    descent: Any
    patience: int

    def begin(self, task: Task) -> _Looking:
        no = jnp.array(False)
        due = no if task.warm is None else task.warm.on_kink
        return vary_like(_Looking(self.descent.begin(task), due, jnp.int32(0), no), task)

    def ask_values(self, task: Task, state: _Looking) -> Query:
        view, query = self.descent.view(state.descent), self.descent.ask_values(task, state.descent)

        def beside() -> Array:
            step = SECANT * self.descent.units(task, state.descent) * scattered(view.x, 0)
            return task.objective.beside(view.x, step)

        share = jnp.where(view.status == int(Status.CONVERGED), met_share(view.x), _NEAR)
        # The slope is not finite at a norm's tip, whatever its argument's size.
        share = jnp.where(view.status == int(Status.NON_FINITE), jnp.inf, share)
        look = Look(state.due, cond(state.due, beside, lambda: view.x), share.astype(view.x.dtype))
        return query._replace(x=jnp.where(state.due, view.x, query.x), look=look)

    def ask_jacobian(self, task: Task, state: _Looking, query: Query, values: Values) -> Query:
        return self.descent.ask_jacobian(task, state.descent, query, values).only_if(~state.due)

    def tell(self, task: Task, state: _Looking, answer: Answer) -> _Looking:
        descent = when(~state.due, lambda s: self.descent.tell(task, s, answer), state.descent)
        view = self.descent.view(descent)
        slow = view.searching & (view.n_iter >= state.last + self.patience)
        hopeless = ((view.status == int(Status.MAX_ITER)) & (view.n_iter >= task.max_iter)) | (
            view.status == int(Status.UNBOUNDED)
        )
        due = ~state.due & (slow | ~self.descent.running(descent)) & ~hopeless
        due &= jnp.all(jnp.isfinite(view.fun))
        on_kink: Any = answer.values.on_kink
        return _Looking(descent, due, jnp.where(due, view.n_iter, state.last), on_kink)

    def running(self, state: _Looking) -> Array:
        return state.due | (self.descent.running(state.descent) & ~state.on_kink)

    def position(self, state: _Looking) -> Array:
        return self.descent.position(state.descent)

    def view(self, state: _Looking) -> View:
        view = self.descent.view(state.descent)
        status = jnp.where(state.due, int(Status.RUNNING), view.status)
        return view._replace(status=status, searching=view.searching & ~state.due)

    def entry(self, task: Task, state: _Looking) -> tuple[Array, History]:
        return self.descent.entry(task, state.descent)

    def report(self, task: Task, state: _Looking) -> Report:
        report = self.descent.report(task, state.descent)
        goes_on = state.due | state.on_kink
        return report._replace(status=jnp.where(goes_on, int(Status.RUNNING), report.status))

    def finish(self, task: Task, state: _Looking) -> Solution:
        solution = self.descent.finish(task, state.descent)
        if (warm := solution.warm_start) is not None:
            warm = warm.changed(warm.weights, warm.exists & ~state.on_kink, True)
        return solution._replace(warm_start=warm, on_kink=state.on_kink)


class _Both(NamedTuple):
    first: _Looking
    second: Any


@dataclasses.dataclass(frozen=True)
class Relay(seam.Relay):
    """The host runs the two engines in turn. For a fused loop, this is one engine with both."""

    first: Lookout
    second: Newton
    shape: Shape

    @classmethod
    def of(cls, descent: Any, shape: Shape) -> "Relay":
        patience = _LONG_PATIENCE if shape.storage == "products" else _PATIENCE
        return cls(Lookout(descent, patience), Newton(), shape)

    def first_task(self, task: Task) -> Task:
        objective = dataclasses.replace(task.objective, shape=self.shape.for_lookout())
        return dataclasses.replace(task, objective=objective)

    def hands_over(self, solution: Solution) -> Any:
        return solution.on_kink

    def second_task(self, task: Task, solution: Solution) -> Task:
        objective, result = dataclasses.replace(task.objective, shape=self.shape), solution.result
        return Task(
            objective, result.x, task.tol, task.max_iter, None, solution.counts, task.enough
        )

    def begin(self, task: Task) -> _Both:
        first = self.first.begin(task)
        return _Both(first, self.second.begin(self._handed(task, first)))

    def ask_values(self, task: Task, both: _Both) -> Query:
        first = self.first.ask_values(task, both.first)
        second = self.second.ask_values(self._handed(task, both.first), both.second)
        return _joined(both, first, second)

    def ask_jacobian(self, task: Task, both: _Both, query: Query, values: Values) -> Query:
        first = self.first.ask_jacobian(task, both.first, query, values)
        handed = self._handed(task, both.first)
        return _joined(both, first, self.second.ask_jacobian(handed, both.second, query, values))

    def tell(self, task: Task, both: _Both, answer: Answer) -> _Both:
        was_handed = both.first.on_kink
        first = when(~was_handed, lambda s: self.first.tell(task, s, answer), both.first)
        handed = self._handed(task, first)
        second = when(was_handed, lambda s: self.second.tell(handed, s, answer), both.second)
        second = when(first.on_kink & ~was_handed, lambda _: self.second.begin(handed), second)
        return _Both(first, second)

    def running(self, both: _Both) -> Array:
        return self._either(both, lambda engine, state: engine.running(state))

    def position(self, both: _Both) -> Array:
        return self._either(both, lambda engine, state: engine.position(state))

    def view(self, both: _Both) -> View:
        return self._either(both, lambda engine, state: engine.view(state))

    def entry(self, task: Task, both: _Both) -> tuple[Array, History]:
        return self._either(both, lambda engine, state: engine.entry(task, state))

    def report(self, task: Task, both: _Both) -> Report:
        return self._either(both, lambda engine, state: engine.report(task, state))

    def finish(self, task: Task, both: _Both) -> Solution:
        first = self.first.finish(task, both.first)
        second = self.second.finish(self.second_task(task, first), both.second)
        parts: Any = (
            b if a is None else a if b is None else select(both.first.on_kink, b, a)
            for a, b in zip(first, second, strict=True)
        )
        solution = Solution(*parts)
        return solution._replace(multipliers=None) if first.multipliers is None else solution

    def _handed(self, task: Task, first: _Looking) -> Task:
        return self.second_task(task, self.first.finish(task, first))

    def _either(self, both: _Both, read: Any) -> Any:
        second, first = read(self.second, both.second), read(self.first, both.first)
        return select(both.first.on_kink, second, first)


def _joined(both: _Both, first: Query, second: Query) -> Query:
    handed = both.first.on_kink
    x, exact = select(handed, second[:2], first[:2])
    return second.only_if(handed)._replace(x=x, exact=exact, look=first.look)
