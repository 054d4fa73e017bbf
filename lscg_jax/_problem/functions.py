"""The user's functions on a flat vector. This is the only place that evaluates them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.objective import Shape
from lscg_jax._problem.outputs import Names
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.arrays import cond
from lscg_jax._runtime.seam import Answer, Curvature, Query, Rounding, Values
from lscg_jax._runtime.xla import vary_like


class Replays(NamedTuple):
    """Traced functions `f(parameters, x)`, or None. Hessians take a `Curvature` too, and then all
    those of the rounded copy a `Rounding`."""

    values: Any  # it also gives the auxiliary output
    jacobian: Any
    hessian: Any = None
    rounded_values: Any = None  # and this the corners' arguments
    rounded_model: Any = None
    rounded_jacobian: Any = None
    rounded_hessian: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What is static about the functions. `fun` is traced once, and replayed from here."""

    layout: Layout
    shape: Shape
    names: Names
    aux: Any  # shapes and dtypes, as are the next two
    jacobian: Any
    hessian: Any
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

    def shapes(self, box: Any) -> Answer:
        program, shape = self.program, self.program.shape
        vectors: Any = (
            jax.ShapeDtypeStruct((size,), program.layout.dtype)
            for size in (shape.n, shape.size, shape.corners)
        )
        x, fun, corners = vectors
        flag: Any = jax.ShapeDtypeStruct((), bool)
        query: Any = [x, flag, None, None, None]
        values: Any = [fun]
        if shape.corners:
            query[2:4] = flag, Rounding(*[corners] * len(Rounding._fields))
            values += [fun, corners, corners if shape.norms else None]
        if shape.storage:
            query[4] = Curvature(flag, fun, x, x, box and jax.tree.map(lambda _: x, box))
        return Answer(
            Query(*query), Values(*values), Query(*query), program.jacobian, program.hessian
        )

    def values(self, query: Query) -> tuple[Values, Any]:
        """A plain query is always for the exact values."""
        query = vary_like(query, query)
        if query.curvature is None:
            exact, aux = self._replay("values", query.x)
            return Values(exact), aux
        shapes = self.shapes(None).values
        exact, aux = cond(
            query.exact, lambda: self._replay("values", query.x), _zeros((shapes.exact, self.aux))
        )
        if query.rounded is None:
            return Values(exact), aux
        return Values(
            exact, *cond(query.rounded, lambda: self._rounded(query), _zeros(shapes[1:]))
        ), aux

    def _rounded(self, query: Query) -> tuple[Any, ...]:
        def at(x: Array) -> Any:
            return self._replay("rounded_values", x, query.rounding)

        if not self.program.shape.norms:
            return *at(query.x), None
        assert query.curvature is not None
        fun, arguments = jax.lax.map(
            at, jnp.stack([query.x, query.x - query.curvature.direction / 2])
        )
        return fun[0], arguments[0], arguments[1]

    def derivatives(self, query: Query) -> tuple[Any, Any]:
        x, exact, _, rounding, asked = vary_like(query, query)
        jacobian = cond(exact, lambda: self.jacobian(x, rounding), _zeros(self.program.jacobian))
        if asked is None:
            return jacobian, None
        hessian = functools.partial(self._either, "hessian", rounding, x, asked)
        return jacobian, cond(asked.wanted, hessian, _zeros(self.program.hessian))

    def jacobian(self, x: Array, rounding: Rounding | None) -> Any:
        return self._either("jacobian", rounding, x)

    def modelled(self, x: Array, rounding: Rounding | None) -> tuple[Array, Any]:
        """Values whose derivatives are those of `jacobian`, and the auxiliary output."""
        exact, aux = self._replay("values", x)
        if rounding is None:
            return exact, aux
        model = self._replay("rounded_model", x, rounding)[0]
        return jnp.where(jnp.any(rounding.width > 0), model, exact), aux

    def _either(self, name: str, rounding: Rounding | None, *operands: Any) -> Any:
        """That of the copy if there are widths, and else that of the function as written."""
        exact = functools.partial(self._replay, name, *operands)
        if rounding is None:
            return exact()
        rounded = functools.partial(self._replay, f"rounded_{name}", *operands, rounding)
        if getattr(self.program.replays, name) is None:
            return rounded()
        return cond(jnp.any(rounding.width > 0), rounded, exact)

    def _replay(self, name: str, *operands: Any) -> Any:
        return getattr(self.program.replays, name)(getattr(self.parameters, name), *operands)


def _zeros(shapes: Any) -> Callable[[], Any]:
    return lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
