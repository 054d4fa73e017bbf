"""The nonlinear program that the engine solves, in one form for every task:

    minimize  cost·r(x) + t   subject to   r(x) − t·epigraph + s = 0,  s ≥ 0,  lower ≤ x ≤ upper.

The *rows* r are the objectives and the inequalities. A single objective has a cost, and there is no
t. Several objectives stay below the epigraph variable t, as in the scalarization of Pascoletti and
Serafini. To restore feasibility, the inequalities stay below t instead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._newton.state import CERTIFY, OPTIMIZE, Iterate, State
from lscg_jax._problem.task import Task
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import as_precise, nonzero

# A preference also minimizes this share of each objective, in its own scale, so that its point is
# efficient (Steuer and Choo, Math. Program. 26, 1983). In float64 and in float32.
_TIE_SHARES = 1e-7, 1e-4
_QUASI_TIE_SHARES = 1e-5, 1e-3  # on a front, the least that quasi-Newton steps resolve
# Each inequality is relaxed by this times μ, in its own scale. That bounds the multipliers where
# the feasible set has no interior (Haeser, Hinder and Ye, Math. Program. 186, 2021).
_RELAXATION = 0.1
LAST_ITERATIONS = 5  # of a solve that runs out of iterations: these only restore feasibility


class Program(NamedTuple):
    cost: Array
    epigraph: Array
    offsets: Array  # which are taken off the rows
    paired: Array  # which slacks have a barrier, and a multiplier that is positive
    equal: Array  # which rows have no slack

    @property
    def constraints(self) -> Array:
        """Which rows are constraints."""
        return self.equal | of_rows(self.paired, self)

    @property
    def has_epigraph(self) -> Array:
        return jnp.any(self.epigraph > 0)


def of_rows(vector: Array, program: Program) -> Array:
    """The rows' part of the slacks or the multipliers."""
    return vector[-len(program.cost) :]


def box_of(task: Task) -> Box:
    far = jnp.full_like(task.x0, jnp.inf)
    return Box(-far, far) if task.objective.box is None else task.objective.box


def scale_factors(task: Task, state: State) -> Array:
    """Each variable's present size. It is zero for one that its bounds fix."""
    box = box_of(task)
    sizes = jnp.maximum(jnp.abs(state.iterate.x), state.scales.variables)
    return jnp.where(box.lower < box.upper, jnp.minimum(sizes, box.upper - box.lower), 0)


def distances(task: Task, state: State) -> Array:
    """From the iterate to each bound and side, over the size of its variable or row."""
    objective, point, box = task.objective, state.iterate, box_of(task)
    bounds = jnp.concatenate([point.x - box.lower, box.upper - point.x])
    rows = -objective.ordered(point.exact) / (
        state.scales.rows + abs(objective.mapped(point.exact))
    )
    if objective.constrained:
        rows = jnp.where(objective.live, jnp.where(objective.inequalities, rows, 0), jnp.inf)
    return jnp.concatenate([bounds / jnp.tile(nonzero(scale_factors(task, state)), 2), rows])


def in_reach(task: Task, state: State) -> Array:
    """Users write 1e20 or 1e300 for no limit, and the multiplier of such a side could underflow.
    So a side gets no slack while the variable or row is lost in round-off beside it."""
    return distances(task, state) < 1 / task.objective.shape.eps


def nears_a_far_side(task: Task, state: State) -> Array:
    """Whether the iterate has come so near to a side without a slack that it needs one."""
    near = distances(task, state) < task.objective.shape.eps**-0.5
    return jnp.any(near & ~state.scales.in_reach)


def formulate(task: Task, state: State, break_ties: bool = True) -> Program:
    objective, scales, box = task.objective, state.scales.rows, box_of(task)
    inequalities = jnp.asarray(objective.inequalities)
    objectives = ~inequalities
    if objective.repeated is not None:
        objectives &= ~jnp.pad(objective.repeated, (0, objective.n_rows - objective.n_objectives))
    equal, mirrored = jnp.zeros_like(inequalities), jnp.zeros_like(inequalities)
    if objective.sides is not None:
        inequalities &= state.scales.in_reach[-objective.n_rows :]
        inequalities &= True if state.quasi is None else state.quasi.joined
        equal, mirrored = (objective.equalities & (objective.signs == s) for s in (1, -1))

    optimizing, alone = state.mode == OPTIMIZE, jnp.count_nonzero(objectives) == 1
    if objective.reference is None:
        # Each objective is to fall from where it began, in its own scale.
        own, offsets = scales, jnp.where(objectives & ~alone, state.scales.origin, 0)
    else:
        own, offsets = objective_scale(task, state), jnp.zeros_like(scales)
    common = jnp.where(state.mode == CERTIFY, state.progress.least, scales)
    epigraph = jnp.where(
        optimizing, jnp.where(objectives & ~alone, own, 0), jnp.where(inequalities, common, 0)
    )
    rows = jnp.where(
        optimizing, (objectives & ~alone) | (inequalities & ~equal & ~mirrored), inequalities
    )
    relaxed = (
        optimizing & rows & inequalities & (task.max_iter - state.counts.n_iter > LAST_ITERATIONS)
    )
    offsets += jnp.where(relaxed, _RELAXATION * state.barrier * scales, 0)
    bounds = state.scales.in_reach[: -objective.n_rows] & jnp.tile(box.lower < box.upper, 2)
    cost = jnp.where(optimizing & objectives & alone, 1 / own, 0)
    if break_ties and objective.unweighted is not None:
        share: Any = as_precise(objective.shape.eps, *_TIE_SHARES)
        if task.enough is not None and objective.shape.quasi:
            share = as_precise(objective.shape.eps, *_QUASI_TIE_SHARES)
        elif task.enough is not None:  # on a front, breaking ties must cost less than the accuracy
            gaps = task.enough.gaps
            shown = jnp.min(jnp.where(objectives[: len(gaps)] & (gaps > 0), gaps, jnp.inf)) / own
            share = jnp.clip(shown, share**3, share)
        cost += jnp.where(optimizing & ~objective.inequalities, share / scales, 0)
    return Program(cost, epigraph, offsets, jnp.concatenate([bounds, rows]), equal & optimizing)


def objective_scale(task: Task, state: State) -> Array:
    """With a reference, what the objectives are divided by."""
    objectives = state.scales.rows[: task.objective.n_objectives]
    repeated = task.objective.repeated
    return jnp.max(objectives if repeated is None else jnp.where(repeated, 0, objectives))


def excesses(task: Task, program: Program, fun: Array, epigraph: Array) -> Array:
    """r(x) − t·epigraph."""
    return task.objective.ordered(fun) - program.offsets - epigraph * program.epigraph


def height(task: Task, program: Program, fun: Array, epigraph: Array) -> Array:
    """By how much the highest of the rows below t is above it, or −inf if there are none."""
    rows = excesses(task, program, fun, epigraph) / nonzero(program.epigraph)
    return jnp.max(jnp.where(program.epigraph > 0, rows, -jnp.inf))


def residuals(task: Task, state: State, program: Program, point: Iterate) -> Array:
    """The residuals of the rows' equations. One that round-off explains counts as zero."""
    found = excesses(task, program, point.fun, point.epigraph) + of_rows(point.slacks, program)
    return jnp.where(
        program.constraints & ~(jnp.abs(found) <= state.tolerances.row_noise), found, 0
    )


def weights(program: Program, point: Iterate) -> Array:
    """The weights of the rows in the Lagrangian."""
    return program.cost + of_rows(point.multipliers, program)


def violations(task: Task, fun: Array) -> Array:
    return jnp.where(task.objective.inequalities, jnp.maximum(task.objective.ordered(fun), 0), 0)
