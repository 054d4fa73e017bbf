"""A method is a rule for the next direction, and a line search."""

import dataclasses
from typing import Any, NamedTuple, Protocol

from jax import Array

from lscg_jax._descent.line_search import LineSearch
from lscg_jax._descent.points import Move


class Turn(NamedTuple):
    """The direction that a rule proposes at a new iterate."""

    direction: Array
    beta: Array
    sufficient: Array  # False asks the line search for a better iterate
    memory: Any


class Rule(Protocol):
    @property
    def subproblems(self) -> int:
        """How many subproblems a turn solves, beyond that for the steepest direction."""

    def init(self, x: Array) -> Any:
        """The memory before the first turn."""

    def __call__(self, move: Move, memory: Any) -> Turn:
        """A pure function. The direction must be feasible, and descend whatever `sufficient` is."""


@dataclasses.dataclass(frozen=True)
class Method:
    """A method, as the factories of this module return it. Its fields are not public."""

    name: str
    rule: Rule
    search: LineSearch
