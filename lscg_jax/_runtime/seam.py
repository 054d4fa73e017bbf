"""The seam between an engine, which decides where to evaluate, and the user's functions.

This is the reverse communication of L-BFGS-B and SLSQP. One *trial* is

    query = engine.ask_values(task, state)
    values, aux = functions.values(query)
    second = engine.ask_jacobian(task, state, query, values)
    state = engine.tell(task, state, Answer(query, values, second, *functions.derivatives(second)))

A driver runs that: `fused` in one compiled loop, and `host` from Python. An engine's program
depends on sizes and options alone.
"""

import abc
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Rounding(NamedTuple):
    """For each corner |u| of the kinks: its width, and a quadratic model for its derivatives."""

    width: Array
    centre: Array
    slope: Array
    curvature: Array
    across: Array  # for a norm, the curvature at right angles to its vector
    dual: Array  # the slope by the corner's multipliers, with which it weighs the corners inside it
    offset: Array  # zero. It is added to the corner, so that a derivative gives the corner's weight

    @classmethod
    def full(cls, part: Any) -> "Rounding":
        return cls(*[part] * len(cls._fields))


class Curvature(NamedTuple):
    """A request for the Hessian of Σ weightsᵢ·valuesᵢ, with respect to x / units."""

    wanted: Array
    weights: Array
    units: Array
    direction: Array  # to multiply it by, if it is not stored. With values, the step that led to x
    box: Any  # which differences must not leave


class Look(NamedTuple):
    """A request to tell whether x is on a kink: whether the argument of some corner is within this
    share of its size, which a secant to the point `beside` measures."""

    wanted: Array
    beside: Array
    share: Array


class Query(NamedTuple):
    """What to evaluate at x. A field is None for a problem that has no use for it."""

    x: Array
    exact: Array  # whether the user's function is wanted, as written
    rounded: Array | None = None  # whether its copy with rounded kinks is
    rounding: Rounding | None = None
    curvature: Curvature | None = None
    look: Look | None = None

    @property
    def wanted(self) -> Array:
        """In a query for values, `curvature.wanted` only says that the solve goes on."""
        wanted = self.exact if self.rounded is None else self.exact | self.rounded
        return wanted if self.curvature is None else wanted | self.curvature.wanted

    def only_if(self, condition: Array) -> "Query":
        rounded, curvature = (
            None if self.rounded is None else self.rounded & condition,
            self.curvature,
        )
        curvature = curvature and curvature._replace(wanted=curvature.wanted & condition)
        return self._replace(exact=self.exact & condition, rounded=rounded, curvature=curvature)


class Values(NamedTuple):
    """The objectives, and then the constraints' entries. What was not asked for is zero."""

    exact: Array
    rounded: Array | None = None
    arguments: Array | None = None  # of the copy's corners
    midway: Array | None = None  # the same half a step back, if some are norms
    followed: Array | None = None  # the same before levels are reset, if there are any
    on_kink: Array | None = None  # the answer to a look


class Answer(NamedTuple):
    query: Query
    values: Values
    jacobian_query: Query  # for the copy's derivatives if it has widths, whatever `rounded` is
    jacobian: Any
    hessian: Any = None


class Functions(Protocol):
    """The user's side of the seam: a pytree, whose leaves are the data that the functions read."""

    @property
    def aux(self) -> Any:
        """The shapes and dtypes of the auxiliary output."""

    def shapes(self, objective: Any) -> Answer: ...

    def values(self, query: Query) -> tuple[Values, Any]: ...

    def derivatives(self, query: Query) -> tuple[Any, Any]:
        """The Jacobian and the Hessian."""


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

    def report(self, task: Any, state: Any) -> Any:
        """For a driver's listener."""

    def finish(self, task: Any, state: Any) -> Any: ...


class Relay(abc.ABC):
    """An engine of two, of which the second goes on from some outputs of the first. The host
    compiles the second only once it is needed. Tasks are rearranged here, and nothing is computed,
    so leaves may also be shapes or have a row for each solve."""

    first: Engine
    second: Engine

    @abc.abstractmethod
    def first_task(self, task: Any) -> Any: ...

    @abc.abstractmethod
    def hands_over(self, outputs: Any) -> Any: ...

    @abc.abstractmethod
    def second_task(self, task: Any, outputs: Any) -> Any: ...


def keeps_aux(engine: Engine, state: Any, query: Query) -> Array:
    """Whether the trial that led to this state evaluated the point that it reports."""
    return query.exact & jnp.array_equal(engine.position(state), query.x, equal_nan=True)
