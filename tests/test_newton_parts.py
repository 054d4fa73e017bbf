"""The parts of the interior-point method, each on a state that is made by hand.

The problem has one objective f and one constraint c = 0. All scales are one.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import posed

from lscg_jax import Constraint, Status
from lscg_jax._newton import Newton, barrier, iteration, quasi, restoration, search, termination
from lscg_jax._newton import state as s
from lscg_jax._newton.program import formulate
from lscg_jax._runtime.arrays import like


@functools.cache
def blank():
    task = posed(lambda x: x @ x, np.ones(2), Constraint(jnp.sum, 0, 0)).task
    state = Newton().begin(task).state
    return task, changed(state, scales={"in_reach": np.arange(7) >= 4}, line={"most": 100})


def changed(state, **parts):
    """With these fields replaced; a dict replaces fields of a part."""
    new = {
        name: getattr(state, name)._replace(**part) if isinstance(part, dict) else part
        for name, part in parts.items()
    }
    return like(state._replace(**new), state)


def at(f, c, **parts):
    values = {"fun": np.array([f, c]), "exact": np.array([f, c])}
    return changed(changed(blank()[1], iterate=values, phase=s.DERIVE), **parts)


def with_direction(state, **fields):
    return changed(state, line={"direction": state.line.direction._replace(**fields)})


@pytest.mark.parametrize(
    ("decrement", "step_size", "infeasibility", "expected"),
    [
        (1e-4, 1.0, 0, 1e-6),  # solved after a full step: μ falls to μ^1.5
        (1e-4, 0.6, 0, 2e-5),  # after a shorter one, by κ_μ
        (1.0, 1.0, 0, 1e-4),  # not solved
        (1e-4, 1.0, 5, 1e-4),  # nor while it is far from feasible
        (1.0, 0.01, 0, 1e-3),  # stuck: μ rises
    ],
)
def test_the_barrier_update(decrement, step_size, infeasibility, expected):
    state = at(1, 0, barrier=1e-4, progress={"step_size": step_size, "ceiling": 0.1})
    task, state = blank()[0], with_direction(state, decrement=decrement)
    after = barrier.after_step(task, state, formulate(task, state), infeasibility, step_size)
    assert after.barrier == pytest.approx(expected)


def test_the_barrier_rises_only_finitely_often():
    state = at(1, 0, barrier=1e-4, progress={"step_size": 0.01, "ceiling": 0.1})
    task, state, rises = blank()[0], with_direction(state, decrement=1.0), []
    for _ in range(6):
        after = barrier.after_step(task, state, formulate(task, state), 0, 0.01)
        rises.append(bool(after.barrier > state.barrier))
        state = changed(after, barrier=1e-4)
    assert rises == [True] * 3 + [False] * 3


def judged(state, f, c):
    task = blank()[0]
    state = changed(with_direction(state, slope=-1.0, price=1.0), line={"step_size": 1})
    trial = at(f, c).iterate
    return state, search.judge(task, state, formulate(task, state), trial, jnp.zeros(()))


@pytest.mark.parametrize(
    ("c", "trial", "accepted"),
    [
        (0, (0.5, 0.1), True),  # feasible: the Armijo condition decides, (20)
        (0, (1 - 1e-6, 0), False),
        (2, (1.5, 1), True),  # infeasible: either measure may fall, (18)
        (2, (0.5, 3), True),
        (2, (1.5, 3), False),
        (2, (50, 1), False),  # but not at any price
        (2, (0.5, 200), False),  # nor beyond θ_max, (21)
        (2, (np.nan, 1), False),
    ],
)
def test_the_line_search_accepts(c, trial, accepted):
    assert judged(search.with_empty_filter(at(1, c)), *trial)[1].accepted == accepted


def test_the_filter_bars_a_return_to_an_earlier_iterate():
    state, first = judged(search.with_empty_filter(at(1, 2)), 1.5, 1)
    moved = search.with_entry(state, first)._replace(iterate=at(1.5, 1).iterate)
    assert not judged(moved, 1, 2)[1].accepted and judged(moved, 0.9, 2)[1].accepted
    assert judged(search.with_empty_filter(moved), 1, 2)[1].accepted


@pytest.mark.parametrize(
    ("last", "expected"), [(0, [1e-8, 1e-6, 1e-4]), (0.3, [0.1, 0.5, 2.5]), (1e-20, [1e-14, 5e-14])]
)
def test_the_inertia_correction_follows_algorithm_ic(last, expected):
    state, found = at(1, 0, solve={"last_delta_w": last}), []
    for _ in expected:
        state = iteration.with_more_inertia_correction(state, jnp.zeros(()))
        found.append(state.solve.delta_w)
    np.testing.assert_allclose(found, expected)
    assert iteration.with_more_inertia_correction(state, jnp.array(40.0)).solve.delta_w == 80


def test_a_restoration_begins_when_steps_jam_and_ends_at_a_tenth_of_the_violation():
    task = blank()[0]
    assert not restoration.switches(task, at(1, 2, progress={"jammed": 4}))
    assert not restoration.switches(task, at(1, 0, progress={"jammed": 5}))
    assert restoration.switches(task, jammed := at(1, 2, progress={"jammed": 5}))
    begun = restoration.in_new_mode(task, like(restoration.switched(jammed), jammed))
    assert (begun.mode, begun.phase, begun.progress.least) == (s.RESTORE, s.ENTER, 2)
    assert not formulate(task, begun).cost.any() and formulate(task, begun).has_epigraph
    for c, ends in ((0.3, False), (-0.1, True)):
        assert restoration.switches(task, begun._replace(iterate=at(1, c).iterate)) == ends


def test_a_failed_restoration_returns_to_a_feasible_point_or_certifies():
    stuck = at(1, 2, mode=s.RESTORE)
    assert restoration.at_least_violation(stuck).mode == s.CERTIFY
    assert restoration.at_least_violation(changed(stuck, mode=s.CERTIFY)).phase == s.DONE
    back = restoration.at_least_violation(changed(stuck, fallback={"x": np.zeros(2), "exists": 1}))
    assert (back.mode, back.phase) == (s.OPTIMIZE, s.START) and not back.iterate.x.any()


STEPPED = {"counts": {"n_iter": 1}}


@pytest.mark.parametrize(
    ("c", "parts", "status"),
    [
        (0, {}, Status.RUNNING),
        (0, {"phase": s.DONE}, Status.CONVERGED),
        (2, {"phase": s.DONE, "mode": s.CERTIFY, "iterate": {"epigraph": 1}}, Status.INFEASIBLE),
        (2, {"phase": s.DONE}, Status.PRECISION_LIMIT),
        (0, {"iterate": {"x": np.array([1e40, 0])}, **STEPPED}, Status.UNBOUNDED),
        (0, {"solve": {"delta_w": 1e13}}, Status.LINE_SEARCH_FAILED),
        (0, {"progress": {"failures": 4}}, Status.LINE_SEARCH_FAILED),
        (0, {"progress": {"failures": 4, "theta": -1e-6}}, Status.PRECISION_LIMIT),
        (0, {"progress": {"escapes": 21}}, Status.PRECISION_LIMIT),
        (0, {"counts": {"n_iter": 5000}}, Status.RUNNING),  # its direction may yet confirm it
        (0, {"counts": {"n_iter": 5000}, "phase": s.SEARCH}, Status.MAX_ITER),
    ],
)
def test_the_termination_test(c, parts, status):
    task, before, state = blank()[0], at(1, c), at(1, c, **parts)
    assert termination.status(task, before, state, jnp.array(True)) == status
    assert termination.status(task, before, state, jnp.array(False)) == Status.NON_FINITE


def test_the_quasi_newton_matrix_is_that_of_the_bfgs_formula():
    """On a quadratic, from the iterates 2·e₁, 2·e₂ and 2·e₁ + 2·e₂ + e₃."""
    hessian, points = np.diag([1.0, 4, 9]) + 0.5, np.array([[2.0, 0, 0], [0, 2, 0], [2, 2, 1]])
    task = posed(lambda x: x @ x, np.ones(3), Constraint(jnp.sum, upper=9)).task
    whole, memory = Newton().begin(task), quasi.Memory.blank(task.x0)
    state, old = changed(whole.state, scales={"variables": np.full(3, 2)}), whole.matrices
    for x in points:
        state = changed(state, iterate={"x": x})
        new = old._replace(rows=jnp.array([2 * hessian @ x, np.zeros(3)]))
        memory, old = quasi.updated(task, state, formulate(task, state), memory, old, new), new
    steps = np.diff(points, axis=0)
    expected = np.eye(3) * (steps[1] @ hessian @ steps[1]) / (steps[1] @ steps[1])
    for step in steps:
        y, image = hessian @ step, expected @ step
        expected += np.outer(y, y) / (step @ y) - np.outer(image, image) / (step @ image)
    np.testing.assert_allclose(memory.matrix(np.eye(3)), 4 * expected)
