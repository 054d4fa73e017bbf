"""Bounds and preferences, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import as_numpy, normal, two_bowls
from test_subproblem import direction_by_slsqp

import lscg_jax as lscg


def quadratics(x, factors, centres):
    return jnp.sum(jnp.einsum("kij,kj->ki", factors, x[None] - centres) ** 2, axis=1)


def random_quadratics(m, n, seed):
    return np.eye(n) + 0.4 * normal(m, n, n, seed=seed), 2 * normal(m, n, seed=seed + 1000)


@pytest.mark.parametrize(
    ("name", "scaling"),
    [("ls+", "auto"), ("ls+", "none")]
    + [
        pytest.param(name, "auto", marks=pytest.mark.slow)
        for name in ("lbfgs", "mls", "armijo-ls", "hz", "dy", "bb")
    ],
)
def test_runs_stay_in_the_box_and_end_critical(name, scaling):
    lower, upper = np.array([-1, -0.3, 0.5, -np.inf, 0]), np.array([0.2, 1, 0.5, 0.4, np.inf])
    data, seen = random_quadratics(2, 5, seed=3), []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return quadratics(x, *data)

    options = {"bounds": (lower, upper), "scaling": scaling, "history": True}
    result = as_numpy(lscg.multistart(fun, 2 * normal(6, 5), name, **options))
    jax.effects_barrier()
    assert result.success.all() and np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))
    assert np.nanmax(np.diff(result.history.fun, axis=1)) <= 1e-12
    for x, theta in zip(result.x, result.theta, strict=True):
        rows = np.asarray(jax.jacfwd(quadratics)(x, *data))
        direction = direction_by_slsqp(rows, np.zeros(2), lower - x, upper - x)
        assert np.linalg.norm(direction) < 5e-4
        if scaling == "none":
            assert theta == pytest.approx(
                np.max(rows @ direction) + direction @ direction / 2, abs=1e-9
            )


def test_conjugacy_is_kept_on_a_face():
    curvatures, centre = np.geomspace(1, 1e3, 12), np.array([-1.0] * 4 + [1.0] * 8)
    result = lscg.minimize(
        lambda x: curvatures @ (x - centre) ** 2, np.full(12, 3.0), bounds=(0, None)
    )
    np.testing.assert_allclose(result.x, np.maximum(centre, 0), atol=1e-7)
    assert result.success and result.n_iter < 150  # steepest descent needs over a thousand


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_infinite_slope_at_a_bound(dtype):
    def fun(x):
        return jnp.sqrt(x[0]) + (x[1] - 0.3) ** 2, (x[0] - 0.5) ** 2 + (x[1] - 0.3) ** 2

    starts = np.array([[0, 0.9], [1, 1], [-3, 0], [0.9, 0.3], [1e-9, 0.5]], dtype)
    result = lscg.multistart(fun, starts, bounds=(0, 1))
    assert result.success.all() and np.all(result.x[:, 0] <= 0.501)
    np.testing.assert_allclose(result.x[:, 1], 0.3, atol=1e-3)


@pytest.mark.slow
def test_bounds_as_pytrees_and_under_vmap():
    def solve(upper):
        def fun(p):
            return jnp.sum((p["a"] - 2) ** 2) + (p["b"] + 2) ** 2

        return lscg.minimize(fun, {"a": [0, 0], "b": 0}, bounds=(-1, {"a": upper, "b": 5}))

    result = jax.vmap(solve)(jnp.array([0.5, 3, -2]))
    np.testing.assert_allclose(result.x["a"][:2], [[0.5, 0.5], [2, 2]], atol=1e-8)
    assert result.x["b"][0] == -1 and result.status[2] == lscg.Status.NON_FINITE


@pytest.mark.parametrize(
    ("m", "n", "bound"),
    [
        (3, 6, 0.7),
        pytest.param(2, 3, None, marks=pytest.mark.slow),
        pytest.param(6, 4, 1.0, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_minimize_toward_agrees_with_slsqp(m, n, bound):
    for seed in range(25):
        data, rng = random_quadratics(m, n, seed), np.random.default_rng(seed)
        reference, weights = 3 * rng.normal(size=m), 10 ** rng.uniform(-1, 1, m)
        bounds = bound and (-bound, bound)
        ours = lscg.minimize_toward(
            quadratics, rng.normal(size=n), reference, weights, args=data, bounds=bounds
        )

        def terms(x, data=data, reference=reference, weights=weights):
            values = np.sum(np.einsum("kij,kj->ki", data[0], x - data[1]) ** 2, axis=1)
            return weights * (values - reference)

        unit = np.abs(terms(np.zeros(n))).max()  # SLSQP may give up on terms that are not near one
        theirs = scipy.optimize.minimize(
            lambda z: z[-1],
            np.append(np.zeros(n), 1),
            method="SLSQP",
            bounds=[bounds or (None, None)] * n + [(None, None)],
            constraints={"type": "ineq", "fun": lambda z, f=terms, u=unit: z[-1] - f(z[:-1]) / u},
            options={"ftol": 1e-13, "maxiter": 500},
        ).x[:-1]
        assert ours.success
        assert terms(np.asarray(ours.x)).max() <= terms(theirs).max() + 1e-6
        np.testing.assert_allclose(ours.x, theirs, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_weights_sweep_a_concave_front(dtype):
    problem = lscg.problems.get("ZDT2", 10)
    shares = np.linspace(0.05, 0.95, 9).astype(dtype)

    def solve(share):
        weights = jnp.stack([share, 1 - share])
        return lscg.minimize_toward(problem.fun, np.full(10, 0.5, dtype), 0, weights, bounds=(0, 1))

    result = jax.jit(jax.vmap(solve))(shares)
    first, second = np.asarray(result.fun).T
    assert result.success.all()
    np.testing.assert_allclose(
        [second, shares * first], [1 - first**2, (1 - shares) * second], atol=1e-4
    )


@pytest.mark.slow
def test_points_are_efficient_not_only_weakly():
    def fun(x):
        return x[0] ** 2, (x[0] - 1) ** 2 + (x[1] - 2) ** 2

    for reference, weights in [([0.0, 100.0], [1.0, 1.0]), ([-1.0, 0.0], [1.0, 0.0])]:
        result = lscg.minimize_toward(fun, [1.0, -1.0], reference, weights)
        assert result.success
        np.testing.assert_allclose(result.x, [0, 2], atol=1e-3)

    problem = lscg.problems.get("ZDT1", 5)
    end = lscg.minimize_toward(problem.fun, np.full(5, 0.5), [0, 50], bounds=(0, 1))
    assert end.success and end.fun.tolist() == [0, 1]


def test_toward_in_a_cone():
    cone = lscg.Cone.from_dual([[3, 1], [1, 3]])
    result = lscg.minimize_toward(two_bowls, [2.0], [-30, 10], cone=cone)
    assert result.success and result.x[0] == pytest.approx(0.25, abs=1e-5)
