"""Getting back to the feasible set.

Where the steps stop reducing the violation, the goals are set aside and the largest violation is
minimized, in the user's units. A minimum of that above zero is the proof behind INFEASIBLE.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent import limits
from lscg_jax._descent.state import START, State, Task, blank_state, has, is_running
from lscg_jax._runtime.arrays import when
from lscg_jax.result import Status

_MAX_TROUBLE = 5  # steps that do little for the violation
_MAX_RESTORATIONS = 8
_RESTORED = 0.03  # of the least violation so far


def review(task: Task, state: State, stepped: Array) -> State:
    """Begin or end a restoration, if it is time."""
    iterate, regime, point = state.iterate, state.regime, state.iterate.point
    violation, running = task.objective.violation(iterate.fun), is_running(state)
    converged, evaluated = has(state, Status.CONVERGED), state.phase != START
    met = limits.feasible(task, iterate, ~running) | (converged & ~regime.restoring)

    now = point.violation(jnp.zeros_like(point.values))
    contradictory = point.violation(point.slopes(point.steepest)) > now / 2
    poor = (contradictory | (iterate.step_size < 0.02)) & ~limits.feasible(task, iterate, True)
    trouble = jnp.where(stepped, jnp.where(poor, regime.trouble + 1, 0), regime.trouble)
    failing = has(state, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT, Status.UNBOUNDED) | (
        running & (trouble >= _MAX_TROUBLE)
    )
    begins = ~regime.restoring & ~met & failing & (regime.restorations < _MAX_RESTORATIONS)
    better = met | (violation < _RESTORED * regime.least)
    ends = regime.restoring & better & ~has(state, Status.MAX_ITER, Status.NON_FINITE)

    hopeless = regime.restoring & has(state, Status.CONVERGED, Status.PRECISION_LIMIT)
    clear = ~limits.feasible(task, iterate, limits.CLEARLY)
    verdict = jnp.where(clear, int(Status.INFEASIBLE), int(Status.PRECISION_LIMIT))
    state = state._replace(
        status=jnp.where(hopeless, verdict, state.status),
        regime=regime._replace(trouble=trouble),
    )

    def switch(state: State) -> State:
        """Nothing that was learnt in the one regime holds in the other."""
        following = regime._replace(
            restoring=begins,
            trouble=0 * trouble,
            restorations=regime.restorations + begins.astype(jnp.int32),
            least=jnp.where(begins, jnp.minimum(violation, regime.least), regime.least),
        )
        fresh = blank_state(dataclasses.replace(task, x0=point.x))
        kept = fresh.iterate._replace(
            fun=iterate.fun, exact=iterate.exact, start_size=iterate.start_size
        )
        return fresh._replace(iterate=kept, regime=following, counts=state.counts)

    return when((begins | ends) & evaluated, switch, state)
