"""One trial of a line search: its point, the two Wolfe conditions there, and the next α.

The start, a restart and each difference of a test are trials too. So the objective and the
subproblem appear once in the compiled program, and a batch never waits for its longest search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search import Line, Trial
from lscg_jax._descent.line_search.line import CLEAR
from lscg_jax._descent.policy import Policy
from lscg_jax._descent.states import ESCAPE, PRODUCT, RESTART, SEARCH, Evaluation, State
from lscg_jax._problem import task as tasks
from lscg_jax._runtime.arrays import cond, dot, peak, select


class Place(NamedTuple):
    x: Array
    bent: Array  # the variables that a bound has held back


class Decrease(NamedTuple):
    """What the values alone tell."""

    rises: Array  # φ(α)
    plausible: Array  # the decrease is sufficient, or may be so within the noise
    detour: Line | None  # the line with a better trial next
    postponed: Array  # that one is to be tried first

    def wants_jacobian(self, phase: Array) -> Array:
        return jnp.where(phase == SEARCH, self.plausible & ~self.postponed, phase != RESTART)


class Outcome(NamedTuple):
    trial: Trial
    acceptable: Array
    too_short: Array
    diverges: Array


def place(policy: Policy, state: State) -> Place:
    """x + α·d along the projected path, or a difference, or the iterate itself."""
    x, box, searching = state.iterate.point.x, policy.task.objective.box, state.phase == SEARCH
    multiplying = (state.phase == PRODUCT) | (state.phase == ESCAPE)
    move = jnp.where(searching, state.line.step_size * state.iterate.step, policy.product(state))
    reached, bent = x + move, jnp.array(False)
    if box is not None:
        reached, bent = state.preconditioner.path(
            box, x, move, jnp.where(searching, state.iterate.step, 0)
        )
    return Place(jnp.where(searching | multiplying, reached, x), bent & searching)


def sufficient_decrease(policy: Policy, state: State, at: Place, fun: Array) -> Decrease:
    here, line = state.iterate, state.line
    rises = policy.task.objective.mapped(fun - here.fun) / here.scale
    # A value that has not changed at all was rounded more coarsely than its size tells.
    unchanged = (rises == 0) & ~jnp.any(at.bent)
    plausible = jnp.all((rises <= policy.search.allowed_rises(line) + here.noise) | unchanged)
    plausible &= jnp.all(jnp.isfinite(fun))
    if (detour := policy.search.detour(line, rises, here.noise)) is None:
        return Decrease(rises, plausible, None, jnp.array(False))
    postponed = plausible & ~line.at_limit & (detour.step_size != line.step_size)
    return Decrease(rises, plausible, detour, postponed)


def wolfe(
    policy: Policy, state: State, at: Place, decrease: Decrease, found: Evaluation
) -> Outcome:
    """Both conditions, with the slopes if the Jacobian was computed."""
    here, line, objective = state.iterate, state.line, policy.task.objective
    slopes = cond(
        decrease.wants_jacobian(state.phase),
        lambda: _slopes(state, at, found),
        lambda: jnp.full_like(line.slopes, jnp.inf),
    )
    known = jnp.all(jnp.isfinite(slopes))  # an infinite entry times zero is NaN, too
    slopes = jnp.where(known, slopes, jnp.inf)

    # Where noise hides the decrease, the slopes tell it: the approximate Wolfe conditions of Hager
    # and Zhang (SIAM J. Optim. 16(1), 2005).
    allowed = policy.search.allowed_rises(line)
    hidden = known & (decrease.rises >= allowed - here.noise) & ~line.at_limit
    rises = jnp.where(hidden, line.step_size * (line.slopes + slopes) / 2, decrease.rises)
    sufficient = (state.phase == SEARCH) & known & jnp.all(jnp.isfinite(at.x))
    sufficient &= jnp.all(rises <= allowed) | line.at_limit

    too_short, too_long = policy.search.judge_slope(line, jnp.max(slopes), jnp.any(at.bent))
    objectives = objective.mapped(found.fun), objective.mapped(state.start.fun)
    diverges = sufficient & tasks.diverges(at.x, state.start.size, *objectives)
    acceptable = sufficient & (line.at_limit | line.closed | ~(too_short | too_long) | diverges)
    trial = Trial(line.step_size, rises, slopes)
    return Outcome(trial, acceptable, sufficient & too_short, diverges)


def _slopes(state: State, at: Place, found: Evaluation) -> Array:
    """φ′(α). A step is too long if a slope underflows in the scaling, and would pass for zero."""
    here, limits = state.iterate, jnp.finfo(at.x.dtype)
    # Next to overflow, the product needs room. A power of two costs no digit.
    room = jnp.where(peak(here.scale) > limits.max**0.5, limits.eps, 1)
    unscaled = dot(found.gradients, jnp.where(at.bent, 0, room * here.step))
    slopes, least = unscaled / (room * here.scale), float(limits.tiny / limits.eps)
    lost = (jnp.abs(slopes) < least) & (jnp.abs(unscaled) >= least)
    return jnp.where(lost & (jnp.abs(state.line.slopes) > least**0.5), jnp.inf, slopes)


def next_trial(policy: Policy, state: State, decrease: Decrease, outcome: Outcome) -> State:
    """Take a detour, or narrow the bracket. A search fails once x cannot tell its ends apart."""
    task, here, before = policy.task, state.iterate, state.line
    short = select(outcome.too_short, outcome.trial, before.too_short)
    long = select(outcome.too_short, before.too_long, outcome.trial)
    line = before._replace(too_short=short, too_long=long, trials=before.trials + 1)
    line = line.at(policy.search.next_step_size(line, before))

    width = long.step_size - (1 + 2 * task.eps) * short.step_size  # less the round-off of both
    room = jnp.any(width * jnp.abs(here.step) > policy.spacing(state)) & (line.step_size < jnp.inf)
    # Before a wall, such as the edge of a domain, every step is too short. The longest will do.
    settles = ~room & ~before.closed & jnp.any(short.rises < -CLEAR * here.noise)
    line = select(settles, line._replace(step_size=short.step_size, too_long=short), line)
    failed = ~(room | settles | decrease.postponed)
    fall = task.objective.mapped(state.start.fun - here.fun)
    progress = state.progress.after_failed_search(line, here.scale, fall)
    return state._replace(
        line=line if decrease.detour is None else select(decrease.postponed, decrease.detour, line),
        progress=select(failed, progress, state.progress),
        phase=jnp.where(failed, policy.recovery(state), state.phase),
    )
