"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lscg_jax import _rates
from lscg_jax._runtime.xla import is_tracer


class Status(enum.IntEnum):
    """Why a start stopped. `Result.status` holds these as integers."""

    CONVERGED = 0
    MAX_ITER = 1
    LINE_SEARCH_FAILED = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    PRECISION_LIMIT = 5
    RUNNING = 6
    INFEASIBLE = 7
    DOMINATED = 8
    WITHIN_ACCURACY = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The point is Pareto critical within the tolerance.",
    Status.MAX_ITER: 'Out of iterations. Raise `max_iter`, or try method="lbfgs".',
    Status.LINE_SEARCH_FAILED: (
        "No step lowers the values, though the slopes promise one. A kink is a likely cause, such "
        "as one inside a custom rule. Check that `fun` is smooth here and that `jac` is "
        "right, and give `bounds` if `fun` has a limited domain."
    ),
    Status.NON_FINITE: (
        "The start, its values or its Jacobian are not finite, or bounds or a constraint's sides "
        "are crossed. Start elsewhere, or give `bounds`."
    ),
    Status.UNBOUNDED: "The objectives fall together without end. Give `bounds`, or check signs.",
    Status.PRECISION_LIMIT: (
        "Round-off stopped progress, or hides the curvature, so a solution could not be confirmed. "
        "Raise `tol`, centre variables that lie far from zero, or check `fun` for noise and kinks."
    ),
    Status.RUNNING: "Not finished. Call `step` again.",
    Status.INFEASIBLE: (
        "No point nearby meets the constraints, and this one violates them least. Check that they "
        "agree with each other and with the bounds, or start elsewhere."
    ),
    Status.DOMINATED: (
        "The solve converged, but another row of the front is as good or better. Raise `rounds`, "
        "unless the front has fewer points than rows."
    ),
    Status.WITHIN_ACCURACY: "A solve of `pareto_front` stopped once it was within the `accuracy`.",
}


def precision_advice(status: Status, dtype: Any) -> str:
    return " Or use float64." if status == Status.PRECISION_LIMIT and dtype != np.float64 else ""


class History(NamedTuple):
    """Row k describes iterate k. Rows past `n_iter` are NaN.

    Attributes:
        x, fun, theta: as in `Result`.
        step_size: the α that led to the iterate; zero in row 0.
        beta: the β of the direction that leaves the iterate; zero in row 0 and at a restart.
    """

    x: Any
    fun: Array
    theta: Array
    step_size: Array
    beta: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. In a batch, every array has the batch's axes in front.

    Attributes:
        x: the last iterate, shaped like the start.
        fun: its m values, in the user's units.
        theta: the measure of criticality that the stop used; at most zero.
        weights: convex, with Σ weightsᵢ·∇Fᵢ ≈ 0 in the user's units at an interior solution.
            An objective to maximize has its weight negated. With a cone they lie in its dual, and
            their absolute values sum to one.
        success: whether `status` is `CONVERGED`.
        status: a `Status`, as an integer.
        n_iter: steps taken.
        n_fun, n_jac: evaluations of all m values, and of the whole Jacobian.
        n_subproblem: subproblems solved.
        aux: the auxiliary output at `x`, with `has_aux=True`.
        history: a `History`, with `history=True`.
        violation: the most by which a constraint is missed, in its own units.
        multipliers: one for each entry of the constraints, in order, such that Σ weightsᵢ·∇Fᵢ +
            Σ multipliersⱼ·∇gⱼ ≈ 0 inside the bounds. So one is positive at an upper side.
        unique: a flag for each weight and then for each multiplier: whether it is the only one that
            fits. `rates` rests on it.
        worst: of `minimize_in_order`, the limit on each objective; infinite where there is none.
        names: of the objectives, if `fun` returns a dict.
        maximize: a flag for each objective.
        constraint_names: the name and the shape of each part of `multipliers`.
    """

    x: Any
    fun: Array
    theta: Array
    weights: Array
    success: Array
    status: Array
    n_iter: Array
    n_fun: Array
    n_jac: Array
    n_subproblem: Array
    aux: Any
    history: History | None
    violation: Any = None
    multipliers: Any = None
    unique: Any = None
    worst: Any = None
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    maximize: tuple[bool, ...] = dataclasses.field(default=(), metadata={"static": True})
    constraint_names: _rates.ConstraintNames = dataclasses.field(
        default=(), metadata={"static": True}
    )

    def rates(self, objective: str | int) -> dict[str | int, Any]:
        """By how much this objective changes for one more unit of each other objective, and of each
        constraint's active side, in the user's units and signs.

        A rate is zero for an inactive constraint or limit. It is NaN where it is not unique, as on
        an edge of the front, and for a failed solve. A constraint has the names of the dict that it
        returns, or else its place in the list. If the objectives have no names, they take the
        numbers, and such a constraint is "constraint 0". A name that is taken gets an underscore.
        """
        return _rates.rates(self, objective, self.success)

    @property
    def message(self) -> str:
        """Why a single solve has stopped, and what to try."""
        status = Status(int(self.status))
        if status != Status.INFEASIBLE or self.worst is None:
            return status.message + precision_advice(status, self.theta.dtype)
        fun, worst = np.asarray(self.fun), np.asarray(self.worst)
        missed = [
            f"{repr(self.names[k]) if self.names else f'objective {k}'} is {fun[k]:.6g} for a "
            f"limit of {worst[k]:.6g}"
            for k in np.flatnonzero(np.where(self.maximize, fun < worst, fun > worst))
        ]
        if not missed:
            return status.message
        return f"No point nearby meets `worst`. This one comes closest: {', and '.join(missed)}."

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the later fields."""
        if "violation" not in state:
            zeros = np.zeros_like(state["theta"])
            state = {"violation": zeros, "multipliers": zeros[..., None][..., :0], **state}
        vars(self).update(state)

    def __repr__(self) -> str:
        if not _readable(self.status):
            fields = (f"{key}={value!r}" for key, value in vars(self).items())
            return f"Result({', '.join(fields)})"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if self.status.ndim:
            lines = [f"Result of {self.status.size} starts"]
            for code, count in zip(map(Status, codes), counts, strict=True):
                advice = precision_advice(code, self.theta.dtype)
                lines.append(f"{count} {code.name}: {code.message}{advice}")
        else:
            lines = [f"Result: {Status(codes[0]).name}. {self.message}"]
            with np.printoptions(threshold=8, precision=6):
                lines.append(f"x: {jax.tree.map(np.asarray, self.x)}")
                fun = str(np.asarray(self.fun))
                if self.names is not None:
                    pairs = zip(self.names, np.asarray(self.fun), strict=True)
                    fun = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
                lines.append(f"fun: {fun}, theta: {float(self.theta):.3g}")
                if np.size(self.multipliers) and self.violation is not None:
                    lines[-1] += f", violation: {float(self.violation):.3g}"
            if self.success and (
                active := _rates.active_constraints(self.multipliers, self.constraint_names)
            ):
                lines.append(f"active: {active}")
        work = (
            np.asarray(count, np.int64).sum() for count in (self.n_iter, self.n_fun, self.n_jac)
        )
        lines.append("{} iterations, {} evaluations, {} Jacobians".format(*work))
        return "\n  ".join(lines)


def _readable(status: Any) -> bool:
    """False under a trace, across processes, and when a `jax.tree.map` has changed the leaves."""
    if is_tracer(status) or not isinstance(status, jax.Array | np.ndarray):
        return False
    local = getattr(status, "is_fully_addressable", True)
    return local and status.dtype == np.int32 and bool(np.isin(status, list(Status)).all())
