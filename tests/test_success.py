"""A success is true: on raw data, in any units, origins and axes, by SciPy's judgement."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import normal, rosenbrock, two_bowls
from sklearn import datasets

import lscg_jax as lscg
from benchmarks import judge, stiff

DTYPES = [np.float64, np.float32]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "case",
    ["diode"]
    + [
        pytest.param(c, marks=pytest.mark.slow)
        for c in ("SK2", "AP3", "Toi9", "kinetics", "two decays")
    ],
)
def test_no_disguise_makes_a_false_success(case, dtype):
    seeds = range(20 if dtype == np.float64 else 60)  # rounding decides some runs in float32
    if case in lscg.problems.NAMES:
        runs = [judge.table(lscg.problems.get(case), seed, dtype) for seed in seeds]
    else:
        runs = [judge.fit(case, seed, dtype) for seed in seeds]
    assert not any(run.false for run in runs)
    assert np.mean([run.status == 0 for run in runs]) >= (0.95 if dtype == np.float64 else 0.25)


@pytest.mark.slow
def test_neither_a_saddle_nor_dependent_axes_confirm_a_success():
    assert not judge.table(lscg.problems.get("QV1", 10), 53, np.float32).false
    assert not judge.fit("calendar cubic", 61, np.float32).false


@pytest.mark.slow
def test_curved_valleys_converge_in_float64():
    cases = ("exact decays", 2), ("resonance", 1), ("logistic", 1), ("two decays", 97)
    assert [judge.fit(*case, np.float64).status for case in cases] == [0] * 4


@pytest.mark.slow
def test_a_difference_that_is_turned_off_a_curved_valley_confirms_nothing():
    runs = [judge.fit("magnet", seed, np.float32) for seed in (42, 180, 236, 336)]
    assert not any(run.false for run in runs)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["second differences", "valley"])
@pytest.mark.slow
def test_a_stiff_problem_of_many_variables_has_no_false_success(kind, dtype):
    runs = [stiff.run(kind, 300, seed, dtype, max_iter=600) for seed in range(12)]
    assert not any(run.false for run in runs) and any(run.status == 0 for run in runs)


@pytest.mark.parametrize(
    "case",
    [
        (2000, 4, np.float64),
        (200, 1, np.float32),
        (2000, 6, np.float32),
        (500, 7, np.float32, "lbfgs"),
    ],
)
@pytest.mark.slow
def test_a_stall_on_the_floor_of_a_long_valley_is_no_success(case):
    assert not stiff.run("valley", *case, max_iter=1500).false


def test_the_judge_finds_what_is_false():
    jacobian = jax.jacfwd(lambda x: jnp.stack(two_bowls(x)))
    falls = judge.common_fall(two_bowls, jacobian, np.array([0.4, 0.6]), np.ones(2))
    np.testing.assert_allclose(falls, 0.02, atol=1e-6)
    assert judge.least_sum(lambda z: np.array([1, 2, 3]) - z[0], np.zeros(1)) == pytest.approx(2)


def class_losses():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    design = np.c_[features, np.ones(len(features))]

    def fun(w):
        score, penalty = design @ w, 1e-3 * w @ w
        losses = jax.nn.softplus(score[labels == 0]), jax.nn.softplus(-score[labels == 1])
        return jnp.stack([loss.mean() + penalty for loss in losses])

    return fun, 0.01 * normal(6, 31)


def ridge():
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    return lambda w: jnp.stack([jnp.mean((features @ w - target) ** 2), w @ w]), 30 * normal(6, 10)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("job", [class_losses, ridge])
@pytest.mark.slow
def test_raw_features_on_the_fast_path(job, dtype):
    fun, starts = job()
    with jax.enable_x64(dtype == np.float64):
        lowered = jax.jit(lambda s: lscg.multistart(fun, s)).lower(starts.astype(dtype))
        result = lowered.compile()(starts.astype(dtype))
    assert "xla_cpu_small_call" in lowered.as_text() and result.success.all()
    # The objectives are convex, so each point must minimize its own weighted sum.
    fun = job()[0]
    total = jax.jit(lambda x, weights: weights @ fun(x))
    rules = {"jac": jax.jit(jax.grad(total)), "hess": jax.jit(jax.hessian(total))}
    for x, weights in zip(
        np.asarray(result.x, float), np.asarray(result.weights, float), strict=True
    ):
        least = scipy.optimize.minimize(total, x, (weights,), "trust-exact", tol=1e-12, **rules).fun
        assert total(x, weights) <= least * (1 + 1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_a_line_through_calendar_years(x64):
    years = np.linspace(1990, 2020, 200)
    with jax.enable_x64(x64):
        result = lscg.minimize(
            lambda p: jnp.mean((p[0] * years + p[1] - (years / 2 - 990)) ** 2), [1.0, 1.0]
        )
    assert result.fun[0] < 1e-2 if result.success else not x64


def test_saturation_curves_and_their_plateaus():
    dose = np.linspace(80, 800, 14)
    uptake = 310 * (1 - np.exp(-4e-4 * dose)) + 0.1 * np.sin(dose)
    starts = [[600, 1e-4], [50, 1.0], [50, 30.0]]  # at the last, the slope underflows
    result = lscg.multistart(
        lambda p: jnp.sum((p[0] * (1 - jnp.exp(-p[1] * dose)) - uptake) ** 2), starts
    )
    assert result.success.all() and np.all(result.fun < 0.1)


@pytest.mark.parametrize("method", ["ls+", pytest.param("lbfgs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("bounded", [False, True])
def test_variables_in_other_units(method, bounded):
    size = np.array([1e-9, 1.0])

    def fun(x):
        return jnp.sum((x / size - 1) ** 2), jnp.sum((x / size - np.array([2, 1])) ** 2)

    bounds = (0 * size, 10 * size) if bounded else None
    result = lscg.minimize(fun, [1.5, 8] * size, method, bounds=bounds)
    assert result.success and abs(result.x[1] - 1) < 1e-3


@pytest.mark.parametrize("n", [12, *(pytest.param(n, marks=pytest.mark.slow) for n in (60, 300))])
def test_least_squares_in_a_box_with_any_units(n):
    rng = np.random.default_rng(n)
    units, target = 10 ** rng.uniform(-5, 5, n), rng.normal(size=2 * n)
    matrix = rng.normal(size=(2 * n, n)) + (3 if n < 100 else 0) * rng.normal(size=(2 * n, 1))
    result = lscg.minimize(
        lambda x: jnp.sum((matrix @ (x / units) - target) ** 2), units, bounds=(0, None)
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, scipy.optimize.nnls(matrix, target)[0], atol=1e-6)


def test_toward_in_a_narrow_valley():
    axes = np.array([[1e4, 1e4 + 1], [1e4, 1e4 - 1]]) * [1e-6, 1e3]
    result = lscg.minimize_toward(lambda x: two_bowls(axes @ x), [1e6, 0.0], reference=0)
    assert result.success and np.allclose(axes @ result.x, 0.5, atol=1e-6)


def test_a_saddle_is_left():
    result = lscg.multistart(lambda p: (p[0] * p[1] - 2) ** 2 + 1, [[0, 0], [1, -1]])
    assert result.success.all() and np.allclose(result.fun, 1)


def test_values_in_half_precision():
    with jax.enable_x64(False):
        result = lscg.minimize(lambda x: rosenbrock(x).astype(jnp.bfloat16), [-1.2, 1.0])
    assert not result.success or result.fun[0] < 1e-2


@pytest.mark.slow
def test_far_starts_above_a_small_bound():
    with jax.enable_x64(False):
        starts = 10.0 ** jnp.arange(3.0, 13)
        result = lscg.multistart(lambda x: x + 1 / x, starts, bounds=(1e-12, None))
    assert result.success.all() and np.allclose(result.x, 1, atol=1e-3)


@pytest.mark.slow
def test_starts_next_to_zero():
    with jax.enable_x64(False):
        for size in (1e-12, 1e-20, 1e-30):
            start = np.full(2, -size, np.float32)
            result = lscg.minimize_toward(two_bowls, start, reference=0)
            assert result.success and np.allclose(result.x, 0.5, atol=1e-3)
            assert lscg.minimize(two_bowls, 2 * start).success


RECORDED = json.loads((Path(__file__).parent / "data" / "paper_iterates.json").read_text())


@pytest.mark.parametrize("run", RECORDED, ids=lambda run: f"{run['problem']}-{run['method']}")
def test_the_papers_scalings_take_the_steps_of_the_first_release(run):
    problem = lscg.problems.get(run["problem"])
    options = {"scaling": run["scaling"], "bounds": run["bounds"], "max_iter": 8, "history": True}
    result = lscg.minimize(problem.fun, problem.starts(1)[0], run["method"], **options)
    np.testing.assert_allclose(result.history.x[: result.n_iter + 1], run["x"], 1e-8, 1e-10)
