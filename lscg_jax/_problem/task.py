"""One start's problem as an engine gets it, and what any engine says of its solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from lscg_jax._problem.objective import Objective
from lscg_jax._runtime.seam import Rounding
from lscg_jax.result import Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    objective: Objective
    x0: Array
    tol: Array | None
    max_iter: Array
    warm: Any = None  # what a neighbouring solve has learnt
    earlier: "Counts | None" = None  # the work of a descent that has met a kink at x0


class Counts(NamedTuple):
    n_iter: Array
    n_fun: Array
    n_jac: Array
    n_subproblem: Array


class View(NamedTuple):
    """A solve in progress."""

    x: Array
    fun: Array  # with the constraints' entries
    direction: Array
    theta: Array
    n_iter: Array
    status: Array
    searching: Array  # the iterate has its direction


class Solution(NamedTuple):
    """A result, and what its derivative and a front need."""

    result: Result
    multipliers: Array | None  # of the rows, if there are ties or limits
    side: Array  # −1 for a variable that its lower bound holds, +1 for an upper one, and else 0
    feasible: Array
    rounding: Rounding | None = None  # the kinks' model there
    loan: Any = None  # the descent's metric, if the task had a warm start
    on_kink: Array | None = None  # the descent has stopped there

    @property
    def counts(self) -> Counts:
        return Counts(*(getattr(self.result, name) for name in Counts._fields))
