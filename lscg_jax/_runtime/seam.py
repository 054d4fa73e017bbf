"""The seam between an engine, which decides where to evaluate, and the user's functions.

This is the reverse communication of L-BFGS-B and SLSQP. One *trial* is

    query = engine.ask_values(task, state)
    values, aux = functions.values(query)
    second = engine.ask_jacobian(task, state, query, values)
    state = engine.tell(task, state, Answer(query, values, second, functions.jacobian(second)))

A driver runs that: `fused` in one compiled loop, and `host` from Python. An engine's program
depends on sizes and options alone. Products with a Hessian would be a third question of a trial,
with its own flag for whether they are wanted.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Query(NamedTuple):
    """What to evaluate at x. The last two fields are None for a problem without kinks."""

    x: Array
    exact: Array  # whether the user's function is wanted, as written
    rounded: Array | None = None  # whether its copy with rounded kinks is
    width: Array | None = None  # over which those are rounded

    @property
    def wanted(self) -> Array:
        return self.exact if self.rounded is None else self.exact | self.rounded

    def only_if(self, condition: Array) -> "Query":
        rounded = None if self.rounded is None else self.rounded & condition
        return self._replace(exact=self.exact & condition, rounded=rounded)


class Values(NamedTuple):
    """The objectives, and then the constraints' entries. What was not asked for is zero."""

    exact: Array
    rounded: Array | None = None


class Answer(NamedTuple):
    query: Query
    values: Values
    jacobian_query: Query  # it asks for one of the two forms at most
    jacobian: Array


class Functions(Protocol):
    """The user's side of the seam: a pytree, whose leaves are the data that the functions read."""

    @property
    def aux(self) -> Any:
        """The shapes and dtypes of the auxiliary output."""

    def shapes(self) -> tuple[Query, Values]: ...

    def values(self, query: Query) -> tuple[Values, Any]: ...

    def jacobian(self, query: Query) -> Array: ...


class Engine(Protocol):
    """Pure functions of a task and a state, both pytrees. An engine is a frozen dataclass."""

    def begin(self, task: Any) -> Any: ...

    def ask_values(self, task: Any, state: Any) -> Query: ...

    def ask_jacobian(self, task: Any, state: Any, query: Query, values: Values) -> Query: ...

    def tell(self, task: Any, state: Any, answer: Answer) -> Any: ...

    def running(self, state: Any) -> Array: ...

    def position(self, state: Any) -> Array:
        """The x that the result would have."""

    def entry(self, task: Any, state: Any) -> tuple[Array, Any]:
        """The row of the history that describes this state: its index, and its contents."""

    def finish(self, task: Any, state: Any) -> Any: ...


def keeps_aux(engine: Engine, state: Any, query: Query) -> Array:
    """Whether the trial that led to this state evaluated the point that it reports."""
    return query.exact & jnp.array_equal(engine.position(state), query.x, equal_nan=True)
