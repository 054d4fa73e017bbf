"""One start's problem, and the state of its solve."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import scaling
from lscg_jax._descent.check import Check, blank_check
from lscg_jax._descent.line_search import Line
from lscg_jax._descent.method import Method
from lscg_jax._descent.metric import ALWAYS_DENSE, Identity, first_metric
from lscg_jax._descent.points import Point
from lscg_jax._descent.stop import GRAINS, Gauge, Sizes, default_tolerance
from lscg_jax._problem import task
from lscg_jax._problem.task import Counts, first_point
from lscg_jax._runtime.arrays import absolute_dot, eps, peak
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import Status

# What the next evaluation is for. CHECK asks for the check to begin, and becomes PROBE within the
# same trial. LEAP moves to a lower point that a probe has found.
START, SEARCH, RESTART, CHECK, PROBE, LEAP = range(6)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(task.Task):
    method: Method = dataclasses.field(metadata={"static": True})
    scaling: str = dataclasses.field(metadata={"static": True})
    ambition: float = dataclasses.field(default=1.0, metadata={"static": True})
    """The share of the tolerance to aim for. The tolerance itself will do once progress stops."""

    @property
    def auto(self) -> bool:
        return self.scaling == "auto"

    @property
    def cautious(self) -> bool:
        """One objective of few variables is most often a fit, where only one minimum will do."""
        few = self.objective.shape.n <= ALWAYS_DENSE
        return self.auto and few and self.objective.n_goals == 1

    @property
    def eps(self) -> float:
        return self.objective.shape.eps

    @property
    def tolerance(self) -> Array | float:
        return default_tolerance(self.scaling, self.eps) if self.tol is None else self.tol


class Iterate(NamedTuple):
    """What changes only when a trial is accepted."""

    point: Point
    fun: Array  # in the user's units
    scale: Array  # the point's rows are the cone-mapped objectives divided by this
    rows: Array | None  # those rows in the user's variables, if the metric is not the identity
    noise: Array  # the rounding error of the point's values
    gauge: Gauge | None
    theta: Array
    direction: Array
    step: Array  # the direction in the user's variables
    beta: Array
    step_size: Array  # the one that led here
    memory: Any  # the direction rule's
    floor: Array  # the least size that a variable counts as having
    start_size: Array
    start_x: Array | None  # for a cautious task
    start_fun: Array
    start_theta: Array

    @property
    def gradients(self) -> Array:
        return self.point.jacobian if self.rows is None else self.rows


class Watch(NamedTuple):
    """How the descent is getting on, and what the last check vouches for."""

    strikes: Array  # stalls and refuted claims since the values last fell
    roughness: Array  # jumps seen in the values, in the objectives' own units
    mark: Array  # the values when they last fell
    least_theta: Array  # in this metric
    idle: Array  # steps since either improved
    age: Array  # steps in this metric
    lifetime: Array  # the age at which it is renewed
    routine: Array  # that age is the only reason for a check
    measured: Array  # a check has run
    trusted: Array  # and it still holds for the iterate
    borrowed: Array  # it ran in another solve, nearby, and holds wherever this one arrives soon
    coarse: Array  # its probes were too long to tell of more than whether the values are zero
    concave: Array  # curvatures of both signs may cancel, which it does not credit
    doubt: Array
    rescale: Array  # what the objectives are to be divided by, to match the metric that it left
    weights: Array  # those that it ran with
    free: Array  # the variables that no bound held
    probed: Array  # those of them that the objectives with weight depend on


class State(NamedTuple):
    iterate: Iterate
    line: Line
    watch: Watch
    phase: Array
    status: Array
    counts: Counts
    # These are large and change seldom, so a trial keeps them out of its branches.
    metric: Any = None
    check: Check | None = None


def blank_state(task: Task) -> State:
    """The state before anything is evaluated. Its first trial is the start itself."""
    objective, method, box = task.objective, task.method, task.objective.box
    x = first_point(task)
    rows = jnp.zeros(objective.n_rows, x.dtype)
    zero, count, no = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    vector, fun = jnp.zeros_like(x), jnp.zeros(objective.shape.size, x.dtype)
    jacobian = jnp.zeros((len(rows), x.size), x.dtype)
    offsets = None if objective.reference is None else rows
    iterate = Iterate(
        point=Point(x, rows, jacobian, vector, rows, offsets, box),
        fun=fun,
        scale=rows + 1,
        rows=jacobian if task.auto else None,
        noise=rows,
        gauge=Gauge(zero, zero, zero, zero, zero, no) if task.auto else None,
        theta=zero,
        direction=vector,
        step=vector,
        beta=zero,
        step_size=zero,
        memory=method.rule.init(x),
        floor=scaling.unit_floor(peak(x)) + (vector if task.auto else 0),
        start_size=peak(x),
        start_x=x if task.cautious else None,
        start_fun=fun,
        start_theta=zero,
    )
    watch = Watch(
        strikes=count,
        roughness=rows,
        mark=fun,
        least_theta=zero,
        idle=count,
        age=count,
        lifetime=count,
        routine=no,
        measured=no,
        trusted=no,
        borrowed=no,
        coarse=no,
        concave=no,
        doubt=zero + 1,
        rescale=zero + 1,
        weights=rows,
        free=jnp.ones(x.size, bool) if task.auto and box is not None else no,
        probed=jnp.ones(x.size, bool) if task.auto else no,
    )
    state = State(
        iterate,
        Line.begin(zero, rows, zero, method.search.init(rows)),
        watch,
        count + START,
        count + int(Status.RUNNING),
        Counts(count, count, count, count),
        first_metric(x, box) if task.auto else Identity(),
        blank_check(x) if task.auto else None,
    )
    return vary_like(state, task)


def is_running(state: State) -> Array:
    return state.status == int(Status.RUNNING)


def has(state: State, *statuses: Status) -> Array:
    return functools.reduce(operator.or_, (state.status == int(status) for status in statuses))


def spacing(task: Task, iterate: Iterate) -> Array:
    """The least move of each variable that counts as one."""
    x, box = iterate.point.x, task.objective.box
    if not task.auto:
        return task.eps * scaling.units(x, iterate.floor, box)
    # Near zero a variable may be in tiny units, so its floor is far down.
    least = max(eps(x), min(task.eps, float(jnp.finfo(jnp.float32).eps)))
    return least * jnp.maximum(jnp.abs(x), least * scaling.units(x, iterate.floor, box))


def sizes(task: Task, iterate: Iterate) -> Sizes:
    x, objective = iterate.point.x, task.objective
    limits = jnp.finfo(x.dtype)
    falls = jnp.abs(objective.mapped(iterate.start_fun - iterate.fun)) / iterate.scale
    least = float(limits.tiny / limits.eps) / iterate.scale
    if objective.box is not None:  # at a bound of zero, the slopes are those of a point beside it
        aside = jnp.where(x == 0, objective.just_inside(x), 0)
        least += GRAINS * absolute_dot(iterate.gradients, aside)
    return Sizes(
        objective.magnitudes(iterate.fun) / iterate.scale,
        least,
        falls if objective.n_goals > 1 else jnp.zeros_like(falls),
        scaling.units(x, iterate.floor, objective.box),
        spacing(task, iterate),
    )


def row_weights(state: State) -> Array:
    """The subproblem's weights, for the rows before they were scaled."""
    scale = state.iterate.scale
    return state.iterate.point.weights * (jnp.min(scale) / scale)
