"""A front spends its work where it shows, and says how far off each point is."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from helpers import normal, widest_gap

import lscg_jax as lscg
from benchmarks import constrained, heuristics, jobs, real_fronts, sparse, suites
from lscg_jax.front._dominance import efficient
from lscg_jax.front._noise import are_coupled, largest_jump
from lscg_jax.front._solves import Solves

slow = pytest.mark.slow


def tailed(x, slope, noise):
    """From x = 1 on, the first value quadruples and the second gains `slope`."""
    jumps = jax.lax.stop_gradient(jnp.sin(1e7 * x**2))  # as when a solver changes its steps
    return x**2, jnp.maximum(1 - x, 0) ** 3 - slope * x + noise * jumps


def trace_tail(*args, **options):
    return lscg.pareto_front(tailed, (0.0, 2.0), args=args, n_points=30, kinks=False, **options)


def test_a_tail_that_gains_less_than_the_accuracy_gets_its_end_alone():
    front = trace_tail(1e-6, 0.0)
    assert (front.status, len(front)) == ("complete", 30)
    assert front.x[-1] == 2 and front.x[-2] < 1.3
    assert np.sum(trace_tail(1e-6, 0.0, accuracy=1e-8).x > 1.3) > 5


def test_a_tail_whose_gain_is_noise_is_dominated():
    front = trace_tail(1e-8, 3e-8)
    assert len(front) == 30 and 0.95 < front.x.max() < 1.3


def test_one_jump_anywhere_is_noise_and_a_kink_is_not():
    def evaluate(x):
        return np.c_[np.exp(3 * x) + 3e-8 * (x > 0.63), abs(x - 0.63)]

    found = [largest_jump(evaluate, np.zeros(1), np.ones(1), i) for i in (0, 1)]
    assert found == pytest.approx([3e-8, 0], rel=0.01, abs=1e-13)


@slow
def test_newton_solves_keep_the_basins_that_the_scouts_have_bred():
    fun, problem = suites.suite()["WFG4, m = 2"]
    front = lscg.pareto_front(fun, (problem.xl, problem.xu), key=1)
    assert front.n_solves < 3500 and np.median(np.hypot(*(front.fun / [2, 4]).T)) < 1.001


def test_an_objective_whose_whole_range_is_rounding_saves_no_point():
    values = np.array([[0, 7e-15], [0.02, 0]])
    assert efficient(values, np.full((2, 2), 6e-14), np.ones(2, bool)).tolist() == [0]


def smoothing(x, seen, scales):
    """Diagonal in the cosine basis, where the front has a closed form."""
    return jnp.sum((x - seen) ** 2), jnp.sum((scales * jax.scipy.fft.dct(x, norm="ortho")) ** 2)


@slow
def test_a_costly_front_stops_at_the_accuracy_and_solves_for_little_else():
    seen, scales = normal(4000), np.geomspace(1e-2, 1, 4000)
    given = {"x0": seen, "args": (seen, scales), "n_points": 20}
    fine, coarse = (lscg.pareto_front(smoothing, accuracy=a, **given) for a in (1e-7, 1e-3))
    shrunk = 1 / (1 + np.geomspace(1e-3, 1e8, 20_000)[:, None] * scales**2)
    squares = scipy.fft.dct(seen, norm="ortho") ** 2
    true = (1 - shrunk) ** 2 @ squares, (scales * shrunk) ** 2 @ squares
    for front, accuracy in ((fine, 1e-7), (coarse, 1e-3)):
        assert (front.status, len(front)) == ("complete", 20) and front.n_solves < 30
        ranges = np.ptp(true, axis=1, keepdims=True)
        (first, second), curve = front.fun.T / ranges, np.array(true) / ranges
        behind = first - np.interp(first - second, curve[0] - curve[1], curve[0])
        assert np.all(behind[1:-1] < np.maximum(10 * front.error[1:-1], 1e-7))
        assert front.error.max() <= accuracy
    assert coarse.n_jac < 0.8 * fine.n_jac and not coarse.converged.all()
    assert widest_gap(fine) < 0.3


def test_the_time_limit_ends_a_solve_that_is_under_way(monkeypatch):
    seen, scales = normal(4000), np.geomspace(1e-2, 1, 4000)
    monkeypatch.setattr(time, "monotonic", iter(range(10**9)).__next__)  # a second for each look
    front = lscg.pareto_front(smoothing, x0=seen, args=(seen, scales), max_seconds=10)
    assert front.status == "budget" and front.n_fun < 100


@slow
def test_a_slow_smooth_front_turns_to_newton_steps():
    seen = np.sin(np.linspace(0, 9, 800)) + 0.3 * normal(800)
    front = lscg.pareto_front(
        lambda x: (jnp.mean((x - seen) ** 2), jnp.sum(jnp.diff(x, 2) ** 2)),
        x0=seen,
        spacing="log",
        n_points=25,
    )
    line = np.polyval(np.polyfit(np.arange(800), seen, 1), np.arange(800))
    assert front.status == "complete" and front.n_jac < 5000
    assert 0.8 < front.fun[-1, 0] / np.mean((line - seen) ** 2) < 1.001  # the descent gets to 0.2


@slow
def test_a_small_rugged_problem_does_not_compile_newton_steps(monkeypatch):
    monkeypatch.setattr(Solves, "by_newton", None)
    problem = lscg.problems.get("ZDT4")
    box = problem.lower, problem.upper
    fronts = [lscg.pareto_front(problem.fun, box, key=key) for key in range(3)]
    for front in fronts:  # f₁ is zero on every local front, and the end lies on the best
        np.testing.assert_allclose(front.fun[0], [0, 1], atol=0.011)
    assert max(front.n_jac for front in fronts) > 2000


def test_values_tell_a_dense_hessian_from_a_sparse_one():
    x, mixing = normal(300), normal(300, 4, seed=1)
    assert are_coupled(lambda x: np.tanh(x @ mixing / 20), x, 2e-16)
    assert not are_coupled(lambda x: np.c_[x @ mixing, np.sum(np.diff(x) ** 4, axis=1)], x, 2e-16)


@slow
def test_a_wall_of_worst_does_not_hold_an_end_back_in_float32():
    """The cheapest design of an experiment that still has some information: that limit holds."""
    t = np.linspace(0, 48, 40)
    slopes = np.c_[np.exp(-0.1 * t), t * np.exp(-0.1 * t), np.exp(-0.8 * t)]
    with jax.enable_x64(False):
        front = lscg.pareto_front(
            lambda w: (-jnp.linalg.slogdet(slopes.T * w[None] @ slopes)[1], (5 + t) @ w),
            x0=np.full(40, 1 / 40),
            bounds=(0, 1),
            constraints=lscg.Constraint(jnp.sum, 1, 1),
            worst=[12, None],
            n_points=10,
        )
    assert front.status == "complete" and 11.9 < front.fun[-1, 0] <= 12


@slow
def test_the_global_search_of_a_costly_problem_takes_few_values():
    problem, data = lscg.problems.get("ZDT4"), np.linspace(0, 1, 100_000)
    starts = np.vstack([np.eye(10)[0] / 2, problem.starts(30)])  # the first is on the best front

    def fun(x):
        return problem.fun(x) * (1 + 1e-9 * jnp.mean(data * x[0]))

    front = lscg.pareto_front(fun, (problem.lower, problem.upper), starts=starts, n_points=10)
    assert front.status == "complete" and "local fronts" in front.message
    assert front.n_fun < 15_000  # a cheap problem's take 30,000
    np.testing.assert_allclose(front.fun[:, 1], 1 - front.fun[:, 0] ** 0.5, atol=1e-3)


@slow
def test_the_better_of_two_local_fronts_is_followed_past_the_other():
    """With a swing to the other side first, 2.2 s take 49 J, against 59. Ipopt agrees."""
    front = lscg.pareto_front(**sparse.swing_up(50), n_points=25)
    assert front.status == "complete" and front.n_solves < 45
    assert np.all(front.fun[front.fun[:, 0] > 2.1, 1] < 55) and np.any(front.fun[:, 1] < 45)


@slow
def test_a_zero_that_is_rounded_is_not_taken_for_a_range():
    features, group = normal(3000, 8) * np.geomspace(1, 1e4, 8), np.arange(3000) % 3 == 0
    features[:, 0] += group
    labels = features[:, 0] + features[:, 1] / 4 + normal(3000, seed=1) > 0

    def fun(w):
        scores = features @ w
        rates = jax.nn.sigmoid(scores)
        gap = rates @ (group / group.sum() - ~group / np.sum(~group))
        return jnp.mean(jax.nn.softplus(scores) - labels * scores), jnp.abs(gap)

    front = lscg.pareto_front(fun, x0=np.zeros(8), n_points=15)
    assert front.status == "complete" and front.n_iter < 300 and front.fun[-1, 1] < 1e-4
    slopes = np.divide(*np.diff(front.fun, axis=0).T)
    assert slopes[-1] / slopes[-2] < 1.3  # the end is not needlessly bad


@slow
@pytest.mark.parametrize("make", [jobs.antenna, jobs.spikes])
@pytest.mark.usefixtures("standard_promotion")
def test_a_job_has_the_hypervolume_of_its_sweep_from_few_solves(make):
    job = make()
    front = lscg.pareto_front(job.fun, n_points=25, **job.arguments)
    assert (front.status, len(front)) == ("complete", 25) and front.n_solves < 45
    assert suites.hypervolume_ratio(front.fun, [real_fronts.swept(make)[0]]) > 0.995


@slow
def test_a_first_guess_of_the_ranges_does_not_excuse_a_lone_point():
    """From far away, the first solves stop soon, and one of them dominates the others."""
    seen, scales = normal(4000), np.geomspace(1e-2, 1, 4000)
    given = {"x0": 1e9 * normal(4000, seed=1), "args": (seen, scales), "n_points": 10}
    front = lscg.pareto_front(smoothing, **given)
    assert (front.status, len(front)) == ("complete", 10) and front.fun.max() < 1.1 * seen @ seen


@pytest.mark.slow
def test_the_lightest_beam_in_a_huge_box_is_at_its_limit_of_stress():
    safe = lscg.Constraint(lambda x: 1.2e5 / (x[0] * x[1] ** 2), upper=235e6)
    front = lscg.pareto_front(
        lambda x: (15700 * x[0] * x[1], 1.6e-6 / (x[0] * x[1] ** 3)),
        (np.array([0.01, 0.001]), 50.0),
        constraints=safe,
    )
    assert front.status == "complete"
    assert front.fun[0, 0] == pytest.approx(157 * (1.2e7 / 235e6) ** 0.5, rel=1e-6)


@slow
def test_of_two_ends_that_tie_the_better_is_kept():
    for key in range(4):
        front = lscg.pareto_front(**heuristics.PROBLEMS["two equal ends"](), key=key)
        assert front.status == "complete" and front.fun[:, 1].max() < 3.3


@slow
@pytest.mark.parametrize("long_tail", [False, True])
def test_the_ends_of_ill_conditioned_quadratics(long_tail):
    axes, centres = normal(2, 200, 200), normal(2, 200, seed=1)
    if long_tail:
        axes, centres = np.split(normal(402, 200, seed=1), [400])
    roots = np.geomspace(1, 1e-4, 200)[:, None] * np.linalg.qr(axes.reshape(2, 200, 200))[0]

    def fun(x):
        return [
            jnp.sum((root @ (x - centre)) ** 2) for root, centre in zip(roots, centres, strict=True)
        ]

    front = lscg.pareto_front(fun, (np.full(200, -100.0), 100), n_points=30)
    assert front.status == "complete"
    np.testing.assert_allclose(
        front.fun.max(axis=0), [fun(centres[1])[0], fun(centres[0])[1]], 0.02
    )


@slow
def test_an_end_is_efficient_among_the_minimizers_of_its_objective():
    def fun(x):
        return x[0] ** 2, (x[0] - 1) ** 2 + x[1] + (x[2] - x[0]) ** 2

    for constraints in (None, lscg.Constraint(jnp.sum, upper=9)):
        box = np.array([-2.0, 0, -2]), 2
        front = lscg.pareto_front(fun, box, constraints=constraints, n_points=10)
        np.testing.assert_allclose(front.fun[0], [0, 1], atol=1e-4)


@slow
def test_a_segment_of_three_objectives_has_no_point_twice():
    front = lscg.pareto_front(
        lambda x: (x[0], x[1], x[0] - 2 * x[1]),
        (np.zeros(2), 40),
        constraints=lscg.Constraint(jnp.sum, 65, 65),
        n_points=30,
    )
    assert (front.status, len(front)) == ("complete", 30) and np.diff(front.x[:, 0]).min() > 0.1
    np.testing.assert_allclose(front.x[[0, -1], 0], [25, 40], atol=1e-6)


@slow
def test_the_portfolios_of_a_costly_front_hold_few_assets():
    front = constrained.portfolio_front(200, 10)
    assert np.array_equal(front.x > 0, front.x > 1e-7) and np.count_nonzero(front.x[-1]) == 1


@slow
def test_a_wall_of_infinite_values_is_named():
    def fun(x):
        return x @ x, jnp.where(x[0] < 0.5, jnp.inf, jnp.sum((x - np.array([2, 1])) ** 2))

    front = lscg.pareto_front(fun, (np.full(2, -3.0), 3), n_points=10)
    assert front.status != "complete" and "finite" in front.message
