"""Derivatives that do not depend on x: the Jacobian of linear constraints, and the Hessian of a
quadratic objective.

They are computed while a solve is set up. Its loop closes over them, as over any other data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from lscg_jax._problem import hessians
from lscg_jax._problem.jacobians import Values, autodiff
from lscg_jax._runtime import memory, parts, xla
from lscg_jax._runtime.arrays import zeros

_FEW = 32  # variables or rows, up to which computing a derivative again costs next to nothing


def jacobian(values: Values, mode: str, x: Array, *rest: Any) -> xla.Traced:
    """`autodiff`, with the rows of any large linear part of the values computed once."""
    many = min(x.size, jax.eval_shape(values, x, *rest).size) > _FEW
    each = parts.split(values, x, *rest) if many else []
    if not any(linear := [_is_large_and_linear(part, x, *rest) for part in each]):
        return autodiff(values, mode, x, *rest)

    def rows_of(part: Values, is_linear: bool) -> Values:
        traced = autodiff(lambda *given: part(*given).ravel(), mode, x, *rest)
        if not is_linear:
            return lambda *given: traced.replay(traced.tracers, *given)
        known = traced.replay(traced.tracers, *_blank(x, *rest))
        return lambda *_: known

    rows = [*map(rows_of, each, linear)]
    return xla.trace(lambda *given: jnp.concatenate([r(*given) for r in rows]), x, *rest)


def _is_large_and_linear(part: Values, x: Array, *rest: Any) -> bool:
    large = jax.eval_shape(part, x, *rest).size > _FEW
    return large and not _reads(_tangent(part), x, x, *rest)[1]


class Split(NamedTuple):
    """The values, by how their Hessians vary. Linear parts are in neither group."""

    quadratic: list[tuple[int, Values]]  # the index of each such value, and its function
    others: Values  # all the values, with zeros in place of the quadratic and linear ones
    varies: bool = True  # there are such others

    @classmethod
    def of(cls, values: Values, x: Array, *rest: Any) -> "Split":
        if not _FEW < x.size <= hessians.MOST_DENSE:
            return cls([], values)
        each = parts.split(values, x, *rest)
        sizes = [jax.eval_shape(part, x, *rest).size for part in each]
        quadratic, varying = [], []
        for part, size, first in zip(each, sizes, np.cumsum([0, *sizes]), strict=False):
            curved, varies = _reads(_second_tangent(part), x, x, *rest)
            varying.append(curved and (varies or size > 1))
            quadratic += [(int(first), part)] * (curved and not varying[-1])

        def others(x: Array, *rest: Any) -> Array:
            found = zip(each, sizes, varying, strict=True)
            return jnp.concatenate(
                [f(x, *rest).ravel() if v else jnp.zeros(k, x.dtype) for f, k, v in found]
            )

        return cls(quadratic, values if all(varying) else others, any(varying))

    def hessian(self, x: Array, *rest: Any) -> Callable[[Array, Array], Any]:
        """The quadratic values' share of the Hessian, for weights and scale factors."""
        known = [(k, _hessian(part, *_blank(x, *rest))) for k, part in self.quadratic]
        return lambda weights, scale: sum(
            weights[k] * scale[:, None] * matrix * scale[None] for k, matrix in known
        )


def _hessian(part: Values, x: Array, *rest: Any) -> Array:
    def product(v: Array) -> Array:
        return _tangent(jax.grad(lambda *given: part(*given).sum()))(v, x, *rest)

    scratch = memory.scratch(jax.make_jaxpr(product)(x)) / x.dtype.itemsize
    return jax.lax.stop_gradient(hessians.dense(product, x, hessians.batch_for(scratch)))


def _tangent(function: Values) -> Values:
    return lambda v, x, *rest: jax.jvp(lambda x: function(x, *rest), (x,), (v,))[1]


def _second_tangent(function: Values) -> Values:
    return lambda v, *given: _tangent(lambda *given: _tangent(function)(v, *given))(v, *given)


def _reads(function: Values, *operands: Any) -> tuple[bool, bool]:
    """Whether the result depends on the first operand, and whether on any other. A function
    without a forward derivative counts as depending on all."""
    try:
        used = partial_eval.dce_jaxpr(jax.make_jaxpr(function)(*operands).jaxpr, [True])[1]
    except (TypeError, ValueError, NotImplementedError):
        return True, True
    return used[0], any(used[1:])


def _blank(*operands: Any) -> Any:
    """Unlike a start, these are shared by all the members of a batch."""
    return xla.vary_like(zeros(operands), operands)
