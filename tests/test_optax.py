import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import normal, off_segment, two_bowls
from test_subproblem import direction_by_nnls

import lscg_jax as lscg


@pytest.mark.parametrize("m", [2, 5])
def test_common_descent_is_the_steepest_direction(m):
    rows = (normal(m, 7) + 0.5) * np.geomspace(1, 1e4, m)[:, None]
    tree = {"a": rows[:, :6].reshape(m, 2, 3), "b": rows[:, 6]}
    transform = lscg.optax.common_descent()
    found, _ = jax.jit(transform.update)(tree, transform.init(None), unknown=1)
    np.testing.assert_allclose(
        np.append(found["a"], found["b"]), -direction_by_nnls(rows), atol=1e-7
    )

    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    found, _ = lscg.optax.common_descent(normalize=True).update(rows, None)
    expected = -direction_by_nnls(unit)
    np.testing.assert_allclose(
        found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=1e-7
    )


@pytest.mark.usefixtures("standard_promotion")
def test_common_descent_chains_before_adam():
    optimizer = optax.chain(
        lscg.optax.common_descent(), optax.adam(optax.cosine_decay_schedule(0.1, 400))
    )

    def step(carry, _):
        params, state = carry
        _, jacobian = lscg.optax.value_and_jacobian(two_bowls)(params)
        updates, state = optimizer.update(jacobian, state, params)
        return (optax.apply_updates(params, updates), state), None

    params = jnp.array([3.0, -2, 1])
    assert (
        off_segment(jax.lax.scan(step, (params, optimizer.init(params)), length=400)[0][0]) < 1e-2
    )
    with pytest.raises(ValueError, match="give a Jacobian"):
        optimizer.update(params, optimizer.init(params), params)


@pytest.mark.parametrize("scaling", ["auto", pytest.param("paper", marks=pytest.mark.slow)])
def test_the_optimizer_takes_the_steps_of_minimize_and_traces_once(scaling):
    problem = lscg.problems.get("FDS")

    def fun(params, shift=0.0):
        return problem.fun(params["x"] - shift)

    optimizer = lscg.optax.conjugate_gradient(3, scaling=scaling)
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(params, state, shift):
        value, grad = lscg.optax.value_and_jacobian(fun)(params, shift)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, shift=shift, unknown=1
        )
        return optax.apply_updates(params, updates), state

    params = {"x": jnp.asarray(problem.starts(1)[0])}
    whole = lscg.minimize(fun, params, scaling=scaling, history=True)
    state = optimizer.init(params)
    for expected in whole.history.x["x"][1 : whole.n_iter + 1]:
        params, state = step(params, state, 0.0)
        np.testing.assert_allclose(params["x"], expected, atol=1e-8)
    assert state.status == lscg.Status.CONVERGED

    moved, state = step(params, state, 3.0)  # a changed loss starts a new descent
    assert np.all(fun(moved, 3.0) < fun(params, 3.0))


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("size", [1e-36, 1e-20, 1e20, 1e38])
def test_common_descent_on_gradients_whose_squares_leave_float32(size, normalize):
    rows = np.float32(size) * np.eye(2, dtype=np.float32)
    found, _ = lscg.optax.common_descent(normalize=normalize).update(rows, None)
    np.testing.assert_allclose(found, np.full(2, size / 2), rtol=1e-5)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.MultiSteps(inner, 1).gradient_transformation(),
        lambda inner: optax.apply_if_finite(inner, 3),
        lambda inner: optax.masked(inner, {"a": True, "b": False}),
        lambda inner: optax.partition({0: inner, 1: optax.set_to_zero()}, {"a": 0, "b": 1}),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_wrappers_go_after_common_descent(wrap):
    params, jacobian = {"a": jnp.ones(2), "b": jnp.ones(1)}, {"a": np.eye(2), "b": np.zeros((2, 1))}
    with pytest.raises(ValueError, match="Put the wrapper after it"):
        wrap(optax.chain(lscg.optax.common_descent(), optax.sgd(1.0))).init(params)
    optimizer = optax.chain(lscg.optax.common_descent(), wrap(optax.sgd(1.0)))
    updates, _ = optimizer.update(jacobian, optimizer.init(params), params)
    chex.assert_trees_all_close(updates, {"a": np.full(2, -0.5), "b": np.zeros(1)})


@pytest.mark.parametrize(
    "name", ["nash_mtl", "upgrad", "pcgrad", "cagrad", "config", "imtl_g", "aligned_mtl"]
)
def test_a_complex_parameter_counts_as_two_real_ones(name):
    rule, parts = getattr(lscg.optax, name)(), normal(2, 6)
    expected = rule.update(parts, rule.init(parts[0]))[0]
    rows = parts[:, :3] + 1j * parts[:, 3:]
    found = rule.update(rows, rule.init(rows[0]))[0]
    np.testing.assert_allclose(np.append(found.real, found.imag), expected, atol=1e-8)


def test_a_rule_takes_injected_hyperparameters():
    rows, build = np.array([[1.0, 0], [-1, 1]]), lscg.optax.pcgrad
    for rule in (build(), optax.inject_hyperparams(build)(n_objectives=2)):
        np.testing.assert_allclose(jax.jit(rule.update)(rows, rule.init(rows[0]))[0], [0.5, 1.5])


@pytest.mark.usefixtures("standard_promotion")
def test_famo_trains_on_beside_a_loss_of_zero_and_a_scalar_value():
    def losses(p):
        return jnp.sum(jax.nn.relu(p - 10) ** 2), jnp.sum((p - 1) ** 2) + 0.1

    optimizer = optax.chain(lscg.optax.famo(), optax.sgd(0.1), optax.contrib.reduce_on_plateau())

    def step(now, _):
        values, jacobian = lscg.optax.value_and_jacobian(losses, lazy=True)(now[0])
        updates, state = optimizer.update(jacobian, now[1], now[0], value=values.sum())
        return (optax.apply_updates(now[0], updates), state), None

    params = jnp.array([3.0, -2])
    params = jax.lax.scan(step, (params, optimizer.init(params)), length=60)[0][0]
    np.testing.assert_allclose(params, 1, atol=1e-3)
