"""Starting a solve with the curvature that another has measured."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.metric import Dense, first_metric
from lscg_jax._descent.states import State, Task, blank_state
from lscg_jax._runtime.arrays import select
from lscg_jax._runtime.xla import vary_like

_TRIAL_STEPS = 8  # and half the variables: a solve that takes more has the metric measured anew


class Loan(NamedTuple):
    """A metric, and the sum Σ weightsᵢ·rowsᵢ / scaleᵢ whose curvature it fits."""

    metric: Any
    weights: Array
    scale: Array
    free: Array
    probed: Array
    doubt: Array
    exists: Array
    vouches: Array  # it may confirm a success, in place of a check
    own: Array  # the solve that gives it has measured it


def loan_shapes(task: Task, n_rows: int) -> Loan:
    n, dtype = task.objective.shape.n, task.x0.dtype
    rows, variables, number, flag = (
        jax.ShapeDtypeStruct(*kind)
        for kind in (((n_rows,), dtype), ((n,), bool), ((), dtype), ((), bool))
    )
    metric = jax.eval_shape(lambda x: first_metric(x, None), task.x0)
    free = flag if task.objective.box is None else variables
    shapes: Any = metric, rows, rows, free, variables, number, flag, flag, flag
    return Loan(*shapes)


def loan_from(state: State) -> Loan:
    watch = state.watch
    assert state.check is not None
    return Loan(
        state.metric,
        watch.weights,
        state.iterate.scale,
        watch.free,
        watch.probed,
        watch.doubt,
        watch.measured,
        watch.trusted & ~watch.coarse,
        state.check.finished,
    )


def begin_with(task: Task, loan: Loan) -> State:
    blank = blank_state(task)
    assert blank.check is not None
    dense = isinstance(loan.metric, Dense)
    whole = jnp.any(loan.metric.coupled) if dense else jnp.array(False)
    watch = blank.watch._replace(
        lifetime=blank.watch.lifetime + _TRIAL_STEPS + min(task.x0.size // 2, 64),
        measured=loan.exists,
        borrowed=loan.vouches,
        doubt=loan.doubt,
        weights=loan.weights,
        free=loan.free,
        probed=loan.probed,
    )
    lent = blank._replace(
        iterate=blank.iterate._replace(scale=loan.scale),
        watch=watch,
        metric=loan.metric,
        check=blank.check._replace(whole=whole),
    )
    return vary_like(select(loan.exists, lent, blank), task)
