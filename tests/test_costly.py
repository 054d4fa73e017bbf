"""Costly problems: quasi-Newton steps, screened constraints, short time, and many variables."""

import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, widest_gap
from jax.interpreters import partial_eval
from numpy.testing import assert_allclose

import lscg_jax as lscg
from benchmarks import engineering, large_scale
from lscg_jax._calls import engines
from lscg_jax._runtime import parts
from lscg_jax._runtime.arrays import zeros

slow = pytest.mark.slow
N = 60
CURVATURES, CENTRE = np.geomspace(1, 100, N), normal(N)


@pytest.fixture
def all_is_costly(monkeypatch):
    monkeypatch.setattr("lscg_jax._problem.hessians._COSTLY_WORK", -1)


def bowl(x):
    return CURVATURES @ (x - CENTRE) ** 2 / 2


def on_plane(total):
    """The minimizer of `bowl` whose entries have this sum."""
    return CENTRE + (total - CENTRE.sum()) / CURVATURES / np.sum(1 / CURVATURES)


def traced_derivatives(fun, **options):
    """The numbers that a Newton step reads for its Jacobian and its Hessian."""
    work = []

    def solve(problem, *_, **__):
        query = zeros(problem.functions.shapes(problem.task.objective).jacobian_query)
        closed = jax.make_jaxpr(type(problem.functions).derivatives)(problem.functions, query)
        work.append(parts.work(partial_eval.dce_jaxpr(closed.jaxpr, [True] * 2)[0]))
        raise StopIteration

    with mock.patch.object(engines, "solve_compiled", solve), pytest.raises(StopIteration):
        jax.eval_shape(lambda x: lscg.minimize(fun, x, **options), np.ones(N))
    return work[0]


def test_constant_derivatives_are_not_computed_in_each_step():
    data, rows = normal(20_000, N), normal(40, N, seed=1)
    tall = np.tile(np.eye(N), (300, 1))

    def work(power, shape):
        limits = lscg.Constraint(lambda x: rows @ (tall.T @ shape(tall @ x)), upper=1)
        return traced_derivatives(lambda x: jnp.sum((data @ x) ** power), constraints=limits)

    quadratic = work(2, lambda y: y)
    assert quadratic < work(4, lambda y: y) / 2 and quadratic < work(2, jnp.tanh) / 2


@slow
@pytest.mark.parametrize("penalty", [0, 3])
def test_least_squares_within_many_linear_limits_under_vmap_and_grad(penalty):
    """With orthonormal columns, the answer is that of each variable alone."""
    columns, targets = np.linalg.qr(normal(200, N))[0], 4 * normal(2, 200, seed=1)

    def solve(size, target):
        def fun(x):
            squares = jnp.sum((size * columns @ x - target) ** 2) / 2
            return squares + penalty * jnp.abs(x).sum() if penalty else squares

        limits = lscg.Constraint(lambda x: size * columns.T @ (columns @ x), -3, 3)
        return lscg.minimize(fun, np.zeros(N), constraints=limits).x

    def exact(size, target):
        pull = size * columns.T @ target
        free = jnp.sign(pull) * jnp.maximum(abs(pull) - penalty, 0) / size**2
        return jnp.clip(free, -3 / size, 3 / size)

    def with_slopes(function):
        return jax.vmap(lambda *a: jax.jvp(function, a, (1.0, 0 * a[1])))(np.r_[1.0, 2], targets)

    assert_allclose(jax.jit(lambda: with_slopes(solve))(), with_slopes(exact), atol=1e-4)


@slow
@pytest.mark.usefixtures("all_is_costly")
def test_an_equality_takes_fewer_products_than_a_few_hessians():
    result = lscg.minimize(bowl, np.zeros(N), constraints=lscg.Constraint(jnp.sum, 3, 3))
    assert result.success and result.n_jac < 3 * N
    assert_allclose(result.x, on_plane(3), atol=1e-6)


@slow
@pytest.mark.usefixtures("all_is_costly")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_quasi_newton_steps_under_jit_vmap_and_grad(dtype):
    def least(total):
        plane = lscg.Constraint(jnp.sum, lower=total)
        return lscg.minimize(bowl, np.zeros(N, dtype), constraints=plane).fun[0]

    totals = CENTRE.sum() + np.array([-1.0, 2, 9])
    slopes = jax.jit(jax.vmap(jax.grad(least)))(dtype(totals))
    assert_allclose(slopes, np.array([0, 2, 9]) / np.sum(1 / CURVATURES), atol=1e-3)


@slow
@pytest.mark.usefixtures("all_is_costly")
def test_a_saddle_is_not_taken_for_a_minimum():
    """Gradients alone never leave the plane x₀ = 0."""
    signs, ball = np.r_[-1, CURVATURES[1:]], lscg.Constraint(lambda x: x @ x, upper=4)
    result = lscg.minimize(lambda x: signs @ x**2, np.r_[0, np.ones(N - 1) / 9], constraints=ball)
    assert result.success and result.fun[0] == pytest.approx(-4)


@slow
@pytest.mark.usefixtures("all_is_costly")
@pytest.mark.parametrize("lanes", [None, 2])
def test_screened_constraints_hold_and_have_their_multipliers(lanes):
    rows = normal(300, N, seed=1)
    limits, starts = lscg.Constraint(lambda x: rows @ x, -9, 6), 3 * normal(2, N, seed=2)
    result = lscg.multistart(bowl, starts, constraints=limits, lanes=lanes)
    assert result.success.all() and result.n_jac.max() < 6 * N  # so at most a few Hessians
    for x, multipliers in zip(*map(np.asarray, (result.x, result.multipliers)), strict=True):
        sides = np.where(multipliers > 0, 6, -9)
        assert min(rows @ x) > -9 - 1e-9 and max(rows @ x) < 6 + 1e-9 and multipliers.any()
        assert_allclose(multipliers * (rows @ x - sides), 0, atol=1e-6)
        assert_allclose(CURVATURES * (x - CENTRE), -multipliers @ rows, atol=1e-4)


@slow
def test_a_topology_optimization_takes_few_gradients_and_has_its_ends():
    """Optimality criteria, from a uniform plate with a quarter of metal, reach about 5.0."""
    with jax.numpy_rank_promotion("allow"):
        front = lscg.pareto_front(**engineering.heat(), n_points=10)
    assert front.status == "complete" and front.n_jac < 2500
    assert_allclose(front["metal"][[0, -1]], [1, 0.25], 1e-5)
    assert front["temperature"][-1] < 5.2


@slow
def test_a_front_takes_quasi_newton_steps_sooner_than_one_solve():
    """By Newton steps, these six points take about 6,000 gradients and products."""
    data = normal(60_000, N) / N

    def fun(x):
        return jnp.mean(jnp.cosh(data @ (x - 1))), jnp.mean(jnp.cosh(data @ (x + 1)))

    ball = lscg.Constraint(lambda x: x @ x, upper=N / 4)
    front = lscg.pareto_front(fun, x0=np.zeros(N), constraints=ball, n_points=6, scout=False)
    assert front.status == "complete" and front.n_jac < 1200
    assert_allclose(np.sum(front.x[[0, -1]] ** 2, axis=1), N / 4, 1e-3)


def traced_in_time(monkeypatch, energy, centre, x0, max_seconds):
    """A front between two wells, on a clock by which each evaluation takes a millisecond."""
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: len(calls) / 1000)

    def fun(x):
        jax.debug.callback(lambda: calls.append(None))
        return energy(x - centre), energy(x + centre)

    return lscg.pareto_front(fun, x0=x0, n_points=20, max_seconds=max_seconds, scout=False)


@slow
def test_slow_solves_on_the_coarse_front_leave_time_for_all_points(monkeypatch):
    def bending(x):
        return 1e4 * jnp.sum(jnp.diff(x, 2) ** 2) + 1e-3 * x @ x

    along = np.linspace(0, 1, 1500)
    front = traced_in_time(monkeypatch, bending, np.sin(30 * along), along**2, 12)
    assert front.status == "budget" and len(front) == 20 and widest_gap(front) < 0.2


@slow
@pytest.mark.parametrize("max_seconds", [0.35, 2])
def test_short_time_gives_an_even_front_with_honest_errors(monkeypatch, max_seconds):
    def energy(x):
        return jnp.sum(jnp.diff(x) ** 2) + 1e-3 * x @ x

    centre = np.sin(np.linspace(0, 30, 600)) + normal(600) / 5
    front = traced_in_time(monkeypatch, energy, centre, normal(600, seed=1), max_seconds)
    assert front.status == "budget" and len(front) == 20 and widest_gap(front) < 0.2
    shares = np.linspace(0, 1, 20_000)[:, None]
    true = 4 * float(energy(centre)) * np.hstack([shares, 1 - shares]) ** 2
    behind = ((front.fun[:, None] - true) / np.ptp(front.fun, axis=0)).min(axis=2).max(axis=1)
    assert not (behind > 10 * front.error).any()


@slow
def test_a_scan_finds_the_best_valley_of_each_of_many_variables():
    def fun(x):
        z = x[1:] - 1.3
        distance = 1 + jnp.mean(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))
        return distance * x[0], distance * (1 - x[0])

    box = np.r_[0, np.full(249, -1.0)], np.r_[1, np.full(249, 4.0)]
    front = lscg.pareto_front(fun, box, n_points=10)
    assert_allclose(front.fun.sum(axis=1), 1, atol=1e-3)


@slow
def test_a_large_scale_surface():
    front = lscg.pareto_front(**large_scale.lsmop(1, 600), n_points=40)
    assert_allclose(front.fun.sum(axis=1), 1, atol=1e-3)
    assert large_scale.share_of_true(1, front.fun) > 0.9


def test_a_start_at_the_round_off_of_a_zero_gives_no_range():
    front = lscg.pareto_front(lambda x: ((x - 1) ** 2, (x + 1e-17) ** 2), x0=0.0, n_points=3)
    assert_allclose(front.x, [1, 0.5, 0], atol=1e-4)


@slow
def test_a_rough_point_has_no_rate_unless_that_is_right():
    """At the minimizer of f₁ + t·f₂, the rate is −t."""
    curvatures = np.stack([np.geomspace(1, 1e-3, 400), np.geomspace(1e-3, 1, 400)])
    rotation, centres = np.linalg.qr(normal(400, 400))[0], normal(2, 400, seed=1)

    def values(y):
        return (curvatures * (y[..., None, :] - centres) ** 2).sum(axis=-1)

    front = lscg.pareto_front(lambda x: values(rotation @ x), x0=np.zeros(400), n_points=12)
    t = np.geomspace(1e-7, 1e7, 5000)[:, None]
    mixed = curvatures[0] * centres[0] + t * curvatures[1] * centres[1]
    true = values(mixed / (curvatures[0] + t * curvatures[1]))
    exact = -np.interp(front.fun[:, 0], true[:, 0], t[:, 0])
    rates = front.rates(0)[1]
    assert np.isfinite(rates).sum() >= 2
    assert_allclose(rates[np.isfinite(rates)], exact[np.isfinite(rates)], 0.01)


@slow
def test_a_large_scale_surface_with_maxima_takes_no_whole_hessians():
    front = lscg.pareto_front(**large_scale.lsmop(2, 700), n_points=12, max_iter=60, scout=False)
    assert len(front) == 12 and front.n_jac < 100 * 700
    assert_allclose(front.fun.sum(axis=1), 1, atol=0.05)
