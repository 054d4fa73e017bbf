"""Arguments in the forms that people bring from SciPy, pandas and Equinox."""

import collections
import dataclasses
import enum
import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from helpers import compilations, two_bowls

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
    ("bounds", "expected"),
    [
        ([(0, 3), (0, 3)], [3, 3]),
        ([(0, None), (-9, 4)], [5, 4]),
        (([0, 0], [1, 2]), [1, 2]),
        (([1, 0], [2, 3]), [2, 3]),
        ((np.array([0, 3]), np.array([0, 3])), [0, 3]),
    ],
)
def test_two_pairs_are_read_so_that_both_variables_have_room(bounds, expected):
    np.testing.assert_allclose(solve(x0=[0.0, 0], bounds=bounds), expected, atol=1e-3)


def test_two_pairs_with_two_meanings_are_refused_with_a_spelling_for_each():
    with pytest.raises(ValueError, match="two ways") as caught:
        solve(x0=[0.0, 0], bounds=[(0, 1), (2, 3)])
    spellings = re.findall(r"`bounds=(.*?)`", str(caught.value))
    found = [solve(x0=[0.0, 0], bounds=eval(spelling)) for spelling in spellings]
    np.testing.assert_allclose(found, [[2, 3], [1, 3]])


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
    def fun(x, size, flip, shift):
        return jnp.sum((x[:size] - (-shift if flip else shift)) ** 2)

    np.testing.assert_allclose(solve(fun, args=(2, False, 3)), [3, 3, 0.5], atol=1e-3)
    with compilations() as events:
        np.testing.assert_allclose(solve(fun, args=(2, False, 4)), [4, 4, 0.5], atol=1e-3)
    assert not events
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
    with pytest.raises(TypeError) as caught:
        solve(lambda x, data: x @ x if data[0] else x[0], args=(np.ones(3),))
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


def flat(x):
    return jnp.sum((x - 10) ** 2)


def unsorted(x):
    return {"stress": x[0], "deflection": x[1]}


@pytest.mark.parametrize(
    ("g", "upper"),
    [
        (jax.jit(unsorted), [1, 5]),
        (functools.partial(jax.jit(unsorted)), [1, 5]),
        (jax.checkpoint(unsorted), {"deflection": 5, "stress": 1}),
    ],
)
def test_the_sides_of_a_dict_of_constraints(g, upper):
    result = lscg.minimize(flat, [0.0, 0.0], constraints=lscg.Constraint(g, upper=upper))
    np.testing.assert_allclose(result.x, [1, 5])


def test_a_side_may_leave_names_out_but_not_add_any():
    def solved(**sides):
        return lscg.minimize(flat, [0.0, 0.0], constraints=lscg.Constraint(unsorted, **sides))

    np.testing.assert_allclose(solved(upper={"deflection": 5}).x, [10, 5])
    with pytest.raises(ValueError, match=r"keys \['strain'\], but returns the names"):
        solved(upper={"strain": 5})
    with pytest.raises(ValueError, match="in 'stress', has crossed sides"):
        solved(lower={"stress": 2}, upper={"stress": 1})


def mapped(fun):
    return lambda x: jax.tree.map(jnp.positive, fun(x))


def vmapped(fun):
    return lambda x: {name: rows[0] for name, rows in jax.vmap(fun)(x[None]).items()}


@pytest.mark.parametrize("sorter", [jax.jit, jax.checkpoint, eqx.filter_jit, mapped, vmapped])
def test_nothing_goes_by_position_once_jax_has_sorted_a_dict(sorter):
    def fun(x):
        return {name: 2 * value for name, value in sorter(unsorted)(x).items()}

    for call in (
        lambda: lscg.minimize(fun, [0.0, 0], maximize=[True, False]),
        lambda: lscg.minimize(fun, [0.0, 0], cone=lscg.Cone.from_dual([[1, 0], [1, 1]])),
        lambda: lscg.minimize_toward(fun, [0.0, 0], [0, 1]),
        lambda: lscg.minimize_toward(fun, [0.0, 0], 0, [2, 1]),
        lambda: lscg.pareto_front(fun, x0=[0.0, 0], worst=[None, 1]),
        lambda: lscg.minimize(flat, [0.0, 0], constraints=lscg.Constraint(fun, upper=[1, 5])),
    ):
        with pytest.raises(ValueError, match="sorted order.*cannot go by position"):
            call()
    named = solve(fun, [0.0, 0], bounds=(-1, 1), maximize="stress")
    np.testing.assert_allclose(named, [1, -1])


def test_sorted_keys_go_by_position_only_in_an_ordered_dict():
    def flagged(kind):
        fun = lambda x: kind(a=x[0], b=x[1])  # noqa: E731
        return solve(fun, [0.0, 0], bounds=(-1, 1), maximize=[True, False])

    np.testing.assert_allclose(flagged(collections.OrderedDict), [1, -1])
    with pytest.raises(ValueError, match=re.escape("`maximize=['a']`")):
        flagged(dict)


@pytest.mark.parametrize("box", [scipy.optimize.Bounds(0, 10**10), (0, 10**10), [(0, 10**30)] * 3])
def test_large_integers_do_not_wrap(box):
    def fun(x, unit):
        return jnp.sum((x / float(unit) - 0.4) ** 2)

    with jax.enable_x64(False):
        result = lscg.minimize(fun, np.full(3, 3 * 10**9), args=(10**10,), bounds=box)
    np.testing.assert_allclose(result.x, 4e9, rtol=1e-3)


Mode = enum.IntEnum("Mode", "A B")


@pytest.mark.parametrize("switch", [Mode.A, True])
def test_a_switch_in_args_stays_itself(switch):
    found = solve(lambda x, given: (x - (1 if given is switch else 5)) ** 2, 0.0, args=(switch,))
    assert abs(found - 1) < 1e-3


def test_keep_feasible_is_reported():
    disc = scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    with pytest.warns(UserWarning, match="`keep_feasible`, which is ignored") as caught:
        lscg.solver(flat, constraints=disc)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("g", [jnp.sum, lambda x: x[0]])
def test_constraints_get_args_too(g):
    with pytest.raises(TypeError, match="`args` of `fun`, which constraints get too"):
        lscg.minimize(lambda x, a: x @ a, [1.0], args=np.ones(1), constraints=lscg.Constraint(g, 1))


def test_forms_that_need_no_refusal():
    np.testing.assert_allclose(solve(bounds=np.array([(6, None)] * 3)), 6)
    below = {"type": "INEQ", "fun": lambda x: np.array([1, 5]) - x}
    np.testing.assert_allclose(lscg.minimize(flat, [0.0, 0], constraints=below).x, [1, 5])
    assert (
        lscg.optax.conjugate_gradient(np.int64(2)).init(jnp.ones(2)).status == lscg.Status.RUNNING
    )
    assert lscg.metrics.reference_front([[], [[1, 2]]]).tolist() == [[1, 2]]


def test_one_start_is_x0():
    with pytest.raises(ValueError, match="400 starts.*`x0=`"):
        lscg.pareto_front(lambda x: (x @ x, x[0]), starts=np.zeros(400))
    with pytest.raises(ValueError, match="both given"):
        lscg.pareto_front(two_bowls, starts=np.zeros((1, 2)), x0=np.zeros(2))
    assert lscg.pareto_front(two_bowls, x0=[3, 4], n_points=5).x.shape == (5, 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lscg.pareto_front(two_bowls, (0, 1), n_points=10**9),
        lambda: lscg.pareto_front(lambda x: x + jnp.arange(300), (0.0, 1.0)),
        lambda: lscg.minimize(flat, np.ones(10**6), history=True, max_iter=10**7),
        lambda: lscg.multistart(flat, np.ones((10**5, 2)), history=True, max_iter=10**7),
        lambda: jax.vmap(
            lambda x: lscg.minimize(flat, x, scaling="none", history=True, max_iter=10**6)
        )(np.ones(10**6)),
        lambda: lscg.minimize(flat, np.ones(10**6), constraints=lscg.Constraint(jnp.sin, 0)),
    ],
)
def test_a_size_past_its_limit_is_refused(call):
    with pytest.raises(ValueError, match="the limit"):
        call()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float64_is_advised_only_in_float32(dtype):
    result = lscg.minimize(flat, np.ones(2, dtype), scaling="none")
    limited = dataclasses.replace(result, status=jnp.int32(lscg.Status.PRECISION_LIMIT))
    assert ("use float64" in repr(limited)) == (dtype == np.float32)
