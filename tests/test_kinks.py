"""Objectives with kinks, against linear programs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import normal, rounded
from jax import lax

import lscg_jax as lscg
from benchmarks import constrained

KINKED = {
    "abs": lambda x: jnp.abs(x).sum(),
    "complex abs": lambda x: jnp.abs(x[0] + 1j * x[1]),
    "maximum": lambda x: jnp.maximum(x[0], x[1]) ** 2 + jnp.minimum(x[0], 2 * x[2]),
    "max": lambda x: x.max() - x.min(),
    "clip": lambda x: jnp.clip(x, 0, jnp.inf).sum() + lax.clamp(0.0, x[0], 1.0),
    "relu": lambda x: jax.nn.relu(x).sum(),
    "norm": jnp.linalg.norm,
    "hypot": lambda x: jnp.hypot(x[0], x[1]),
    "std": jnp.std,
    "scan": lambda x: lax.scan(lambda total, u: (total + abs(u), total), 0.0, x)[0],
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, abs(c[1])), (0, x[0])
    )[1],
    "cond": lambda x: lax.cond(x[0] < 9, jax.checkpoint(jnp.abs), jnp.sin, x[1]),
    "leaky_relu": lambda x: jax.nn.leaky_relu(x).sum(),
    "hard_tanh": lambda x: jax.nn.hard_tanh(x + 1).sum() + jax.nn.hard_tanh(x - 1).sum(),
    "fmax": lambda x: jnp.fmax(x[0], x[1]) + jnp.fmin(x[1], x[2]),
    "where": lambda x: jnp.where(x < 0, -0.3 * x, x * 0.7).sum(),
    "where of a difference": lambda x: jnp.where(x[0] > x[1], x[0] - x[1], 0),
    "cummax": lambda x: lax.cummax(x)[1] - lax.cummin(x, reverse=True)[0],
    "sort": lambda x: jnp.sort(x) @ np.array([1, 2, 4]),
    "top_k": lambda x: lax.top_k(x, 2)[0].sum(),
    "complex norm": lambda x: jnp.linalg.norm(x[:2] + 1j * x[1:]),
}
SMOOTH = {
    "squares": lambda x: jnp.linalg.norm(x) ** 2 + jnp.sum(jnp.maximum(x, 0) ** 2 + abs(x) ** 2),
    "softmax": lambda x: jax.nn.logsumexp(x) + jax.nn.softmax(x)[0] + jax.nn.softplus(x[0]),
    "a root": lambda x: jnp.sqrt(x[0] * x[1] + 1),
    "smooth joins": lambda x: jnp.sum(jax.nn.elu(x) + jnp.where(x > 0, x**2, 0)),
    "a jump": lambda x: jnp.where(x > 0, x + 1, 2 * x).sum(),
    "guards": lambda x: jnp.sum(jnp.log(jnp.maximum(x, 1e-9)) + jnp.maximum(x, 0) ** 1.5),
    "constants": lambda x: x @ jnp.abs(jnp.arange(3.0) - 1),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_rounded_kink_is_smooth_and_tends_to_the_exact_one(name):
    fun, x = KINKED[name], np.array([0.7, -0.4, 1.3])
    smooth = rounded(lambda x: [fun(x)], x)
    both = jax.jit(lambda x, w: (smooth(x, w)[0], jax.jacfwd(lambda x: smooth(x, w)[0])(x)))
    for width in (0.0, 1e-9):
        np.testing.assert_allclose(both(x, width)[0], fun(x), atol=1e-14 + 200 * width)
        np.testing.assert_allclose(both(x, width)[1], jax.jacfwd(fun)(x), atol=1e-14 + 20 * width)
    if name != "hypot":  # it divides by its larger side, and so has a tip of its own
        np.testing.assert_allclose(both(1e-9 * x, 1e-3)[1], both(-1e-9 * x, 1e-3)[1], atol=1e-4)
    assert abs(both(0 * x, 1e-3)[0] - fun(0 * x)) < 0.1 and np.isfinite(both(0 * x, 1e-3)[1]).all()


@pytest.mark.parametrize("n", [2, 5, 12, 33])
def test_the_sorting_network_sorts(n):
    x = normal(3, n)
    assert np.array_equal(rounded(lambda x: [jnp.sort(x)], x)(x, 0.0)[0], np.sort(x))


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_compiles_no_rounding(name):
    assert rounded(lambda x: [SMOOTH[name](x), jnp.abs(x)], np.ones(3)) is None


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("worst", [False, True])
def test_least_absolute_deviations_and_a_worst_case_match_a_linear_program(worst, x64):
    matrix = normal(60, 5) * [1e-3, 1, 1, 50, 1e4]
    target = 100 * np.random.default_rng(1).standard_t(2, 60)
    slack = np.ones((60, 1)) if worst else np.eye(60)
    best = scipy.optimize.linprog(
        np.append(np.zeros(5), np.ones(slack.shape[1])),
        np.block([[matrix, -slack], [-matrix, -slack]]),
        np.append(target, -target),
        bounds=(None, None),
    ).fun

    def fun(x):
        return (jnp.max if worst else jnp.sum)(jnp.abs(matrix @ x - target))

    with jax.enable_x64(x64):
        result = lscg.multistart(fun, np.vstack([np.zeros(5), normal(7, 5)]))
        np.testing.assert_allclose(result.fun[:, 0], jax.vmap(fun)(result.x), rtol=1e-6)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, best, rtol=1e-6 if x64 else 1e-3)


def test_a_start_on_the_tip_of_a_norm():
    def fun(x, pull):
        return jnp.linalg.norm(x) + jnp.sum((x - pull) ** 2) / 2

    for pull, expected in (([0.3, 0.4], [0, 0]), ([3.0, 4.0], [2.4, 3.2])):
        result = lscg.minimize(fun, [0, 0], args=(np.array(pull),))
        assert result.success and np.allclose(result.x, expected, atol=1e-5)


@pytest.mark.slow
def test_derivatives_of_a_solution_on_a_kink():
    def shrunk(a):
        return lscg.minimize(lambda x: jnp.sum(jnp.abs(x) + (x - a) ** 2 / 2), np.ones(2)).x

    np.testing.assert_allclose(jax.jacfwd(shrunk)(np.array([0.4, 3])), np.diag([0, 1]), atol=1e-4)


@pytest.mark.slow
def test_a_kink_in_a_constraint():
    target, diamond = np.array([2, 0.5, -1.5]), lscg.Constraint(lambda x: jnp.abs(x).sum(), upper=1)
    result = lscg.minimize(lambda x: jnp.sum((x - target) ** 2), target, constraints=diamond)
    assert result.success and result.violation < 1e-9
    np.testing.assert_allclose(result.x, [0.75, 0, -0.25], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scaled", [False, True])
def test_the_lasso_path_is_that_of_lars(scaled):
    front, excess, length = constrained.lasso(scaled)
    assert front.converged.mean() >= 0.9 and excess.max() < 1e-3 and length > 0.999


@pytest.mark.slow
def test_a_far_start_does_not_make_every_value_pass_for_zero():
    corner, starts = np.array([1.0, 2, 3]), normal(20, 3) * np.geomspace(1, 1e12, 20)[:, None]
    result = lscg.multistart(lambda x: jnp.abs(x - corner).sum() + jnp.linalg.norm(x), starts)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 14**0.5, 1e-6)


@pytest.mark.slow
def test_a_linear_goal_is_least_at_the_tip_of_a_cone():
    inside = lscg.Constraint(lambda x: jnp.linalg.norm(x[:2] - 1) - x[2], upper=0)
    result = lscg.multistart(
        lambda x: x @ np.array([1, 2, 3]), 5 * normal(40, 3), constraints=inside
    )
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 3, 1e-5)


@pytest.mark.slow
def test_least_squares_as_a_cone_program():
    matrix = normal(12, 4)
    above = lscg.Constraint(lambda x: jnp.linalg.norm(matrix @ x[:4] - 1) - x[4], upper=0)
    result = lscg.multistart(lambda x: x[4], 50 * normal(40, 5), constraints=above)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, np.linalg.lstsq(matrix, np.ones(12))[1][0] ** 0.5, 1e-6)
