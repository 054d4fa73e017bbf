"""The ask-and-tell interface between an engine and the user's functions.

An engine decides where to evaluate, and never calls the functions itself. This is the reverse
communication of L-BFGS-B and SLSQP. So an engine's program depends on sizes and options alone, and
can be compiled once for many functions. `step` joins the two sides. `compiled` repeats it in a
`lax.while_loop`, and `python_loop` repeats it from Python.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class Smoothing(NamedTuple):
    """How each abs term |u| of a function's kinks is smoothed: its smoothing parameter ε, and a
    quadratic model of it around `centre`, which gives the derivatives."""

    epsilon: Array
    centre: Array
    slope: Array
    curvature: Array
    across: Array  # for a norm, the curvature at right angles to its vector
    # The slope by the abs term's multipliers, with which it weighs the abs terms inside it.
    dual: Array
    # Always zero. It is added to the term, so that the derivative by it gives the weight of the
    # term.
    offset: Array
    concave: Array  # the curvature that counts if the term has a negative weight

    @classmethod
    def full(cls, part: Any) -> "Smoothing":
        return cls(*[part] * len(cls._fields))


class Curvature(NamedTuple):
    """A request for the Hessian of Σ weightsᵢ·valuesᵢ, with respect to x / scale_factors."""

    wanted: Array
    weights: Array
    scale_factors: Array
    # A Hessian that is not stored is multiplied by this. In a query for values, it is the step that
    # led to x.
    direction: Array
    box: Any  # the bounds, which finite differences must not leave
    needed: Array | None = None  # the values whose gradients are. The Jacobian is zero elsewhere


class KinkTest(NamedTuple):
    """A request to tell whether x is on a kink: whether the argument of some abs term is within
    this share of its size, which a secant to the point `beside` measures."""

    wanted: Array
    beside: Array
    share: Array


class Query(NamedTuple):
    """What to evaluate at x. A field is None for a problem that has no use for it."""

    x: Array
    exact: Array  # whether the user's function is wanted, as written
    smoothed: Array | None = None  # whether its copy with smoothed kinks is
    smoothing: Smoothing | None = None
    curvature: Curvature | None = None
    kink_test: KinkTest | None = None


class Values(NamedTuple):
    """The objectives, and then the constraints' entries. What was not asked for is zero."""

    exact: Array
    smoothed: Array | None = None
    arguments: Array | None = None  # of the copy's abs terms
    midway: Array | None = None  # those half a step back, if some terms are norms
    followed: Array | None = None  # those before the epigraph variables of long maxima are reset
    on_kink: Array | None = None  # the answer to a `KinkTest`


class Answer(NamedTuple):
    query: Query
    values: Values
    # If some ε in it is above zero, it asks for the smoothed copy's derivatives.
    jacobian_query: Query
    jacobian: Any
    hessian: Any = None


class Functions(Protocol):
    """The user's side of the interface: a pytree, whose leaves are the data that the functions
    read."""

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


def step(
    query: Query,
    values: Callable[[Query], tuple[Values, Any]],
    ask_jacobian: Callable[[Query, Values], Query],
    derivatives: Callable[[Query], tuple[Any, Any]],
    tell: Callable[[Answer], T],
) -> tuple[T, Any]:
    """Evaluate one trial point, with its derivatives if the engine wants them, and tell the engine.
    Returns what `tell` does, and the auxiliary output of the user's function."""
    found, aux = values(query)
    second = ask_jacobian(query, found)
    return tell(Answer(query, found, second, *derivatives(second))), aux


def keeps_aux(engine: Engine, state: Any, query: Query) -> Array:
    """Whether the step that led to this state evaluated the point that the result would have."""
    return query.exact & jnp.array_equal(engine.position(state), query.x, equal_nan=True)
