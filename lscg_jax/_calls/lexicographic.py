"""The ε-constraint and the lexicographic method, as one sequence of solves.

Each solve minimizes one objective within limits on all, and then limits that objective to its
minimum plus its slack. See Miettinen, *Nonlinear Multiobjective Optimization* (1999), part II,
sections 3.2 and 4.2. All is pure, for NumPy or JAX.

Values here are *ordered*: those to maximize are negated, so that lower is better.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax._calls.engines import Found
from lscg_jax._problem.task import Counts, Task
from lscg_jax.result import Status

Array = Any  # of NumPy or of JAX

# What a solve is for. If the FIRST finds no point within the limits, the next goes as CLOSE to them
# as it can. If that meets them after all, the first is tried AGAIN.
FIRST, CLOSE, AGAIN, LATER = range(4)


class Subproblem(NamedTuple):
    """Minimize the largest of weights·(values − reference) among the objectives that have a weight,
    with each value at most its limit."""

    x: Array
    weights: Array
    reference: Array
    limits: Array

    def task(self, task: Task, xp: Any) -> Task:
        """In NumPy, the arrays may have a row for each of several solves."""
        objective, m = task.objective, task.objective.shape.m
        signs = objective.shape.signs.astype(self.x.dtype)
        with jax.numpy_rank_promotion("allow"):
            weighted = self.weights > 0
            order = (xp.where(weighted, self.weights, 1) * signs)[..., None]
            given = xp.asarray(objective.sides)[:-m] + xp.zeros_like(self.limits[..., :1])
            objective = dataclasses.replace(
                objective,
                order=order * xp.eye(m, dtype=signs.dtype),
                repeated=~weighted,
                reference=signs * self.reference,
                sides=xp.concatenate([given, signs * self.limits], axis=-1),
            )
        return dataclasses.replace(task, objective=objective, x0=self.x)


class Stage(NamedTuple):
    purpose: Array
    objective: Array  # its index
    slack: Array


def stages(order: Array, slacks: Array, xp: Any) -> Stage:
    """A row for each. After those in `order`, every objective gets a solve without slack. That
    makes the answer efficient. Most of these solves are skipped."""
    m, count = len(slacks), len(order)
    objectives = xp.concatenate([order[:1], order[:1], order, xp.arange(m, dtype=order.dtype)])
    purposes = np.minimum(np.arange(count + 2 + m, dtype=np.int32), LATER)
    gives = (np.maximum(np.arange(count + 2 + m) - 2, 0) < count - 1) & (purposes != CLOSE)
    return Stage(xp.asarray(purposes), objectives, xp.where(gives, slacks[objectives], 0))


class Progress(NamedTuple):
    found: Found
    limits: Array
    settled: Array  # the objectives that no further solve can lower
    tied: Array  # a solve without slack is done, so the later ones only choose among its minimizers

    @classmethod
    def begin(cls, blank: Found, x: Array, limits: Array, xp: Any) -> "Progress":
        found = _with_result(blank, x=x)
        return cls(found, limits, xp.zeros(len(limits), bool), xp.array(False))


Solve = Callable[[Subproblem, Array, Array], Found]
"""`solve(subproblem, wanted, tied)`. What it gives for a solve that is not wanted means nothing."""


def advance(solve: Solve, signs: np.ndarray, now: Progress, stage: Stage, xp: Any) -> Progress:
    old, (purpose, objective, slack) = now.found.solution.result, stage
    own, closing = xp.arange(len(signs), dtype=objective.dtype) == objective, purpose == CLOSE
    limited, signs = now.limits < np.inf, signs.astype(old.x.dtype)
    missed = ~now.found.solution.feasible & (old.status != int(Status.NON_FINITE)) & limited.any()
    wanted = (
        (purpose == FIRST)
        | (closing & missed)
        | ((purpose == AGAIN) & (old.status == int(Status.RUNNING)))
        | ((purpose == LATER) & old.success & ~now.settled[objective])
    )

    # Each limit is missed by a share of its own size.
    reference = xp.where(closing & limited, now.limits, 0)
    sizes = xp.where(reference == 0, abs(old.fun), abs(reference))
    shares = xp.where(limited, 1 / xp.where(sizes > 0, sizes, 1), 0)
    weights = xp.where(closing, shares, own.astype(signs.dtype))
    limits = xp.where(closing, np.inf, now.limits)
    found = solve(Subproblem(old.x, weights, reference, limits), wanted, now.tied)
    new, gap, isolated = found.solution.result, found.solution.gap, found.solution.isolated
    assert gap is not None and isolated is not None

    values = signs * new.fun
    lowered = new.success & ~closing
    least = gap / xp.where(lowered, abs(new.weights[objective]), 1)
    limits = xp.where(
        own & lowered, xp.minimum(limits, values + xp.maximum(slack, least)), now.limits
    )
    # An objective with a positive multiplier is the same at all minimizers.
    ties = lowered & (slack == 0)
    settled = now.settled | (ties & (isolated | (new.weights != 0)))

    meets = found.solution.feasible & (values <= now.limits).all()
    closest = xp.where(new.success, int(Status.INFEASIBLE), new.status)
    status = xp.where(closing, xp.where(meets, int(Status.RUNNING), closest), new.status)
    excess = xp.maximum(new.violation, (values - now.limits).max())
    counts = {name: getattr(old, name) + getattr(new, name) for name in Counts._fields}
    # The rates are those of the solve that has decided the answer, and not of one that breaks ties.
    prices = "weights", "multipliers", "unique"
    found = _with_result(
        found,
        status=status.astype(np.int32),
        success=lowered,
        fun=new.fun if xp is np else _moving_like(old.fun, now.settled, new.fun),
        violation=xp.where(closing, excess, new.violation),
        **{name: xp.where(now.tied, getattr(old, name), getattr(new, name)) for name in prices},
        **counts,
    )
    after = Progress(found, limits, settled, now.tied | ties)
    return jax.tree.map(lambda a, b: _where(wanted, a, b, xp), after, now)


def _moving_like(old: Array, settled: Array, new: Array) -> Array:
    """The new values. A settled one keeps its derivative, which a later solve may not know."""
    still = jax.lax.stop_gradient
    return jax.numpy.where(settled, still(new) + (old - still(old)), new)


def _where(flag: Array, a: Array, b: Array, xp: Any) -> Array:
    return (a if flag else b) if xp is np else xp.where(flag, a, b)


def _with_result(found: Found, **fields: Any) -> Found:
    result = dataclasses.replace(found.solution.result, **fields)
    return found._replace(solution=found.solution._replace(result=result))
