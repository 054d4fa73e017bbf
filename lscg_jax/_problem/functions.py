"""The user's functions on a flat vector. This is the only place that evaluates them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.outputs import Names
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.arrays import cond
from lscg_jax._runtime.seam import Query, Values
from lscg_jax._runtime.xla import vary_like


class Replays(NamedTuple):
    """Traced functions `f(parameters, x)`. Those of the rounded copy take a width too, and are
    None if there are no kinks."""

    values: Any  # it also gives the auxiliary output
    jacobian: Any
    rounded_values: Any = None
    rounded_jacobian: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What is static about the functions. `fun` is traced once, and replayed from here."""

    layout: Layout
    size: int  # of the values, with the constraints' entries
    names: Names
    aux: Any  # shapes and dtypes
    replays: Replays


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    """Everything that may be traced is a leaf, including what the user's function closes over, so
    that batching and differentiation rules see it."""

    program: Program = dataclasses.field(metadata={"static": True})
    parameters: Replays  # a list for each

    @property
    def aux(self) -> Any:
        return self.program.aux

    def shapes(self) -> tuple[Query, Values]:
        """Those of a query, and of its values."""
        layout, kinked = self.program.layout, self.program.replays.rounded_values is not None
        x, fun, width = (
            jax.ShapeDtypeStruct(shape, layout.dtype)
            for shape in ((layout.size,), (self.program.size,), ())
        )
        flag = jax.ShapeDtypeStruct((), bool)
        query: Any = (x, flag, flag, width) if kinked else (x, flag)
        values: Any = (fun, fun) if kinked else (fun,)
        return Query(*query), Values(*values)

    def values(self, query: Query) -> tuple[Values, Any]:
        """Without kinks, every query is for the exact values."""
        query = vary_like(query, query)
        if query.rounded is None:
            exact, aux = self._replay("values", query.x)
            return Values(exact), aux
        shape = jax.ShapeDtypeStruct((self.program.size,), query.x.dtype)
        exact, aux = cond(
            query.exact, lambda: self._replay("values", query.x), _zeros((shape, self.aux))
        )
        rounded = cond(
            query.rounded,
            lambda: self._replay("rounded_values", query.x, query.width),
            _zeros(shape),
        )
        return Values(exact, rounded), aux

    def jacobian(self, query: Query) -> Array:
        x, query = query.x, vary_like(query, query)
        nothing = _zeros(jax.ShapeDtypeStruct((self.program.size, x.size), x.dtype))

        def exact() -> Array:
            return cond(query.exact, lambda: self._replay("jacobian", x), nothing)

        if query.rounded is None:
            return exact()
        return cond(query.rounded, lambda: self._replay("rounded_jacobian", x, query.width), exact)

    def _replay(self, name: str, *operands: Any) -> Any:
        return getattr(self.program.replays, name)(getattr(self.parameters, name), *operands)


def _zeros(shapes: Any) -> Callable[[], Any]:
    return lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
