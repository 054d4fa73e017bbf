"""The Newton engine's own duties: second-order conditions, and each kind of Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import normal, posed

import lscg_jax as lscg
from benchmarks import sparse
from lscg_jax import Constraint, Status
from lscg_jax._problem.matrices import as_array
from lscg_jax._runtime.ask_tell import Curvature, Query

slow = pytest.mark.slow
WHOLE = Constraint(jnp.sum, 1, 1)


def squared(u):
    return u @ u


ELLIPSE = Constraint(lambda u: 1 - u[0] ** 2 / 25 - u[1] ** 2 / 16, 0, 0)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0]])
def test_the_farthest_point_of_an_ellipse_does_not_pass_for_its_nearest(start, x64):
    with jax.enable_x64(x64):
        result = lscg.minimize(squared, start, constraints=ELLIPSE)
    assert result.success and result.fun[0] == pytest.approx(16, 1e-5)


@pytest.mark.parametrize("constant", [0.0, -1.0])
def test_a_constant_goal_asks_for_a_feasible_point(constant):
    result = lscg.minimize(lambda u: constant, [2.0, 1.0], constraints=ELLIPSE)
    assert result.success and result.violation < 1e-12 and result.n_iter < 20


@slow
def test_an_equality_may_hold_a_variable_on_its_bound():
    """As a last height of zero does in a landing. The feasible set then has no interior."""
    with jax.enable_x64(False):
        result = lscg.minimize(
            lambda u: 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2 - u[2],
            [-1.2, 1, 1],
            bounds=([-5, -5, 0], 5),
            constraints=Constraint(lambda u: u[2], 0, 0),
        )
    assert result.success and np.allclose(result.x, [1, 1, 0], atol=1e-3)


@slow
def test_a_linear_program_with_no_interior_and_a_start_of_mostly_zeros():
    """A battery in watts ends as empty as it began, which is also the least that it may be."""
    load, price = 4e5 + 1e5 * normal(48), 6e-5 + 2e-5 * normal(48, seed=1)
    cost, charge = np.r_[0.02, price], np.c_[np.zeros(48), np.tri(48)]
    rows = np.vstack([np.c_[-np.ones(48), np.eye(48)], -charge, charge[-1]])
    sides = np.r_[[-np.inf] * 96, 0], np.r_[-load, np.zeros(49)]
    box = np.full(49, -2e5), np.r_[np.inf, [2e5] * 48]
    limits = scipy.optimize.LinearConstraint(rows, *sides)
    best = scipy.optimize.milp(cost, constraints=limits, bounds=box).fun
    result = lscg.minimize(
        lambda u: cost @ u, 7e5 * np.eye(49)[0], bounds=box, constraints=limits, max_iter=100
    )
    assert result.success and result.fun[0] == pytest.approx(best, 1e-8)


def test_a_solve_that_runs_out_of_iterations_ends_feasible():
    circle = Constraint(squared, 1e4, 1e4)
    result = lscg.minimize(
        lambda u: jnp.exp(40 * (u[0] / 100) ** 3 + 40), [60.0, 90], constraints=circle, max_iter=25
    )
    assert result.status == Status.MAX_ITER and result.violation < 1e-7


@slow
def test_goals_do_not_run_far_uphill_where_their_curvature_is_lost():
    @jax.custom_jvp
    def slope(u):
        return 2 * u

    slope.defjvps(lambda tangent, *_: jnp.nan * tangent)
    square = jax.custom_jvp(squared)
    square.defjvps(lambda tangent, _, u: slope(u) @ tangent)
    inside = Constraint(jnp.sum, upper=10)
    result = lscg.minimize(
        lambda u: (square(u - 1), square(u + 1)), [2.0, -1], constraints=inside, max_iter=100
    )
    assert np.all(result.fun < 2 * np.array([5.0, 9]))  # those at the start


def test_a_minimum_without_curvature_and_a_goal_without_end():
    line = Constraint(lambda u: u[0] - u[1] ** 3, 0, 0)
    flat = lscg.minimize(lambda u: (u[0] - 1) ** 4 + (u[1] - 1) ** 6, [3.0, 2], constraints=line)
    assert flat.success and flat.fun[0] < 1e-14
    endless = lscg.minimize(jnp.sum, [3.0, 2], constraints=Constraint(jnp.diff, 0, 0))
    assert endless.status == Status.UNBOUNDED


@slow
def test_an_infimum_at_infinity_is_no_success_and_seldom_passes_for_infeasible():
    """The compliance of six bars of any thickness. Their balance ends up lost in rounding."""
    load, box = np.eye(4)[0], ([0] * 6 + [-np.inf] * 4, np.inf)

    def balance(p, bars):
        return jnp.append(bars.T @ (p[:6] * (bars @ p[6:])) - load, p[:6].sum())

    given = {"bounds": box, "constraints": Constraint(balance, 0, [0] * 4 + [np.inf])}
    statuses = []
    for seed in range(100):
        bars = np.random.default_rng(seed).choice([-1.0, 0, 0, 0, 1], (6, 4))
        result = lscg.minimize(sag, [0.1] * 6 + [0] * 4, args=bars, max_iter=500, **given)
        assert not result.success or result.violation < 1e-3
        statuses += [result.status] * bool(np.linalg.matrix_rank(bars) == 4)
    assert statuses.count(Status.INFEASIBLE) <= 6  # the violation has some local minima


def sag(p, _):
    return p[6]


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_softmax_as_a_solve_has_its_derivative(x64):
    def share(gap):
        def fun(x):
            return x[1] * gap - 0.1 * x @ jnp.log(x)

        return lscg.minimize(
            fun, [0.5, 0.5], maximize=True, bounds=(1e-12, 1), constraints=WHOLE
        ).x[1]

    gaps = np.linspace(-1, 1, 9)
    with jax.enable_x64(x64):
        shares, slopes = jax.jit(jax.vmap(jax.value_and_grad(share)))(gaps)
    right = 1 / (1 + np.exp(-10 * gaps))
    np.testing.assert_allclose(shares, right, atol=1e-5)
    np.testing.assert_allclose(slopes, 10 * right * (1 - right), 1e-2, 1e-6 if x64 else 1e-3)


def test_sparse_derivatives_are_the_dense_ones():
    """With a full row, a full column, and terms that are zero at most points."""
    n = 700
    x, weights = normal(n), normal(n, seed=1)

    def values(x):
        chain = (
            x[0] * jnp.where(x[1:-1] > 1, x[2:] ** 3, x[1:-1] ** 2)
            + jnp.maximum(x[:-2] - 2, 0) ** 2
        )
        return jnp.concatenate([jnp.sum(jnp.diff(x) ** 4)[None], x.sum()[None], chain])

    @jax.jit
    def derivatives(x):
        functions, task = posed(lambda x: values(x)[0], x, Constraint(lambda x: values(x)[1:], 0))
        assert task.objective.shape.storage == "sparse" and task.objective.shape.products < 20
        asked = Curvature(jnp.array(True), weights, jnp.ones(n), x, None)
        return [*map(as_array, functions.derivatives(Query(x, asked.wanted, curvature=asked)))]

    jacobian, hessian = derivatives(x)
    np.testing.assert_allclose(jacobian, jax.jit(jax.jacfwd(values))(x), atol=1e-11)
    expected = jax.jit(jax.hessian(lambda x: weights @ values(x)))(x)
    np.testing.assert_allclose(hessian, expected, atol=1e-10)


@slow
def test_sparse_total_variation_agrees_with_clarabel():
    ours, theirs = sparse.total_variation(36)
    assert (result := ours()).success and result.fun[0] == pytest.approx(theirs(), 1e-6)


@slow
def test_a_sparse_hanging_chain_is_a_catenary():
    links = 400

    def lengths(joints):
        return jnp.sum(
            jnp.diff(jnp.vstack([np.zeros(2), joints, np.eye(2)[0]]), axis=0) ** 2, axis=1
        )

    along = np.linspace(0, 1, links + 1)[1:-1]
    start, link = np.c_[along, -2 * along * (1 - along)], (np.sinh(1.5) / 1.5 / links) ** 2
    result = lscg.minimize(
        lambda p: p[:, 1].sum(), start, constraints=Constraint(lengths, link, link)
    )
    across, height = np.asarray(result.x).T
    assert result.success
    np.testing.assert_allclose(height, (np.cosh(3 * across - 1.5) - np.cosh(1.5)) / 3, atol=1e-4)


@slow
def test_many_variables_with_one_constraint_need_no_square_array():
    ours, theirs = sparse.allocation(40_000)
    assert (result := ours()).success and result.fun[0] == pytest.approx(theirs(), 1e-9)
    assert np.mean(result.x == 0) > 0.1


@slow
@pytest.mark.parametrize("n", [6, 60])
def test_a_callback_gets_its_curvature_from_differences(n):
    """The least Rayleigh quotient, from a saddle: by a whole Hessian, and by its products."""
    scales = np.linspace(1, 5, n)

    @jax.custom_jvp
    def quotient(x):
        return jax.pure_callback(
            lambda x: scales @ np.asarray(x) ** 2, x[0], x, vmap_method="sequential"
        )

    def gradient(x):
        return jax.pure_callback(
            lambda x: 2 * scales * np.asarray(x), x, x, vmap_method="sequential"
        )

    quotient.defjvps(lambda tangent, _, x: gradient(x) @ tangent)
    result = lscg.minimize(quotient, np.eye(n)[n // 2], constraints=Constraint(squared, 1, 1))
    assert result.success and result.fun[0] == pytest.approx(1, 1e-8)


def level_in_one(x):
    return (x[0] - 1) ** 2 + 5, 1e8 * (x[1] + x[0] / 9)


ABOVE_ONE = Constraint(lambda x: x[1] ** 3, 1)


@slow
@pytest.mark.parametrize("weights", [[1, 1e-9], [1, 0]])
def test_of_equally_good_points_an_efficient_one_is_found(weights):
    result = lscg.minimize_toward(level_in_one, [3.0, 2], 0, weights, constraints=ABOVE_ONE)
    assert result.success and np.allclose(result.x, 1, atol=1e-4)


@slow
def test_kinks_and_constraints_in_lanes_and_on_a_mesh():
    def fun(x):
        return jnp.linalg.norm(x - 2) + jnp.abs(x).max()

    mesh = jax.make_mesh((2,), ("starts",))
    for options in ({"mesh": mesh}, {"lanes": 2}):
        with jax.enable_x64("mesh" in options):
            result = lscg.multistart(fun, normal(4, 2), constraints=WHOLE, **options)
        assert result.success.all() and np.allclose(result.x, 0.5, atol=1e-4)


@slow
def test_a_solve_does_not_crawl_along_a_ridge_of_minimizers():
    def fun(x):
        t = jnp.mean(jnp.sin(200 * x) ** 2 + x) / 2
        return t**2, (1 - t) ** 2

    given = {"reference": 0, "bounds": (0, 1), "constraints": Constraint(jnp.sum, upper=10)}
    starts = np.random.default_rng(0).random((40, 4))
    results = [lscg.minimize_toward(fun, x, **given) for x in starts]
    assert all(r.success for r in results) and sum(r.n_fun for r in results) < 40_000
