"""The interior-point method as an ask-and-tell engine: what each phase evaluates, and which
function takes the answer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._newton import (
    barrier,
    ending,
    iteration,
    kinks,
    linear,
    quasi,
    restoration,
    screening,
    search,
    sensitivity,
    start,
    stop,
    termination,
    warm,
)
from lscg_jax._newton import state as s
from lscg_jax._newton.program import Program, formulate, of_rows, scale_factors, weights
from lscg_jax._newton.state import Matrices, State
from lscg_jax._problem.matrices import Matrix, entrywise, scale_columns, scale_rows, times
from lscg_jax._problem.task import (
    Counts,
    Event,
    Report,
    Solution,
    Task,
    View,
    first_point,
    flat_result,
)
from lscg_jax._problem.trend import Trend
from lscg_jax._runtime.arrays import (
    as_precise,
    cond,
    eps,
    first_case,
    like,
    nonzero,
    peak,
    select,
    switch,
    when,
)
from lscg_jax._runtime.ask_tell import Answer, Curvature, Query, Values
from lscg_jax._runtime.xla import vary_like
from lscg_jax.result import History, Status


class Whole(NamedTuple):
    """The engine's state. The matrices are large and change seldom, so they are kept out of the
    branches of `tell`, which would copy them."""

    state: State
    matrices: Matrices
    memory: quasi.Memory | None


@dataclasses.dataclass(frozen=True)
class Newton:
    def begin(self, task: Task) -> Whole:
        memory = quasi.Memory.blank(task.x0) if task.objective.shape.quasi else None
        return vary_like(Whole(_blank(task), _blank_matrices(task), memory), task)

    def ask_values(self, task: Task, whole: Whole) -> Query:
        task, state = _posed(task), whole.state
        point, phase = state.iterate, state.phase
        stays = phase >= s.DERIVE
        x = jnp.where(stays, point.x, state.trial_x)
        own = task.objective.transposed(weights(formulate(task, state), point))
        vector = jnp.where(phase == s.SOLVE, linear.next_vector(state.solve.inner, x), x - point.x)
        curvature = Curvature(
            jnp.array(True), own, scale_factors(task, state), vector, task.objective.box
        )
        if task.objective.shape.screened:
            curvature = curvature._replace(needed=screening.needed(task, state))
        if not task.objective.shape.abs_terms:
            return Query(x, ~stays, curvature=curvature)
        return Query(x, ~stays, ~stays, kinks.smoothing(state.kinks), curvature)

    def ask_jacobian(self, task: Task, whole: Whole, query: Query, values: Values) -> Query:
        assert query.curvature is not None
        phase = whole.state.phase
        iterative = task.objective.shape.storage == "products"
        hessian = (phase == s.DERIVE) | ((phase == s.SOLVE) & iterative)
        hessian &= ~quasi.is_on(whole.state)
        return query._replace(
            x=task.objective.just_inside(query.x),
            exact=(phase == s.START) | (phase == s.DERIVE),
            smoothed=None if query.smoothed is None else jnp.array(False),
            curvature=query.curvature._replace(wanted=hessian),
        )

    def tell(self, task: Task, whole: Whole, answer: Answer) -> Whole:
        task, state, values = _posed(task), whole.state, answer.values
        program, phase = formulate(task, state), state.phase
        matrices, memory, finite = when(
            answer.jacobian_query.exact,
            lambda old: _derivatives(task, Whole(state, *old[:2]), program, answer),
            vary_like((whole.matrices, whole.memory, jnp.array(True)), state),
        )
        memory = memory and quasi.forgotten(memory, phase == s.ENTER)
        state = state._replace(counts=_counted(task, state, answer))
        steps = {
            s.START: lambda: start.at_start(task, state, values, matrices),
            s.MEASURE: lambda: _begun(task, start.measured(task, state, values), values),
            s.ENTER: lambda: start.entered(task, state, values),
            s.DERIVE: lambda: iteration.derived(task, state, program, matrices),
            s.SOLVE: lambda: state,
            s.SEARCH: lambda: iteration.searched(task, state, program, values),
            s.RESMOOTH: lambda: barrier.narrowed(state, values),
            s.ESCAPE: lambda: ending.escaped(task, state, program, values),
            s.POLISH: lambda: ending.polished(task, state, program, values),
            s.MINIMUM: lambda: ending.at_minimum(task, state),
            s.SWITCH: lambda: restoration.in_new_mode(task, state),
        }
        cases = [lambda k=k: vary_like(like(steps[k](), state), state) for k in range(len(steps))]
        after = switch(phase, cases)
        if task.objective.shape.abs_terms and task.earlier is None:
            met = (phase == s.SEARCH) & iteration.has_met_a_kink(task, state, values)
            smoothed = state._replace(kinks=kinks.sized(state.kinks, values, 1)._replace(on=True))
            after = select(
                met, start.enter(task, smoothed, state.iterate.x, start.FIRST_BARRIER), after
            )
        after = like(after, state)
        if task.objective.constrained:
            seen = answer.query.x, values.exact, answer.query.exact
            after = restoration.after_evaluation(task, after, *seen)
        after = cond(
            (after.phase == s.SOLVE) & finite,
            lambda: like(
                iteration.solve(task, after, program, matrices, answer.hessian, memory), state
            ),
            lambda: after,
        )
        status = termination.status(task, state, after, finite)
        # The multipliers of a result belong to the mode in which they were found.
        mode = jnp.where(status == int(Status.RUNNING), after.mode, state.mode)
        return Whole(after._replace(status=status, mode=mode), matrices, memory)

    def running(self, whole: Whole) -> Array:
        return whole.state.status == int(Status.RUNNING)

    def position(self, whole: Whole) -> Array:
        return whole.state.iterate.x

    def view(self, whole: Whole) -> View:
        state = whole.state
        found = state.iterate.x, state.iterate.exact, state.line.direction.x, state.progress.theta
        searching = (state.phase == s.SEARCH) | (state.phase == s.POLISH)
        return View(*found, state.counts.n_iter, state.status, searching)

    def entry(self, task: Task, whole: Whole) -> tuple[Array, History]:
        point, progress = whole.state.iterate, whole.state.progress
        fun, beta = point.exact[: task.objective.shape.m], jnp.zeros_like(progress.theta)
        return whole.state.counts.n_iter, History(
            point.x, fun, progress.theta, progress.step_size, beta
        )

    def report(self, task: Task, whole: Whole) -> Report:
        state, view = whole.state, self.view(whole)
        event = first_case(
            (state.mode != s.OPTIMIZE, int(Event.RESTORATION)),
            (state.phase == s.ESCAPE, int(Event.ESCAPE)),
            (state.phase == s.POLISH, int(Event.LAST_STEP)),
            (state.kinks.on, int(Event.SMOOTHED_KINKS)),
            otherwise=int(Event.NONE),
        )
        settled = view.searching | (state.phase == s.ESCAPE)
        return Report.of(task, view, state.progress.step_size, stop.tolerance(task), settled, event)

    def finish(self, task: Task, whole: Whole) -> Solution:
        task, state = _posed(task), whole.state
        objective, point = task.objective, state.iterate
        program = formulate(task, state, break_ties=False)
        multipliers, n = ending.active_multipliers(state, program), point.x.size
        rows = _one_sided(task, program, program.cost + of_rows(multipliers, program))
        unique = sensitivity.unique_multipliers(task, state, whole.matrices, rows)
        unique &= state.status == int(Status.CONVERGED)
        result, total = flat_result(objective, self.view(whole), rows, unique, state.counts)
        held = jnp.where(multipliers[:n] > 0, -1, jnp.where(multipliers[n : 2 * n] > 0, 1, 0))
        side = jnp.where(scale_factors(task, state) > 0, held, -1).astype(jnp.int32)
        feasible = stop.is_feasible(task, state, point.exact, stop.violation_leniency(task))
        model = kinks.at_solution(state.kinks, as_precise(point.x, 1e-7, 1e-4))
        feasible |= result.success
        found = Solution(
            result, rows / total, side, feasible, model if objective.shape.abs_terms else None
        )
        if objective.shape.limited:
            resolution = stop.resolution(task, state, whole.matrices) / total
            return found._replace(gap=resolution, isolated=sensitivity.is_isolated(task, state))
        if task.enough is None:
            return found
        gap = state.tolerances.noise + state.progress.gap
        known = (gap < jnp.inf) & (state.mode == s.OPTIMIZE)
        start = task.warm and warm.WarmStart.left_by(task, state, program)
        return found._replace(warm_start=start, gap=jnp.where(known, gap / total, jnp.nan))


def _posed(task: Task) -> Task:
    """The task in which an objective without weight, or one that only pads the subproblem, is
    marked as `repeated`. It then only breaks ties between solutions."""
    objective = task.objective
    if objective.unweighted is None or objective.order is None:
        return task
    idle = objective.repeated
    idle = jnp.all(objective.order == 0, axis=1) if idle is None else idle
    order = jnp.where(idle[:, None], objective.unweighted, objective.order)
    return dataclasses.replace(
        task, objective=dataclasses.replace(objective, order=order, repeated=idle)
    )


def _one_sided(task: Task, program: Program, rows: Array) -> Array:
    """An equality is two rows, one for each side. Move its multiplier to the row that its sign
    tells."""
    if not task.objective.constrained:
        return rows
    return jnp.maximum(rows, 0) + task.objective.opposite(
        jnp.where(program.equal, jnp.maximum(-rows, 0), 0)
    )


def _begun(task: Task, state: State, values: Values) -> State:
    """Enter the interior, now that the scales are known. A start on a kink begins with smoothing
    on."""
    if task.objective.shape.abs_terms and task.earlier is None:
        met = kinks.are_met(state.kinks)
        on = state.kinks.on | (met & start.copy_agrees(task, state, values))
        state = state._replace(kinks=state.kinks._replace(on=on))
    return start.enter(task, state, state.iterate.x, warm.first_barrier(task, state))


def _derivatives(
    task: Task, whole: Whole, program: Program, answer: Answer
) -> tuple[Matrices, quasi.Memory | None, Array]:
    state, old, memory = whole
    matrices, finite = _scaled(task, state, program, answer)
    if memory is not None:
        assert isinstance(matrices.hessian, Array)
        memory = quasi.updated(task, state, program, memory, old, matrices)
        hessian = jnp.where(quasi.is_on(state), memory.matrix(matrices.hessian), matrices.hessian)
        matrices = matrices._replace(hessian=hessian)
    return matrices, memory, finite


def _scaled(task: Task, state: State, program: Program, answer: Answer) -> tuple[Matrices, Array]:
    """The scaled matrices, and whether the Jacobian is finite. An entry of the Hessian that is not
    finite counts as zero."""

    def cleaned(matrix: Matrix) -> Matrix:
        return entrywise(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), matrix)

    rows = task.objective.rows_of(scale_columns(answer.jacobian, scale_factors(task, state)))
    finite, rows = jnp.isfinite(jnp.sum(times(rows, jnp.zeros_like(task.x0)))), cleaned(rows)
    lengths = times(entrywise(jnp.abs, rows), jnp.ones_like(task.x0))
    # Each row is divided by its length. Where its slope vanishes, that must not blow up its
    # coefficient of t, so the length includes it.
    rest = jnp.where(state.phase == s.START, 0, program.epigraph + eps(lengths) * state.scales.rows)
    sloped, lengths = lengths > 0, nonzero(lengths + rest)
    fixed = jnp.zeros_like(lengths)
    if (box := task.objective.box) is not None:
        x = jnp.where(box.lower < box.upper, 0, state.iterate.x)
        terms = cleaned(task.objective.rows_of(scale_columns(answer.jacobian, x)))
        fixed = times(entrywise(jnp.abs, terms), jnp.ones_like(x))
    rows = scale_rows(rows, 1 / lengths)
    return Matrices(rows, lengths, cleaned(answer.hessian), sloped, fixed), finite


def _counted(task: Task, state: State, answer: Answer) -> Counts:
    """A Hessian counts as one Jacobian for each Hessian-vector product that it took."""
    counts, second = state.counts, answer.jacobian_query
    assert second.curvature is not None
    products = jnp.where(state.phase == s.DERIVE, task.objective.shape.products, 1)
    n_jac = second.exact.astype(jnp.int32) + jnp.where(second.curvature.wanted, products, 0)
    n_fun = counts.n_fun + answer.query.exact.astype(jnp.int32)
    return like(counts._replace(n_fun=n_fun, n_jac=counts.n_jac + n_jac), counts)


def _blank(task: Task) -> State:
    objective, x = task.objective, first_point(task)
    zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
    vector, fun, rows, pairs, abs_terms, entries = (
        jnp.zeros(size, x.dtype)
        for size in (
            x.size,
            objective.shape.size,
            objective.n_rows,
            2 * x.size + objective.n_rows,
            objective.shape.abs_terms,
            search.FILTER_SIZE,
        )
    )
    direction = s.Direction(vector, zero, pairs, pairs, zero, zero, zero)
    tallies, smoothed = (count,) * 5, jnp.array(task.earlier is not None)
    inner = linear.blank(objective.shape.storage, vector, rows)
    return State(
        phase=count + s.START,
        mode=count + s.OPTIMIZE,
        status=count + int(Status.RUNNING),
        barrier=zero + start.FIRST_BARRIER,
        trial_x=x,
        iterate=s.Iterate(x, fun, fun, zero, pairs, pairs),
        scales=s.Scales(vector + 1, rows + 1, rows, peak(x), rows, pairs > 0),
        tolerances=s.Tolerances(rows, rows, zero, zero, zero),
        solve=s.Solve(count + s.STEP, zero, zero, count, rows, jnp.append(vector, zero), inner),
        line=s.Line(direction, zero, direction, zero, count, entries, entries, zero),
        kinks=s.Kinks(abs_terms, abs_terms, abs_terms, abs_terms, smoothed, jnp.array(False)),
        progress=s.Progress(zero + jnp.inf, zero - 1, zero, *tallies, jnp.array(False), zero, zero),
        fallback=s.Fallback(x, jnp.array(False), count),
        response=s.Response(zero + jnp.inf, rows + jnp.inf),
        quasi=s.Quasi(
            jnp.array(True), Trend.begin(x.dtype), (rows == 0) ^ objective.shape.screened, rows != 0
        )
        if objective.shape.quasi
        else None,
        counts=task.earlier or Counts(count, count, count, count),
    )


def _blank_matrices(task: Task) -> Matrices:
    shape, dtype = task.objective.shape, task.x0.dtype
    jacobian, hessian = (
        jax.tree.unflatten(tree, [jnp.zeros(size, dtype)]) for tree, size in shape.derivatives
    )
    ones = jnp.ones(task.objective.n_rows, dtype)
    return Matrices(task.objective.rows_of(jacobian), ones, hessian, ones > 0, 0 * ones)
