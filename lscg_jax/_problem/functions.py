"""The user's functions on a flat vector. This is the only place that evaluates them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.objective import Objective, Shape
from lscg_jax._problem.outputs import Names
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._runtime.arrays import as_precise, cond
from lscg_jax._runtime.seam import Answer, Curvature, Look, Query, Rounding, Values
from lscg_jax._runtime.xla import vary_like

SECANT = 1e-2  # of the variables' sizes: the step over which other sizes are measured


def met_share(like: Array) -> float:
    """Of a corner's size: a point that is this near has met it."""
    return as_precise(like, 1e-5, 1e-3)


class Replays(NamedTuple):
    """Traced functions `f(parameters, x)`, or None. Hessians take a `Curvature` too, and then all
    those of the rounded copy a `Rounding`."""

    values: Any  # it also gives the auxiliary output
    jacobian: Any
    hessian: Any = None
    rounded_values: Any = None  # and this the corners' arguments
    rounded_followed: Any = None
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
    work: int  # the numbers that one evaluation reads
    may_be_sparse: bool
    is_plain: bool  # it has no custom reverse rule and no callback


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

    def shapes(self, objective: Objective) -> Answer:
        """Of what is asked and answered for an engine that knows the problem as this."""
        program, shape = self.program, objective.shape
        x, fun, corners, number = map(self._floats, (shape.n, shape.size, shape.corners, ()))
        flag: Any = jax.ShapeDtypeStruct((), bool)
        query, values = Query(x, flag), Values(fun)
        if shape.corners:
            query = query._replace(rounded=flag, rounding=Rounding.full(corners))
            values = Values(fun, *self._rounded_shapes())
        if shape.storage:
            box = objective.box and Box(x, x)
            query = query._replace(curvature=Curvature(flag, fun, x, x, box))
        answer = Answer(query, values, query, program.jacobian, shape.storage and program.hessian)
        if not shape.looks:
            return answer
        query = query._replace(look=Look(flag, x, number))
        return answer._replace(query=query, values=values._replace(on_kink=flag))

    def values(self, query: Query) -> tuple[Values, Any]:
        """Without a `curvature`, a query is always for the exact values."""
        query, shape = vary_like(query, query), self.program.shape
        fun = self._floats(shape.size)
        as_written = functools.partial(self._replay, "values", query.x)
        if query.curvature is None:
            exact, aux = as_written()
        else:
            exact, aux = cond(query.exact, as_written, _zeros((fun, self.aux)))
        values = Values(exact)
        if query.rounded is not None:
            blank = _zeros(self._rounded_shapes())
            values = Values(exact, *cond(query.rounded, lambda: self._rounded(query), blank))
        if (look := query.look) is not None:
            looked = functools.partial(self._is_on_kink, query.x, exact, look)
            values = values._replace(on_kink=cond(look.wanted, looked, lambda: jnp.array(False)))
        return values, aux

    def _is_on_kink(self, x: Array, exact: Array, look: Look) -> Array:
        """Never if the copy, with no width, lacks the function's own values."""
        shape = self.program.shape
        sharp = Rounding.full(vary_like(jnp.zeros(shape.corners, x.dtype), x))
        fun, arguments = jax.lax.map(
            lambda x: self._replay("rounded_values", x, sharp), jnp.stack([x, look.beside])
        )
        scales, sizes = (jnp.abs(both[1] - both[0]) / SECANT for both in (fun, arguments))
        near = (jnp.abs(arguments[0]) <= look.share * sizes) & (sizes > 0) & (sizes < jnp.inf)
        differs = jnp.abs(fun[0] - exact) > shape.eps**0.5 * (jnp.abs(exact) + scales)
        return (jnp.any(near) | (look.share == jnp.inf)) & ~jnp.any(differs)

    def _floats(self, shape: Any) -> Any:
        return jax.ShapeDtypeStruct(shape if shape == () else (shape,), self.program.layout.dtype)

    def _rounded_shapes(self) -> tuple[Any, ...]:
        shape = self.program.shape
        fun, corners = self._floats(shape.size), self._floats(shape.corners)
        return fun, corners, corners if shape.norms else None, corners if shape.levels else None

    def _rounded(self, query: Query) -> tuple[Any, ...]:
        def at(x: Array) -> Any:
            return self._replay("rounded_values", x, query.rounding)

        followed = None
        if self.program.shape.levels:
            followed = self._replay("rounded_followed", query.x, query.rounding)[1]
        if not self.program.shape.norms:
            return *at(query.x), None, followed
        assert query.curvature is not None
        fun, arguments = jax.lax.map(
            at, jnp.stack([query.x, query.x - query.curvature.direction / 2])
        )
        return fun[0], arguments[0], arguments[1], followed

    def derivatives(self, query: Query) -> tuple[Any, Any]:
        x, exact, _, rounding, asked, _ = vary_like(query, query)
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
