"""What the argument `scaling` decides: the scale factors of a solve, its stop, and its restarts."""

import abc
import dataclasses
from typing import Any, NamedTuple

from jax import Array

from lscg_jax._descent.line_search import Line, LineSearch
from lscg_jax._descent.points import Move
from lscg_jax._descent.preconditioner import Dense, Preconditioner
from lscg_jax._descent.states import Evaluation, State, Task
from lscg_jax._problem.variables import Box


class Secant(NamedTuple):
    """A new point beside the iterate, in the iterate's scaling and in the preconditioner's
    coordinates."""

    x: Array
    rows: Array
    room: Box | None
    displacement: Array
    fresh: Array  # no step led here in this preconditioner


class Verdict(NamedTuple):
    """On a new iterate."""

    critical: Array  # θ is within the tolerance
    converged: Array
    exhausted: Array  # restarts have not helped
    by_round_off: Array  # the point is so nearly critical that round-off would be to blame for that
    suffices: Array | bool = False  # more work would not show


@dataclasses.dataclass(frozen=True)
class Policy(abc.ABC):
    """A policy alone reads and writes `State.policy`."""

    task: Task

    @property
    def search(self) -> LineSearch:
        return self.task.method.search

    @property
    @abc.abstractmethod
    def tolerance(self) -> Array | float: ...

    @abc.abstractmethod
    def begin(self, x: Array) -> tuple[Preconditioner, Array, Any]:
        """The first preconditioner, the objectives' first scale, and the policy's own state."""

    @abc.abstractmethod
    def sizes(self, state: State, x: Array) -> Array:
        """The magnitude of each variable, which is never zero."""

    @abc.abstractmethod
    def spacing(self, state: State) -> Array:
        """The least move of each variable that counts as one."""

    @abc.abstractmethod
    def divisors(self, state: State, secant: Secant) -> Array:
        """By how much more each objective is to be divided from the new point on."""

    @abc.abstractmethod
    def with_theta(self, state: State) -> State:
        """The state at a new iterate, with its measure of criticality."""

    @abc.abstractmethod
    def begin_search(self, state: State, move: Move) -> Line:
        """The line along the iterate's direction."""

    @abc.abstractmethod
    def review(self, before: State, state: State, fell: Array) -> tuple[State, Verdict]:
        """Judge an iterate that is ready for its search, and set the next phase."""

    @abc.abstractmethod
    def recovery(self, state: State) -> Array | int:
        """The phase that follows a stall."""

    def bounded(self, state: State, line: Line) -> Line:
        """The line with any limits on its step size."""
        box, here = self.task.objective.box, state.iterate
        if box is not None and isinstance(state.preconditioner, Dense):
            line = line._replace(
                limit=state.preconditioner.longest_step(box, here.point.x, here.step)
            )
        return line.at(line.step_size)

    def just_inside(self, state: State, x: Array) -> Array:
        """Where the slopes of x are taken."""
        return self.task.objective.just_inside(x)

    def product(self, state: State) -> Array | int:
        """The step to the next trial, while no search is under way."""
        return 0

    def before_trial(self, state: State, found: Evaluation) -> State:
        return state

    def after_trial(self, state: State, found: Evaluation) -> State:
        return state
