"""Arguments in the forms that people bring from SciPy, pandas and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from helpers import two_bowls

import lscg_jax as lscg


def far_corner(x):
    return jnp.sum((x - 5) ** 2)


def solve(fun=far_corner, x0=(0.5, 0.5, 0.5), **options):
    return lscg.minimize(fun, x0, scaling="none", **options).x


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (0, 2), (0, None)],
        ([0, None, 0], [1, 2, None]),
        scipy.optimize.Bounds(0, [1, 2, np.inf]),
        np.array([[0, 0, 0], [1, 2, 9]]),
        jnp.array([[0, 1], [0, 2], [0, 9]]),
        (pd.Series([0.0, 0, 0]), pd.Series({"a": 1, "b": 2, "c": 9})),
    ],
)
def test_forms_of_bounds(bounds):
    np.testing.assert_allclose(solve(bounds=bounds, x0=pd.Series([0.5] * 3)), [1, 2, 5], atol=1e-3)


@pytest.mark.parametrize(
    "bounds", [[(-10, 10), (-10, 10)], ([-10, 10], [-10, 10]), [(0, 1), (2, 3)]]
)
def test_a_pair_of_pairs_is_lower_and_upper_with_a_warning(bounds):
    with pytest.warns(UserWarning, match=r"\(lower, upper\).*SciPy") as caught:
        np.testing.assert_allclose(solve(x0=[0.0, 0], bounds=bounds), bounds[1])
    assert caught[0].filename == __file__


def test_a_square_array_of_bounds_is_refused():
    with pytest.raises(ValueError, match="2 × 2.*Bounds"):
        solve(x0=[0.0, 0], bounds=np.array([[0, 1], [2, 3]]))


def test_a_series_of_references_goes_by_its_names():
    def fun(x):
        return {"b": x**2, "a": (x - 2) ** 2}

    found = lscg.minimize_toward(fun, 5.0, pd.Series({"a": 2.0, "b": 0.0}))
    assert abs(found.x - 0.5) < 1e-6


def test_a_whole_model_as_the_start_gets_the_remedy():
    model = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
    with pytest.raises(TypeError, match="`x0` holds.*eqx.partition"):
        lscg.minimize(lambda model: model(jnp.ones(1)), model)


def test_numbers_are_fixed_only_where_they_must_be():
    traces = []

    def fun(x, size, flip, shift):
        traces.append(size)
        return jnp.sum((x[:size] - (-shift if flip else shift)) ** 2)

    np.testing.assert_allclose(solve(fun, args=(2, False, 3)), [3, 3, 0.5], atol=1e-3)
    before = len(traces)
    np.testing.assert_allclose(solve(fun, args=(2, False, 4)), [4, 4, 0.5], atol=1e-3)
    assert len(traces) == before
    np.testing.assert_allclose(solve(fun, args=(1, True, 4)), [-4, 0.5, 0.5], atol=1e-3)


class Repeated(eqx.Module):
    target: jax.Array
    count: int

    def __call__(self, x):
        return two_bowls(jnp.repeat(x, self.count), self.target.sum())


def test_a_size_in_a_module_serves_every_entry_point():
    model, x = Repeated(jnp.ones(1), 3), np.ones(2)
    descent = lscg.solver(model, scaling="none")
    for call in (
        lambda: lscg.minimize(model, x, scaling="none"),
        lambda: lscg.multistart(model, x[None], scaling="none"),
        lambda: lscg.minimize_toward(model, x, 0),
        lambda: descent.result(descent.step(descent.init(x))),
    ):
        assert jax.eval_shape(call).fun.size == 2


def test_a_fault_in_the_function_is_not_blamed_on_its_numbers():
    with pytest.raises(TypeError, match="incompatible shapes"):
        solve(lambda x, size: jnp.sum(x * jnp.ones(size)), args=(2,))
    with pytest.raises(IndexError) as caught:
        solve(lambda x, mask: jnp.sum(x[mask]), args=(np.ones(3, bool),))
    assert "Close over" in "".join(caught.value.__notes__)


def test_keys_and_fronts_for_metrics():
    front = lscg.pareto_front(two_bowls, scipy.optimize.Bounds([-1, -1], 2), n_points=5, key=-1)
    assert lscg.metrics.hypervolume(front, [3, 3]) == lscg.metrics.hypervolume(front.fun, [3, 3])
    assert lscg.metrics.igd(front, front) == 0
    with pytest.raises(TypeError, match="`key` got 0.5"):
        lscg.pareto_front(two_bowls, ([-1, -1], 2), key=0.5)


def test_metrics_of_one_objective():
    assert lscg.metrics.hypervolume([[1.0], [2.0]], [4]) == 3
    assert lscg.metrics.igd([[1.0], [2.0]], [[0.0], [2.5]]) == 0.75
    assert lscg.metrics.igd_plus([[1.0]], [[0.0], [2.5]]) == 0.5
