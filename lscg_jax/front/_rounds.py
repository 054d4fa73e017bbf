"""The rounds of `sweep_front`: predict evenly spaced points, and then correct them in one batch.

Every array has a fixed shape. A *place* is where a point is wanted. The pool holds the points that
the last round picked, and the latest solution of each subproblem: one for each place, and a few for
the anchor points. A subproblem whose place has its point already is not solved.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.task import Counts, Solution
from lscg_jax._runtime.arrays import as_precise, eps, select, while_loop
from lscg_jax.front import _subproblems, _surface
from lscg_jax.front._arrays import choose, divided, filled, join, take
from lscg_jax.front._curve import Curve, Rules
from lscg_jax.front._scale import Scale, guessed_ranges
from lscg_jax.front._subproblems import Evaluate, Places, Subproblems
from lscg_jax.metrics import nondominated
from lscg_jax.result import Status

ACCURACY = 1e-4  # of the ranges: a difference that does not matter
_RULES = Rules(0, ACCURACY, corner=0.35, tries=1, slack=0.15)
_IN_PLACE = 0.2  # of a step: a point that is so near its place is kept
_SAME_START = 1e-3  # normalized: a start from which an anchor point need not be solved again
_CLEAR = 0.05  # of its range: a loss that no gain within a solver's tolerance makes up for
_FRONT_LIKE = 0.5  # the share of nondominated starts above which they are taken for a front


class Points(NamedTuple):
    solution: Solution
    aux: Any
    values: Array  # ordered
    subproblems: Subproblems  # without x
    anchor: Array
    usable: Array


Solve = Callable[[Subproblems, Array, Points], Points]
"""Solves the subproblems that are marked, with warm starts from a pool."""


class _State(NamedTuple):
    round: Array
    picked: Points
    latest: Points
    scale: Scale
    # For each round and place: its reference point, or on a curve the ends of its segment.
    tried: Array
    origins: Array  # the values at which the anchor points' latest solves began
    counts: Counts


@dataclasses.dataclass(frozen=True)
class Sweep:
    evaluate: Evaluate
    solve: Solve
    rounds: int
    log: bool
    scalarized: bool  # the corrector goes to a subproblem's reference point
    worst: Array
    key: Array

    def run(self, starts: Points, given: bool) -> tuple[Points, Scale]:
        """Round zero solves for the anchor points, and descends from the starts unless they are
        `given` and form a front. The round after the last only picks."""
        (count, k), values = starts.values.shape, starts.values
        anchors = len(_subproblems.minimized_at_anchors(k)) + k
        best = _nondominated(values, starts.usable).sum()
        is_front = given & (best > 2 * k) & (best > _FRONT_LIKE * starts.usable.sum())
        known = jnp.nan_to_num(filled(values, starts.usable), posinf=0)
        blank = take(starts, jnp.zeros(count + anchors, int))
        zeros = jnp.zeros(count, jnp.int32)
        state = _State(
            round=jnp.int32(0),
            picked=starts,
            latest=blank._replace(usable=jnp.zeros_like(blank.usable)),
            scale=Scale.around(known, 0 * known, self.log, guessed_ranges(known)),
            tried=jnp.full((self.rounds + 2, count, *[2] * (k == 2), k), jnp.inf, values.dtype),
            origins=jnp.full((anchors, k), jnp.inf, values.dtype),
            counts=Counts(zeros, starts.usable.astype(jnp.int32), zeros, zeros),
        )
        state = while_loop(
            lambda now: now.round <= self.rounds + 1, lambda now: self._round(now, is_front), state
        )
        return self._with_statuses(state), state.scale

    def _round(self, state: _State, is_front: Array) -> _State:
        pool, first, count = join(state.latest, state.picked), state.round == 0, len(state.tried[0])
        result, starts = pool.solution.result, state.picked

        # The front so far. Starts count in round zero, and in round one if they form a front.
        counts_yet = (result.status != int(Status.RUNNING)) | (is_front & (state.round == 1))
        within = (pool.values <= self.worst).all(axis=1)
        valid = _efficient(pool.values, pool.usable & (first | (within & counts_yet)), self.log)
        # While nothing is feasible and within `worst`, the anchor points go on from what there is.
        known = jnp.where(valid.any(), valid, jnp.isfinite(pool.values).all(axis=1))
        values = jnp.nan_to_num(filled(pool.values, known), posinf=0)
        guess = state.scale.ranges(values.max(axis=0))
        scale = Scale.around(values, _tolerance(values) * abs(values), self.log, guess)
        scale = select(first | ~valid.any(), state.scale, scale)

        # Predict the places that lack a point. In round zero, descend from each start instead.
        place = self._on_curve if values.shape[1] == 2 else self._on_surface
        picks, found, places, tried = place(state, scale, values, valid, result.success)
        places = places._replace(wanted=places.wanted & ~first & (state.round <= self.rounds))
        subproblems, evaluations = _subproblems.between(
            self.evaluate, result.x, values, scale, places, self.scalarized
        )
        marks = values[places.pairs] if values.shape[1] == 2 else subproblems.reference
        tried = tried.at[state.round].set(choose(places.wanted, marks, tried[state.round]))
        descents = _subproblems.downhill(starts.solution.result.x, starts.values, scale, self.worst)
        wanted = jnp.where(first, starts.usable & ~is_front, places.wanted)
        ends, unsettled, origins = self._anchors(state, result.x, values, known, scale)
        subproblems, wanted = (
            join(select(first, descents, subproblems), ends),
            jnp.append(wanted, unsettled),
        )

        # Correct.
        new = self.solve(subproblems, wanted, pool)._replace(
            anchor=jnp.arange(len(wanted)) >= count
        )
        return _State(
            round=state.round + 1,
            picked=select(first, starts, take(pool, picks)._replace(usable=found)),
            latest=choose(wanted, new, state.latest),
            scale=scale,
            tried=tried,
            origins=origins,
            counts=_counted(state.counts, new.solution.counts, wanted, evaluations),
        )

    def _on_curve(
        self, state: _State, scale: Scale, values: Array, valid: Array, converged: Array
    ) -> tuple[Array, Array, Places, Array]:
        """The picked points, which of them exist, the places, and the past solves that count."""
        rules = _RULES._replace(n_places=len(state.tried[0]))
        curve = Curve.through(scale(values), valid, _normalized(state.tried, scale, 2), rules)
        is_current = curve.segment_of.reshape(*state.tried.shape[:2], 1, 1) >= 0
        segments, shares, step = curve.places()
        pairs, near = curve.pairs(segments), divided(_IN_PLACE * step, curve.lengths[segments])
        has_point = (jnp.minimum(shares, 1 - shares) <= near) | curve.closed[segments]
        point = jnp.where(shares > 0.5, pairs[:, 1], pairs[:, 0])
        # A point that has not converged goes on from where it is.
        again = has_point & ~converged[point] & (point != jnp.append(-1, point[:-1]))
        pairs = jnp.where(again[:, None], point[:, None], pairs)
        miss = (
            jnp.full_like(near, _subproblems.MISS)
            if self.scalarized
            else jnp.minimum(near / 2, _subproblems.MISS)
        )
        places = Places(pairs, shares * ~again, miss, valid.any() & (again | ~has_point))
        return *curve.pick(segments, shares), places, jnp.where(is_current, state.tried, jnp.inf)

    def _on_surface(
        self, state: _State, scale: Scale, values: Array, valid: Array, converged: Array
    ) -> tuple[Array, Array, Places, Array]:
        count, points = len(state.tried[0]), scale(values)
        key = jax.random.fold_in(self.key, state.round)
        draws = jax.random.uniform(key, _surface.draws_shape(count), values.dtype)
        past, beyond = _normalized(state.tried, scale, 1), state.round < self.rounds
        pairs, shares, sample = _surface.places(points, valid, past, draws, 1.0, beyond)
        wanted = sample.found & ((shares != 0) | ~converged[pairs[:, 0]]) & valid.any()
        places = Places(pairs, shares, jnp.full_like(shares, _subproblems.MISS), wanted)
        return *_surface.pick(points, valid, count, 1.0)[:2], places, state.tried

    def _anchors(
        self, state: _State, x: Array, values: Array, known: Array, scale: Scale
    ) -> tuple[Subproblems, Array, Array]:
        """Their subproblems, which of them are to be solved, and where each last began."""
        guess, x = scale.ranges(values.max(axis=0)), filled(x, known)
        spread = jnp.ptp(values, axis=0)
        ranges = jnp.where(scale.varies & (spread > 0) & (state.round > 0), spread, guess)
        ends = join(
            *(_subproblems.toward_anchors(x, values, ranges, self.worst, e) for e in (False, True))
        )
        neighbours = jnp.where(known[ends.neighbour], ends.neighbour, known.argmax())
        ends = ends._replace(neighbour=neighbours.astype(jnp.int32))
        earlier, origins = take(state.latest, slice(-len(ends.x), None)), values[ends.neighbour]
        moved = (abs(origins - state.origins) > _SAME_START * ranges).any(axis=1)
        moved |= (abs(jnp.log2(ends.scale_factor / earlier.subproblems.scale_factor)) > 1).any(
            axis=1
        ) & ~ends.exact
        # One that ran out of iterations goes on.
        goes_on = ~moved & (earlier.solution.result.status == int(Status.MAX_ITER))
        ends = ends._replace(x=jnp.where(goes_on[:, None], earlier.solution.result.x, ends.x))
        wanted = (moved | goes_on) & (state.round >= ends.exact) & (state.round <= self.rounds)
        return ends, wanted, jnp.where(wanted[:, None], origins, state.origins)

    def _with_statuses(self, state: _State) -> Points:
        """The picked points. A place without one gets its latest solve, or else that of an anchor
        point, with a status that says why that is no point of the front."""
        count, status = len(state.tried[0]), state.latest.solution.result.status
        was_solved = status[:count] != int(Status.RUNNING)
        spare = take(state.latest, jnp.where(was_solved, jnp.arange(count), count))
        points, found = choose(state.picked.usable, state.picked, spare), state.picked.usable
        result, within = points.solution.result, (points.values <= self.worst).all(axis=1)
        lost = jnp.where(within, int(Status.DOMINATED), int(Status.INFEASIBLE))
        status = jnp.where(result.success & ~found, lost, result.status).astype(jnp.int32)
        result = dataclasses.replace(
            result, success=result.success & found, status=status, **state.counts._asdict()
        )
        points = points._replace(solution=points.solution._replace(result=result))
        return take(points, jnp.argsort(jnp.where(found, result.fun[:, 0], jnp.inf)))


def _counted(counts: Counts, spent: Counts, wanted: Array, evaluations: Array) -> Counts:
    """The work of the anchor points goes to the first place."""

    def added(total: Array, work: Array) -> Array:
        work = jnp.where(wanted, work, 0)
        return (total + work[: len(total)]).at[0].add(work[len(total) :].sum(dtype=jnp.int32))

    return jax.tree.map(added, counts._replace(n_fun=counts.n_fun + evaluations), spent)


def _tolerance(like: Array) -> float:
    """The share of a value by which two solves of one subproblem may differ."""
    return as_precise(like, 1e-9, 1e-6)


def _nondominated(values: Array, valid: Array) -> Array:
    return nondominated(jnp.where(valid[:, None], values, jnp.inf))


def _efficient(values: Array, valid: Array, log: bool) -> Array:
    """The nondominated points, in a cone that is just wide enough to drop a point whose only lead
    over a clearly better one is within the solver's tolerance."""
    best = filled(values, _nondominated(values, valid))
    low, extent = best.min(axis=0), jnp.ptp(best, axis=0)
    lead = _tolerance(values) * abs(low) + (0 if log else 2 * eps(values)) * extent
    loss = jnp.minimum(divided(values - low, extent), 1).sum(axis=1, keepdims=True)
    return _nondominated((values - low) + lead / _CLEAR * loss, valid)


def _normalized(tried: Array, scale: Scale, axes: int) -> Array:
    """The entries of all rounds. Those of no solve lie far from the front."""
    tried = tried.reshape(-1, *tried.shape[-axes:])
    nowhere = 10 * jnp.arange(1, tried.shape[-1] + 1, dtype=tried.dtype)
    return jnp.where(tried < jnp.inf, scale(tried), nowhere)
