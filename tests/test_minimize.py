"""Hard inputs, each with its right outcome."""

import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_numpy, compilations, normal, off_segment, rosenbrock, two_bowls
from test_subproblem import direction_by_nnls

import lscg_jax as lscg
from lscg_jax import Cone, Status, methods


def rescaled(x, factor, offset):
    first, second = two_bowls(x)
    return factor * (first + offset), second


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-5), (np.float32, 1e-3)])
@pytest.mark.slow
def test_units_offsets_and_distance_do_not_matter(dtype, accuracy):
    for factor, offset, far in [(1, 0, 3), (1e-8, 0, 3), (1e8, 0, 3), (1, 1e6, 3), (1, 0, 1e8)]:
        starts = (far * normal(50, 3)).astype(dtype)
        result = lscg.multistart(rescaled, starts, args=(dtype(factor), dtype(offset)))
        assert result.success.all() and result.x.dtype == dtype
        assert off_segment(result.x) < accuracy
        x, weights = as_numpy((result.x, result.weights))
        terms = weights[:, :, None] * np.stack([factor * x, x - 1], axis=1)
        assert np.abs(terms.sum(axis=1)).max() <= accuracy * max(np.abs(terms).max(), 1e-8)
        np.testing.assert_allclose(weights.sum(axis=1), 1, 1e-6)


@pytest.mark.parametrize("name", [pytest.param("AP3", marks=pytest.mark.slow), "MLF2", "SK1"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_success_is_true_from_far_starts(name, dtype):
    problem = lscg.problems.get(name)
    result = lscg.multistart(problem.fun, problem.starts().astype(dtype))
    assert result.success.all()
    for rows in np.asarray(jax.vmap(jax.jacfwd(problem.fun))(result.x.astype(float))):
        assert np.linalg.norm(direction_by_nnls(rows)) < 1e-2


@pytest.mark.parametrize(("dtype", "stiffness"), [(np.float64, 1e12), (np.float32, 1e6)])
def test_a_stiff_variable_does_not_hide_a_flat_one(dtype, stiffness):
    starts = 3 * normal(100, 2).astype(dtype)
    result = lscg.multistart(lambda x: stiffness * (x[0] - 1) ** 2 + (x[1] - 2) ** 2, starts)
    assert result.success.all() and np.abs(np.asarray(result.x) - [1, 2]).max() < 5e-3


def test_a_gradient_that_falls_through_the_whole_range_is_not_taken_for_zero():
    starts = np.linspace(70, 87, 40, dtype=np.float32)[:, None] * np.ones(2, np.float32)
    result = lscg.multistart(lambda x: jnp.sum(jnp.exp(x) + 1e-9 * (x + 50) ** 2), starts)
    assert result.success.all() and np.abs(result.x + 50).max() < 1e-2


@pytest.mark.slow
def test_one_sparse_gradient_that_vanishes_among_many_is_a_success():
    problem = lscg.problems.get("Toi9", 50)
    assert lscg.multistart(problem.fun, problem.starts(60)).success.all()


def test_values_that_cancel_to_zero_do_not_stop_float32():
    problem = lscg.problems.get("SSFYY2")
    assert lscg.multistart(problem.fun, problem.starts().astype(np.float32)).success.all()


@pytest.mark.slow
def test_a_kink_is_not_a_success():
    result = lscg.multistart(lambda x: 3 * abs(x[0]) + abs(x[1]), 3 * normal(30, 2), max_iter=200)
    assert np.all(~result.success | (np.abs(result.x).max(axis=1) < 1e-6))


@pytest.mark.parametrize("scaling", ["auto", "none"])
def test_the_search_backs_off_from_a_logarithm(scaling):
    result = lscg.minimize(
        lambda x: (50 * x - jnp.log(x), 90 * x - jnp.log(x)), 0.5, scaling=scaling
    )
    assert result.success and 1 / 90 - 1e-5 < result.x < 1 / 50 + 1e-5


def mixed(x):
    """Unbounded beyond x₀ = 10, not finite for x₁ < −50, and with an infinite slope at −50."""
    values = jnp.where(x[0] > 10, jnp.array([-1, -2]) * x[0] + x[1] ** 2, jnp.stack(two_bowls(x)))
    return values + 1e-30 * jnp.sqrt(x[1] + 50)


@pytest.mark.parametrize("lanes", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_each_start_of_a_batch_gets_its_own_status(lanes, capfd):
    starts = np.array([[0.5, 0.5], [np.nan, 1], [np.inf, 1], [0, -60], [0, -50], [20, 0], [3, -2]])
    expected = [Status.CONVERGED] + [Status.NON_FINITE] * 4 + [Status.UNBOUNDED, Status.CONVERGED]
    batch = as_numpy(lscg.multistart(mixed, starts, lanes=lanes))
    assert batch.status.tolist() == expected and batch.success.tolist() == [1, 0, 0, 0, 0, 0, 1]
    np.testing.assert_array_equal(batch.x[:5], starts[:5])
    assert not batch.n_iter[:5].any() and batch.n_fun[5] < 100
    assert np.isfinite(batch.x[5]).all() and np.isfinite(batch.fun[5]).all()
    for start, x, status in zip(starts, batch.x, expected, strict=True):
        alone = lscg.minimize(mixed, start)
        assert alone.status == status
        np.testing.assert_allclose(alone.x, x, 1e-9)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["mls", "armijo-ls", "bb", "lbfgs"])
@pytest.mark.slow
def test_other_searches_find_unbounded_problems(name):
    result = lscg.minimize(lambda x: (-x[0] - x[1], -2 * x[0]), np.ones(2, np.float32), name)
    assert result.status == Status.UNBOUNDED and result.n_fun < 200 and np.isfinite(result.x).all()


@pytest.mark.parametrize("scaling", ["auto", "paper"])
def test_a_tolerance_beyond_float32(scaling):
    problem = lscg.problems.get("FDS")
    start = problem.starts(1)[0].astype(np.float32)
    result = lscg.minimize(problem.fun, start, tol=1e-20, scaling=scaling)
    assert result.status == Status.PRECISION_LIMIT and result.n_iter < 300
    rows = np.asarray(jax.jacfwd(problem.fun)(result.x.astype(float)))
    assert np.linalg.norm(direction_by_nnls(rows)) < 1e-4 * np.linalg.norm(rows, axis=1).min()


def test_a_value_that_nears_overflow_is_unbounded():
    result = lscg.minimize(lambda x: (-jnp.exp(x), -x), np.float32(1))
    assert result.status == Status.UNBOUNDED and np.isfinite(result.fun).all()


def test_a_wrong_jacobian_fails_the_search():
    result = lscg.minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: -2 * x)
    assert result.status == Status.LINE_SEARCH_FAILED and "`jac`" in repr(result)


def test_max_iter_and_history():
    result = as_numpy(lscg.minimize(rosenbrock, [-1.2, 1], max_iter=4, history=True))
    assert (result.status, result.n_iter, result.history.x.shape) == (Status.MAX_ITER, 4, (5, 2))
    np.testing.assert_array_equal(result.history.x[[0, 4]], [[-1.2, 1], result.x])
    np.testing.assert_allclose(result.history.fun[:, 0], rosenbrock(result.history.x.T))
    early = lscg.minimize(rosenbrock, [1.0, 1.0], max_iter=4, history=True)
    assert early.n_iter == 0 and np.isnan(early.history.theta[1:]).all()


def test_float32_stays_with_a_float64_objective():
    result = lscg.minimize(lambda x: two_bowls(x, np.ones(3)), normal(3).astype(np.float32))
    assert result.success and result.x.dtype == np.float32


def test_float32_is_the_default_and_promotion_is_strict():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        result = lscg.minimize(lambda x: two_bowls(x), [3, -2])
    assert result.success and result.x.dtype == np.float32 and off_segment(result.x) < 1e-3


@pytest.mark.parametrize("start", [[3, -2], (3.0, -2), np.array([3, -2]), 3, 3.0])
def test_starts_are_taken_as_floats(start):
    result = lscg.minimize(two_bowls, start)
    assert result.success and result.x.dtype == np.float64 and result.x.shape == np.shape(start)


@pytest.mark.parametrize("jac", ["forward", "reverse", "given"])
def test_pytrees_args_aux_and_jacobian_modes(jac):
    calls = []

    def values(p, shift, kind):
        assert kind == "square"
        return [jnp.sum(p["w"] ** 2) + p["b"] ** 2, jnp.sum((p["w"] - shift) ** 2) + p["b"] ** 2]

    def given(p, *args):
        jax.debug.callback(lambda: calls.append(1))
        return jax.jacfwd(values)(p, *args)

    result = lscg.minimize(
        lambda p, *args: (values(p, *args), {"twice": 2 * p["b"]}),
        {"w": normal(2, 2), "b": 1.0},
        args=(2.0, "square"),
        has_aux=True,
        jac=given if jac == "given" else jac,
    )
    assert result.success and off_segment(result.x["w"].ravel(), 2) < 1e-5
    assert result.aux["twice"] == 2 * result.x["b"] and abs(result.x["b"]) < 1e-5
    jax.effects_barrier()
    assert len(calls) == (result.n_jac if jac == "given" else 0)


@pytest.mark.slow
def test_the_solver_takes_the_steps_of_minimize():
    whole = lscg.minimize(rosenbrock, [-1.2, 1], history=True, max_iter=60)
    descent = lscg.solver(rosenbrock)
    start = descent.init([-1.2, 1])
    assert descent.result(start).status == Status.RUNNING
    end, path = jax.lax.scan(lambda state, _: (descent.step(state), state.x), start, length=60)
    np.testing.assert_allclose(path[:10], whole.history.x[:10], 1e-7)
    assert descent.result(end).success and np.array_equal(path[-1], path[-2])


def test_the_objective_is_compiled_once_and_then_let_go():
    def fun(x, a):
        return two_bowls(x, a)

    for seed in range(3):
        with compilations() as events:
            given = {"method": methods.modified_ls(t=1), "args": (seed + 1.0,)}
            single = lscg.minimize(fun, normal(2, seed=seed), **given)
            batch = lscg.multistart(fun, normal(9, 2, seed=seed), **given)
        assert single.success and np.all(np.asarray(batch.success)) and not (seed and events)
    reference = weakref.ref(fun)
    del fun
    gc.collect()
    assert reference() is None


def test_a_cone_changes_the_pareto_set():
    # The order is that of F₁ + F₂/3 and F₁/3 + F₂, whose minimizers are at 1/4 and 3/4.
    cone = Cone.from_generators([[3, -1], [-1, 3], [1, 1]])
    np.testing.assert_allclose(np.sort(cone.dual), np.array([[1, 3], [1, 3]]) / 10**0.5)
    result = lscg.multistart(two_bowls, [[0.0], [0.5], [1.0]], cone=cone)
    assert result.success.all() and np.all(np.abs(result.x - 0.5) <= 0.25 + 1e-6)
    np.testing.assert_allclose(result.weights[:, 1:], result.x, atol=1e-6)


def solve(fun=two_bowls, x0=(1.0, 2.0), **options):
    return lambda: lscg.minimize(fun, x0, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (solve(x0=[1j, 2]), "complex128.*Split it"),
        (solve(x0=np.ones(2, np.float16)), "float16.*float32"),
        (solve(x0={}), "`x0` holds no numbers"),
        (solve(lambda x: jnp.outer(x, x)), r"`fun`.*\(2, 2\).*vector"),
        (solve(lambda x: (x, x)), r"`fun`.*\(2,\).*scalars"),
        (solve(lambda x: jnp.array([1, 2])), "`fun`.*int64.*floats"),
        (solve(lambda x: None), "`fun` returned None"),
        (solve(lambda x: ()), r"`fun` returned \(\)"),
        (solve(3), "`fun` got 3"),
        (solve(lambda x: x, has_aux=True), "has_aux.*pair"),
        (solve(method="newton"), "`method` got 'newton'.*ls+"),
        (solve(scaling="unit"), "`scaling` got 'unit'.*auto"),
        (solve(jac="back"), "`jac` got 'back'.*reverse"),
        (solve(jac=lambda x: x), r"`jac` gave.*\(2, 2\)"),
        (solve(tol=-1), "`tol` got -1"),
        (solve(max_iter=1.5), "`max_iter` got 1.5"),
        (solve(bounds=(1, 0)), "`bounds` has lower = 1 and upper = 0"),
        (solve(bounds=(0, [1, 2, 3])), r"`bounds`.*\(3,\)"),
        (solve(bounds=[0, 1, 2]), "`bounds` got.*pair"),
        (solve(cone=Cone.from_dual(np.eye(3))), "`cone`.*width 3.*width 2"),
        (solve(cone=np.eye(2)), "`cone` got a ndarray"),
        (lambda: Cone.from_dual([[1, 0]]), "not pointed"),
        (lambda: Cone.from_dual([[1, 0], [-1, 0], [0, 1]]), "no interior"),
        (lambda: Cone.from_generators([[1, 0], [-1, 0], [0, 1]]), "not pointed"),
        (lambda: Cone.from_generators([[1, 1]]), "no interior"),
        (lambda: methods.nonnegative_ls(rho=0.2, sigma=0.1), "`sigma` got 0.1.*`rho` = 0.2"),
        (lambda: methods.modified_ls(t=0.5), "`t` got 0.5"),
        (lambda: methods.conjugate_gradient(abs, "exact"), "`line_search` got 'exact'"),
        (lambda: lscg.multistart(abs, {"a": np.ones(2), "b": np.ones(3)}), "`starts`.*leading"),
        (lambda: lscg.minimize_toward(two_bowls, 1.0, [0, 0, 0]), r"`reference`.*\(3,\)"),
        (lambda: lscg.minimize_toward(two_bowls, 1.0, 0, [1, -1]), "`weights`.*negative"),
        (lambda: lscg.pareto_front(two_bowls), "`bounds` and `starts`"),
        (lambda: lscg.pareto_front(two_bowls, (0, np.inf)), "infinite.*`starts`"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_importing_changes_no_setting():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import lscg_jax
assert before == (dict(os.environ), dict(jax.config.values))
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
