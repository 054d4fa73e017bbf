"""Fronts are whole, or say that they are not: on known fronts, hard scales and real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, two_bowls, widest_gap
from pymoo.problems import get_problem
from sklearn.datasets import load_breast_cancer, load_diabetes

import lscg_jax as lscg
from benchmarks import quadratics, suites
from lscg_jax import metrics

slow = pytest.mark.slow


def true_front(name):
    if name.startswith("ZDT"):
        return get_problem(name.lower()).pareto_front(2000)
    grid = np.array([(i, j, 60 - i - j) for i in range(61) for j in range(61 - i)])
    return grid / np.linalg.norm(grid, axis=1, keepdims=True)


@slow
@pytest.mark.parametrize(
    ("name", "n", "limit"),
    [
        ("ZDT1", 30, 4.2e-3),
        ("ZDT2", 30, 4.2e-3),
        ("ZDT3", 30, 5.4e-3),
        ("ZDT4", 10, 4.2e-3),
        ("DTLZ2", 12, 5.8e-2),
        ("ZDT1", 1000, 4.2e-3),
    ],
)
def test_fronts_are_whole_and_even(name, n, limit):
    problem = lscg.problems.get(name, n)
    for key in range(5):
        front = lscg.pareto_front(
            problem.fun, (problem.lower, problem.upper), key=jax.random.key(key)
        )
        assert front.status == "complete" and len(front) == 100
        assert metrics.igd(front.fun, true_front(name)) <= limit
        assert metrics.nondominated(front.fun).all()
        assert np.all(problem.lower <= front.x) and np.all(front.x <= problem.upper)
    np.testing.assert_allclose(jax.vmap(problem.fun)(front.x), front.fun, atol=1e-12)


@slow
@pytest.mark.parametrize("name", ["DTLZ3", "DTLZ4"])
def test_neither_rounding_nor_a_plateau_hides_the_sphere(name):
    fun, problem = suites.suite()[name]
    with jax.enable_x64(False):
        front = lscg.pareto_front(fun, (problem.xl, problem.xu))
    assert metrics.igd(front.fun, true_front(name)) < 0.06 and front.fun.max() < 1.01


@slow
def test_five_objectives():
    problem = lscg.problems.get("DTLZ2", m=5)
    for key in range(8):  # one in five has a solve that crawls along an edge
        front = lscg.pareto_front(problem.fun, (problem.lower, problem.upper), n_points=60, key=key)
        np.testing.assert_allclose(np.linalg.norm(front.fun, axis=1), np.ones(60), atol=1e-4)
        assert front.fun.max(axis=0).min() > 0.85 and front.fun.min(axis=0).max() < 1e-6


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [5, 50])
def test_a_quadratic_front_is_whole_or_says_so(n, dtype):
    runs = [quadratics.trace(n, seed, dtype) for seed in range(20 if n < 10 else 8)]
    assert all(run.whole and run.worst < 1e-3 for run in runs if run.front.status == "complete")
    assert dtype == np.float32 or np.mean([run.whole for run in runs]) >= 0.95
    assert sum(run.understated for run in runs) <= 0.01 * sum(len(run.front) for run in runs)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_steep_walls_in_a_wide_box(x64):
    def fun(x):
        return jnp.cosh(x).sum(), jnp.cosh(x - 1).sum()

    with jax.enable_x64(x64):
        front = lscg.pareto_front(fun, ([-40, -40], [40, 40]), n_points=20)
    assert len(front) == 20 and widest_gap(front) < 0.15


def test_a_big_number_for_infinity():
    with jax.enable_x64(False):
        front = lscg.pareto_front(two_bowls, (-1e20, 1e20), starts=normal(30, 2), n_points=20)
    assert len(front) == 20 and front.status == "complete"


@slow
def test_an_ill_conditioned_quadratic_reaches_its_end():
    curvatures = np.logspace(0, -6, 30)
    front = lscg.pareto_front(
        lambda x: (curvatures @ (x - 1) ** 2, x @ x), (np.full(30, -2), np.full(30, 2)), n_points=30
    )
    assert front.status == "complete" and front.fun[:, 1].max() > 0.99 * 30


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_the_ridge_path_on_raw_features_matches_its_closed_form(x64):
    features, target = load_diabetes(return_X_y=True, scaled=False)
    features, target = features - features.mean(0), target - target.mean()

    def fun(w):
        return jnp.mean((features @ w - target) ** 2), w @ w

    with jax.enable_x64(x64):
        front = lscg.pareto_front(fun, starts=normal(20, 10), accuracy=0)
    assert front.status == "complete" and widest_gap(front) < 0.05 and front.n_jac < 15 * 100
    for x, (error, norm) in zip(
        front.x, front.weights.astype(float) / [len(target), 1], strict=True
    ):
        gram = error * features.T @ features + norm * np.eye(10)
        np.testing.assert_allclose(x, np.linalg.solve(gram, error * target @ features), atol=0.05)
    assert front.fun[0, 1] > 0.999 * np.sum(np.linalg.lstsq(features, target)[0] ** 2)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_loss_on_each_class_with_raw_features(x64):
    features, labels = load_breast_cancer(return_X_y=True)
    design = np.c_[features, np.ones(len(features))]

    def fun(w):
        scores = design @ w
        losses = jax.nn.softplus(scores[labels == 0]), jax.nn.softplus(-scores[labels == 1])
        return [loss.mean() + 1e-3 * w @ w for loss in losses]

    with jax.enable_x64(x64):
        front = lscg.pareto_front(fun, starts=0.01 * normal(8, 31))
    assert front.fun.max(axis=1).min() < 0.69 and len(front) == 100  # w = 0 gives 0.69
    steps = np.diff(front.fun / np.ptp(front.fun, axis=0), axis=0)
    assert np.all((np.linalg.norm(steps, axis=1) < 0.05) | (np.abs(steps).min(axis=1) < 1e-4))


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_filter_design(x64):
    frequencies = np.fft.rfftfreq(512)
    delay = np.exp(-30j * np.pi * frequencies)

    def fun(taps):
        response = jnp.fft.rfft(taps, 512)
        passed, stopped = (response - delay)[frequencies <= 0.1], response[frequencies >= 0.15]
        return jnp.mean(jnp.abs(passed) ** 2), jnp.mean(jnp.abs(stopped) ** 2)

    with jax.enable_x64(x64):
        assert len(lscg.pareto_front(fun, (-np.ones(31), np.ones(31)), n_points=30)) == 30


@slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_values_that_are_only_as_smooth_as_an_ode_solver():
    import diffrax

    def field(t, state, torque):
        push = jnp.interp(t, np.linspace(0, 4, 10), torque)
        return jnp.stack([state[1], push - jnp.sin(state[0]) - 0.2 * state[1], (state[0] - 1) ** 2])

    def fun(torque):
        steps = diffrax.PIDController(rtol=1e-5, atol=1e-7)
        problem = diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 4.0, None, jnp.zeros(3), torque
        path = diffrax.diffeqsolve(*problem, stepsize_controller=steps)
        return path.ys[-1, 2], jnp.mean(torque**2)

    with jax.enable_x64(False):
        front = lscg.pareto_front(fun, (np.full(10, -3), np.full(10, 3)), n_points=30)
    assert widest_gap(front) < 0.15 and front.n_jac < 15_000


@slow
def test_an_end_that_is_a_whole_edge_is_confirmed_off_its_tips():
    fun, problem = suites.suite()["DTLZ4"]
    with jax.enable_x64(False):
        fronts = [lscg.pareto_front(fun, (problem.xl, problem.xu), key=key) for key in range(6)]
    assert sum(front.status == "complete" for front in fronts) >= 4


@slow
@pytest.mark.parametrize("name", ["ZDT6", "DTLZ6"])
def test_a_steep_root_at_a_bound_leaves_no_doubt(name):
    fun, problem = suites.suite()[name]
    front = lscg.pareto_front(fun, (problem.xl, problem.xu))
    assert front.status == "complete" and front.error.max() < 1e-8
    on_front = front.fun[:, 1] + front.fun[:, 0] ** 2 if name == "ZDT6" else (front.fun**2).sum(1)
    np.testing.assert_allclose(on_front, 1, atol=1e-8)
