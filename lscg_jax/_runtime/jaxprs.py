"""Reading jaxprs, in the same way on every version of JAX."""

from collections.abc import Iterator
from typing import Any, TypeVar

import jax
from jax.extend.core import jaxprs_in_params

T = TypeVar("T")

CALLS = ("jit", "closed_call", "remat2")  # they compute their body, and have its derivative
STAIRCASES = ("floor", "ceil", "round")


def opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def callee(equation: Any) -> Any:
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def is_branch(equation: Any) -> bool:
    """A `cond`, but not one among platforms, of whose branches only one may be compiled."""
    return equation.primitive.name == "cond" and not equation.params.get("branches_platforms")


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr and of all the jaxprs nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def loop_parts(equation: Any, inputs: list[T]) -> tuple[Any, list[T], list[T], list[T]]:
    """The body of a `scan` or a `while`, and its constant, carried and scanned inputs."""
    params = equation.params
    if equation.primitive.name == "while":
        own, fixed = inputs[params["cond_nconsts"] :], params["body_nconsts"]
        return params["body_jaxpr"], own[:fixed], own[fixed:], []

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = opened(params["jaxpr"])
    end = unstacked(equation.invars, body.invars)
    fixed = end - unstacked(equation.outvars, body.outvars)
    return params["jaxpr"], inputs[:fixed], inputs[fixed:end], inputs[end:]


def bind(equation: Any, args: list[Any]) -> list[Any]:
    """Apply one equation."""
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager:
        results = equation.primitive.bind(*functions, *args, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def evaluate(closed: Any, *args: Any) -> list[Any]:
    return jax.core.eval_jaxpr(opened(closed), getattr(closed, "consts", []), *args)
