"""The one place that ends a descent."""

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.policy import Verdict
from lscg_jax._descent.states import SEARCH, State, Task
from lscg_jax._runtime.arrays import first_code
from lscg_jax.result import Status


def decide(task: Task, state: State, verdict: Verdict, diverges: Array) -> Array:
    """The status at a new iterate: that of the first line that applies."""
    valid, box = jnp.all(jnp.isfinite(state.iterate.fun)), task.objective.box
    # The noise is not finite if a slope is not.
    sloped = jnp.isfinite(state.iterate.theta + jnp.sum(state.iterate.noise))
    valid &= sloped | (state.counts.n_iter > 0)
    if box is not None:
        valid &= jnp.all(box.lower <= box.upper)
    # The last iterate still gets its test, which may confirm it.
    spent = (state.counts.n_iter >= task.max_iter) & (state.phase == SEARCH)
    return first_code(
        (~valid, int(Status.NON_FINITE)),
        (diverges, int(Status.UNBOUNDED)),
        (verdict.converged, int(Status.CONVERGED)),
        (jnp.asarray(verdict.suffices), int(Status.WITHIN_ACCURACY)),
        (verdict.exhausted & verdict.by_round_off, int(Status.PRECISION_LIMIT)),
        (verdict.exhausted, int(Status.LINE_SEARCH_FAILED)),
        (spent, int(Status.MAX_ITER)),
        otherwise=state.status,
    )


def is_running(state: State) -> Array:
    return state.status == int(Status.RUNNING)
