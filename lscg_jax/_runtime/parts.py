"""Splitting a function whose output is joined from parts that share little of their work."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import partial_eval

_JOINS = ("concatenate", "stack", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type")
_MAX_PARTS = 32  # each gets a program of its own
_MULTIPLICATIONS = 8
_MAX_REPEATED = 1.5  # times the work of the whole


def split(fun: Callable[..., Array], *operands: Any) -> list[Callable[..., Array]]:
    """Functions whose outputs, flattened and joined, are the vector that `fun` returns."""
    closed = jax.make_jaxpr(fun)(*operands)
    jaxpr = closed.jaxpr
    makers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}

    def pieces(atom: Any) -> list[Any]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        if maker is None or maker.primitive.name not in _JOINS or atom.aval.ndim > 1:
            return [atom]
        sources: list[Any] = [source.aval for source in maker.invars]
        whole = sum(source.size for source in sources) == atom.aval.size
        if not whole or any(s.ndim > 1 or s.dtype != atom.aval.dtype for s in sources):
            return [atom]
        return [piece for source in maker.invars for piece in pieces(source)]

    def only(atom: Any) -> Any:
        return partial_eval.dce_jaxpr(jaxpr.replace(outvars=[atom]), [True], instantiate=True)[0]

    def evaluator(part: Any) -> Callable[..., Array]:
        return lambda *given: jax.core.eval_jaxpr(part, consts, *jax.tree.leaves(given))[0]

    consts, atoms = closed.consts, pieces(jaxpr.outvars[0])
    if not 1 < len(atoms) <= _MAX_PARTS or jaxpr.effects:
        return [fun]
    found = [*map(only, atoms)]
    if sum(map(work, found)) > _MAX_REPEATED * work(only(jaxpr.outvars[0])):
        return [fun]
    return [*map(evaluator, found)]


def work(jaxpr: Any, batched: bool = False) -> int:
    """The numbers that it reads, with a loop's body counted once for each of its steps.

    In a `batched` evaluation, all products are products of matrices. Their multiplications count
    instead, of which several take the time of reading one number.
    """
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(work(body, batched) for body in jaxprs_in_params(equation.params))
        steps = 1000 if equation.primitive.name == "while" else equation.params.get("length", 1)
        own = sum(getattr(atom.aval, "size", 0) for atom in equation.invars)
        if batched and equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            own = equation.outvars[0].aval.size * (1 + terms // _MULTIPLICATIONS)
        total += steps * inner + own
    return total
