"""A node in the graph of a jaxpr's values."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

Place = tuple[int, ...]
"""The index of an equation, after those of the equations and the bodies that it is nested in."""


@dataclasses.dataclass(eq=False)
class Value:
    atom: Any
    place: Place
    sources: list["Value"]
    equation: Any = None  # None for an input, a constant, or what passes into or out of a body
    varies: bool = False  # it has a derivative with respect to x
    squares: bool = False  # it is a sum of squares, as under the root of a norm
    norm: bool = False  # it is such a root, or a constant multiple of one

    @property
    def operation(self) -> str:
        return "" if self.equation is None else self.equation.primitive.name


def constant(value: Value) -> Any:
    """The number that it is written as, or None."""
    if value.operation in ("broadcast_in_dim", "convert_element_type"):
        return constant(value.sources[0])
    scalar = isinstance(value.atom, Literal) and not jnp.ndim(value.atom.val)
    return value.atom.val if scalar else None
