"""Named objectives, and those to maximize."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lscg_jax as lscg


def business(x, price=2.0):
    return {"risk": x**2, "profit": 3 - (x - price) ** 2}


def test_values_keep_their_order_and_sign():
    result = lscg.multistart(jax.jit(business), [-4.0, 7.0], maximize="profit")
    assert result.names == ("risk", "profit") and result.maximize == (False, True)
    assert result.success.all() and np.all((result.x > -1e-6) & (result.x < 2 + 1e-6))
    np.testing.assert_allclose(result.fun[:, 1], business(result.x)["profit"])
    slopes = np.stack([2 * result.x, 2 * (2 - result.x)], axis=1)
    np.testing.assert_allclose(np.sum(result.weights * slopes, axis=1), 0, atol=1e-5)


def test_a_jacobian_by_name_and_flags():
    options = {"jac": jax.jacfwd(business), "maximize": np.array([False, True]), "scaling": "none"}
    solver = lscg.solver(business, **options)
    result = solver.result(solver.step(solver.init(7.0)))
    assert result.fun[0] < 49 and result.fun[1] > -22 and "profit = " in repr(result)


def test_references_keep_their_sign_and_derivatives_follow():
    def balanced(price):
        aim = {"profit": 3.0, "risk": 0.0}, {"profit": 4.0, "risk": 1.0}
        return lscg.minimize_toward(business, 5.0, *aim, args=(price,), maximize=["profit"]).x

    np.testing.assert_allclose(jax.value_and_grad(balanced)(3.0), (2, 2 / 3), rtol=1e-6)


def test_one_objective_to_maximize():
    result = lscg.minimize(lambda x: 1 - jnp.cosh(x - 2), 0.0, maximize=True)
    assert result.success and result.x == pytest.approx(2)


def test_the_optimizer_takes_names():
    optimizer = lscg.optax.conjugate_gradient(2, maximize="profit", scaling="none")
    x = jnp.array(7.0)
    values, jacobian = lscg.optax.value_and_jacobian(business)(x)
    given = {"value": values, "grad": jacobian, "value_fn": business}
    assert -9 < optimizer.update(jacobian, optimizer.init(x), x, **given)[0] < 0


@pytest.mark.parametrize("maximize", [[True], ["cost"], [0, 1], 1])
def test_a_wrong_maximize_is_explained(maximize):
    with pytest.raises((TypeError, ValueError), match="`maximize` "):
        lscg.minimize(business, 1.0, maximize=maximize)
