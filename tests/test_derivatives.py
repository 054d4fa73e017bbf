import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, two_bowls

import lscg_jax as lscg


def preferred(p):
    """p holds args, a closed-over value, the reference, the weights and an active bound."""

    def fun(x, centre):
        first = jnp.sum(jnp.cosh(x - centre)) + p[1] * x[0] * x[1]
        values = first, jnp.sum((x + 1) ** 2 * jnp.arange(1, 4)), x @ x - 100
        return values, jnp.sin(x[0]) * centre

    bounds = (jnp.array([-5, -5, 0.0]) + p[4], 5)
    reference, weights = jnp.array([p[2], 0, 0]), jnp.array([p[3], 1, 1])
    result = lscg.minimize_toward(
        fun, jnp.zeros(3), reference, weights, args=(p[0],), bounds=bounds, has_aux=True
    )
    return jnp.concatenate([result.x, result.fun, result.weights, result.aux[None]])


def differences(fun, p, step=1e-5):
    return np.stack([(fun(p + e) - fun(p - e)) / (2 * step) for e in step * np.eye(len(p))], -1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_toward_matches_finite_differences(mode):
    points = np.array([[1.0, 0.2, 0.5, 2.0, 0.1], [1.5, -0.1, -1.0, 3.0, -3.0]])
    compiled = jax.jit(preferred)
    assert compiled(points[0])[2] == 0.1 and compiled(points[0])[8] == 0
    for point, found in zip(points, jax.jit(jax.vmap(mode(preferred)))(points), strict=True):
        np.testing.assert_allclose(found, differences(compiled, point), atol=1e-4)


def test_one_objective_has_the_closed_form_derivative():
    matrix, target = normal(60, 40), normal(60, seed=1)

    def ridge(penalty):
        return lscg.minimize(
            lambda x: jnp.sum((matrix @ x - target) ** 2) + penalty * x @ x, np.zeros(40)
        ).x

    def exact(penalty):
        return jnp.linalg.solve(matrix.T @ matrix + penalty * np.eye(40), matrix.T @ target)

    np.testing.assert_allclose(
        *(jax.grad(lambda p, f=f: f(p).sum())(2.0) for f in (ridge, exact)), 1e-6
    )


@pytest.mark.slow
def test_several_objectives_need_a_preference_or_held_weights():
    def end(a, **options):
        return lscg.minimize(two_bowls, [3.0, -2.0], args=(a,), **options).x[0]

    with pytest.raises(TypeError, match="not locally unique.*minimize_toward.*hold_weights"):
        jax.grad(end)(2.0)
    x, slope = jax.value_and_grad(lambda a: end(a, hold_weights=True))(2.0)
    assert slope == pytest.approx(float(x) / 2, abs=1e-5)  # x = weights[1]·a


@pytest.mark.slow
def test_a_failed_solve_has_no_valid_derivative_and_spoils_no_other():
    def solve(x0, a):
        return lscg.minimize(lambda x: jnp.cosh(x - a), x0)

    def ends(a):
        return jax.vmap(solve, (0, None))(jnp.array([0.0, jnp.nan]), a).x

    forward = jax.jvp(ends, (1.0,), (1.0,))[1]
    backward = jax.vjp(ends, 1.0)[1]
    assert forward[0] == pytest.approx(1) and np.isnan(forward[1])
    assert backward(jnp.array([1.0, 0]))[0] == pytest.approx(1)
    assert np.isnan(backward(jnp.array([1.0, 1]))[0])


def test_a_minimizer_that_is_not_isolated_has_no_derivative():
    assert np.isnan(
        jax.grad(lambda a: lscg.minimize(lambda x: (x.sum() - a) ** 2, [0.0, 0]).x[0])(1.0)
    )


@pytest.mark.slow
def test_no_array_is_n_by_n_or_grows_with_the_iterations():
    n = 20_011

    def loss(a):
        return lscg.minimize_toward(two_bowls, jnp.zeros(n), 0, args=(a,), max_iter=10**6).x.sum()

    compiled = jax.jit(jax.grad(loss)).lower(1.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * n
    assert compiled(1.0) == pytest.approx(n / 2)
