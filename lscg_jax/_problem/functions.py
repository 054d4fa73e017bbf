"""The user's functions on a flat vector. This is the only place that evaluates them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.kinks import nearness
from lscg_jax._problem.objective import Objective, Shape
from lscg_jax._problem.outputs import Names
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._rates import ConstraintNames
from lscg_jax._runtime.arrays import costly_cond, zeros
from lscg_jax._runtime.ask_tell import Answer, Curvature, KinkTest, Query, Smoothing, Values
from lscg_jax._runtime.xla import vary_like


class Replays(NamedTuple):
    """Traced functions `f(parameters, x)`, or None. Hessians take a `Curvature` too, and then all
    those of the smoothed copy a `Smoothing`."""

    values: Any  # it also gives the auxiliary output
    jacobian: Any
    hessian: Any = None
    smoothed_values: Any = None  # and this the abs terms' arguments
    smoothed_followed: Any = None
    smoothed_model: Any = None
    smoothed_jacobian: Any = None
    smoothed_hessian: Any = None
    some_rows: Any = None  # of the Jacobian, which a flag for each value picks


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What is static about the functions. `fun` is traced once, and replayed from here."""

    layout: Layout
    shape: Shape
    names: Names
    constraint_names: ConstraintNames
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
        x, fun, abs_terms, number = map(self._floats, (shape.n, shape.size, shape.abs_terms, ()))
        flag: Any = jax.ShapeDtypeStruct((), bool)
        query, values = Query(x, flag), Values(fun)
        if shape.abs_terms:
            query = query._replace(smoothed=flag, smoothing=Smoothing.full(abs_terms))
            values = Values(fun, *self._smoothed_shapes())
        if shape.storage:
            box = objective.box and Box(x, x)
            needed: Any = jax.ShapeDtypeStruct(fun.shape, bool) if shape.screened else None
            query = query._replace(curvature=Curvature(flag, fun, x, x, box, needed))
        answer = Answer(query, values, query, program.jacobian, shape.storage and program.hessian)
        if not shape.tests_kinks:
            return answer
        query = query._replace(kink_test=KinkTest(flag, x, number))
        return answer._replace(query=query, values=values._replace(on_kink=flag))

    def values(self, query: Query) -> tuple[Values, Any]:
        """Without a `curvature`, a query is always for the exact values."""
        query, shape = vary_like(query, query), self.program.shape
        fun = self._floats(shape.size)
        as_written = functools.partial(self._replay, "values", query.x)
        if query.curvature is None:
            exact, aux = as_written()
        else:
            exact, aux = costly_cond(query.exact, as_written, _zeros((fun, self.aux)))
        values = Values(exact)
        if query.smoothed is not None:
            blank = _zeros(self._smoothed_shapes())
            values = Values(
                exact, *costly_cond(query.smoothed, lambda: self._smoothed(query), blank)
            )
        if (test := query.kink_test) is not None:
            tested = functools.partial(self._is_on_kink, query.x, exact, test)
            values = values._replace(
                on_kink=costly_cond(test.wanted, tested, lambda: jnp.array(False))
            )
        return values, aux

    def _is_on_kink(self, x: Array, exact: Array, test: KinkTest) -> Array:
        shape = self.program.shape
        sharp = Smoothing.full(vary_like(jnp.zeros(shape.abs_terms, x.dtype), x))
        fun, arguments = jax.lax.map(
            lambda x: self._replay("smoothed_values", x, sharp), jnp.stack([x, test.beside])
        )
        changes, scales = (abs(both[1] - both[0]) / nearness.SECANT for both in (fun, arguments))
        near = nearness.is_near(arguments[0], scales, test.share) | (test.share == jnp.inf)
        return near & nearness.copy_agrees(fun[0] - exact, jnp.abs(exact) + changes, shape.eps)

    def _floats(self, shape: Any) -> Any:
        return jax.ShapeDtypeStruct(shape if shape == () else (shape,), self.program.layout.dtype)

    def _smoothed_shapes(self) -> tuple[Any, ...]:
        shape = self.program.shape
        fun, abs_terms = self._floats(shape.size), self._floats(shape.abs_terms)
        return (
            fun,
            abs_terms,
            abs_terms if shape.norms else None,
            abs_terms if shape.epigraphs else None,
        )

    def _smoothed(self, query: Query) -> tuple[Any, ...]:
        def at(x: Array) -> Any:
            return self._replay("smoothed_values", x, query.smoothing)

        followed = None
        if self.program.shape.epigraphs:
            followed = self._replay("smoothed_followed", query.x, query.smoothing)[1]
        if not self.program.shape.norms:
            return *at(query.x), None, followed
        assert query.curvature is not None
        fun, arguments = jax.lax.map(
            at, jnp.stack([query.x, query.x - query.curvature.direction / 2])
        )
        return fun[0], arguments[0], arguments[1], followed

    def derivatives(self, query: Query) -> tuple[Any, Any]:
        x, exact, _, smoothing, asked, _ = vary_like(query, query)
        rows = functools.partial(self.jacobian, x, smoothing)
        if asked is not None and asked.needed is not None:
            rows = functools.partial(self._replay, "some_rows", x, asked.needed)
        jacobian = costly_cond(exact, rows, _zeros(self.program.jacobian))
        if asked is None:
            return jacobian, None
        asked = asked._replace(needed=None)
        hessian = functools.partial(self._either, "hessian", smoothing, x, asked)
        return jacobian, costly_cond(asked.wanted, hessian, _zeros(self.program.hessian))

    def jacobian(self, x: Array, smoothing: Smoothing | None) -> Any:
        return self._either("jacobian", smoothing, x)

    def modelled(self, x: Array, smoothing: Smoothing | None) -> tuple[Array, Any]:
        """Values whose derivatives are those of `jacobian`, and the auxiliary output."""
        exact, aux = self._replay("values", x)
        if smoothing is None:
            return exact, aux
        model = self._replay("smoothed_model", x, smoothing)[0]
        return jnp.where(jnp.any(smoothing.epsilon > 0), model, exact), aux

    def _either(self, name: str, smoothing: Smoothing | None, *operands: Any) -> Any:
        """That of the copy if there are smoothing parameters, and else that of the function as
        written."""
        exact = functools.partial(self._replay, name, *operands)
        if smoothing is None:
            return exact()
        smoothed = functools.partial(self._replay, f"smoothed_{name}", *operands, smoothing)
        if getattr(self.program.replays, name) is None:
            return smoothed()
        return costly_cond(jnp.any(smoothing.epsilon > 0), smoothed, exact)

    def _replay(self, name: str, *operands: Any) -> Any:
        return getattr(self.program.replays, name)(getattr(self.parameters, name), *operands)


def _zeros(shapes: Any) -> Callable[[], Any]:
    return lambda: zeros(shapes)
