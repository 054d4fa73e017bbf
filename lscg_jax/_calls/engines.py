"""Which engine solves a task."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.engine import Descent
from lscg_jax._descent.minimax import Minimax
from lscg_jax._newton import Newton
from lscg_jax._newton.engine import Whole
from lscg_jax._problem.task import Solution, Task, View
from lscg_jax._runtime.arrays import as_precise, select, when
from lscg_jax._runtime.seam import Answer, Query, Values
from lscg_jax.result import History, Status

# Iterations of the descent before a look for kinks, and where a Newton step takes many products.
_PATIENCE, _LONG_PATIENCE = 60, 400
_NEAR = 1e-2  # of its size: a corner that may be why a descent has failed or is slow


def engine_for(task: Task) -> Any:
    if task.objective.constrained:
        return Newton()
    descent = Descent() if task.objective.unweighted is None else Minimax()
    return Relay(descent) if task.objective.shape.corners else descent


class Relayed(NamedTuple):
    descent: Any
    newton: Whole
    handed: Array  # the next trial is Newton's
    looked: Array  # the iteration of its last look


@dataclasses.dataclass(frozen=True)
class Relay:
    """For kinks without constraints: the descent on the function as written. Once that has ended
    or is slow, the Newton engine looks at its point, and takes over if there is a corner."""

    descent: Any
    newton: Newton = Newton()

    def begin(self, task: Task) -> Relayed:
        handed = jnp.array(False) if task.warm is None else task.warm.on_kinks
        return Relayed(self.descent.begin(task), self.newton.begin(task), handed, jnp.int32(0))

    def ask_values(self, task: Task, both: Relayed) -> Query:
        query = self.newton.ask_values(task, both.newton)
        x = self.descent.ask_values(task, both.descent).x
        plain = query._replace(x=x, exact=jnp.array(True), rounded=jnp.array(False))
        return select(both.handed, query, plain)

    def ask_jacobian(self, task: Task, both: Relayed, query: Query, values: Values) -> Query:
        second = self.newton.ask_jacobian(task, both.newton, query, values)
        own = self.descent.ask_jacobian(task, both.descent, _plain(query), values)
        return select(
            both.handed, second, second.only_if(jnp.array(False))._replace(exact=own.exact)
        )

    def tell(self, task: Task, both: Relayed, answer: Answer) -> Relayed:
        plain = answer._replace(jacobian_query=_plain(answer.jacobian_query))
        descent = when(~both.handed, lambda s: self.descent.tell(task, s, plain), both.descent)
        view = self.descent.view(descent)
        converged = view.status == int(Status.CONVERGED)
        near = jnp.where(converged, as_precise(view.x, 1e-5, 1e-3), _NEAR).astype(view.x.dtype)
        near = jnp.where(view.status == int(Status.NON_FINITE), jnp.inf, near)  # as at a norm's tip
        newton = when(both.handed, lambda s: self.newton.tell(task, s, answer, near), both.newton)

        patience = _LONG_PATIENCE if task.objective.shape.storage == "products" else _PATIENCE
        slow = view.searching & (view.n_iter >= both.looked + patience)
        hopeless = (view.status == int(Status.MAX_ITER)) | (view.status == int(Status.UNBOUNDED))
        looks = ~both.handed & (slow | ~self.descent.running(descent)) & ~hopeless
        looks &= jnp.all(jnp.isfinite(view.fun))
        counts = self.descent.counts(descent)
        newton = when(looks, lambda s: self.newton.resumed(task, s, view, counts), newton)
        handed = looks | (both.handed & ~self.newton.has_declined(newton))
        return Relayed(descent, newton, handed, jnp.where(looks, view.n_iter, both.looked))

    def running(self, both: Relayed) -> Array:
        return self._either(both, lambda engine, state: engine.running(state))

    def position(self, both: Relayed) -> Array:
        return self._either(both, lambda engine, state: engine.position(state))

    def view(self, both: Relayed) -> View:
        return self._either(both, lambda engine, state: engine.view(state))

    def entry(self, task: Task, both: Relayed) -> tuple[Array, History]:
        return self._either(both, lambda engine, state: engine.entry(task, state))

    def finish(self, task: Task, both: Relayed) -> Solution:
        ours, theirs = (
            self.descent.finish(task, both.descent),
            self.newton.finish(task, both.newton),
        )
        if ours.multipliers is None:
            theirs = theirs._replace(multipliers=None)
        return select(both.handed, theirs, ours._replace(rounding=theirs.rounding))

    def _either(self, both: Relayed, read: Any) -> Any:
        return select(both.handed, read(self.newton, both.newton), read(self.descent, both.descent))


def _plain(query: Query) -> Query:
    return Query(query.x, query.exact)
