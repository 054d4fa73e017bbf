"""`minimize_in_order`, `Front.best`, rates and indexing, against closed forms and other solvers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations
from numpy.testing import assert_allclose

import lscg_jax as lscg
from benchmarks import choices, engineering

slow = pytest.mark.slow


def plant(x):
    return {"duty": 12 - (x - 2) @ (x - 2), "cost": x @ x}


def in_order(order, **options):
    return lscg.minimize_in_order(plant, np.array([3.0, -1]), order, maximize="duty", **options)


@pytest.fixture(scope="module")
def front():
    """Along x = (t, t) up to t = 1.5, and then along the constraint."""
    rules = lscg.Constraint(lambda x: {"width": x[0], "sum": x.sum()}, upper={"width": 1.5})
    box = np.full(2, -1.0), 3
    return lscg.pareto_front(plant, box, constraints=rules, maximize="duty", n_points=15)


def test_a_limit_and_its_rate():
    result = in_order("cost", worst={"duty": 11.5})
    assert result.success and result.multipliers.shape == (0,)
    assert_allclose(result.x, 1.5, atol=1e-7)
    assert result.rates("cost") == {"duty": pytest.approx(3)}
    assert in_order("cost", worst={"duty": 1}).rates("cost") == {"duty": 0}


def test_priorities_with_and_without_slack():
    assert_allclose(in_order(["duty", "cost"], slack={"duty": 0.5}).x, 1.5, atol=1e-7)
    assert_allclose(in_order(["duty", "cost"]).x, 2, atol=1e-7)


def test_a_limit_that_cannot_be_met_is_named_and_the_constraints_hold():
    rule = lscg.Constraint(lambda x: {"width": x[0]}, upper=1.5)
    result = in_order("cost", worst={"duty": 500}, constraints=rule)
    assert result.status == lscg.Status.INFEASIBLE and not result.success
    assert "'duty' is 11.75 for a limit of 500" in result.message in repr(result)
    assert result.violation == pytest.approx(488.25) and np.isnan(result.rates("cost")["duty"])


def ties(x, k):
    a, b, c = x
    cases = [
        [a**2, (a - 1) ** 2 + (b - 3) ** 2, c**2 + b],
        [a, -a - b, b + c],
        [(a**2 + b**2 - 1) ** 2 + 5, a + b, (c - 1) ** 2],
    ]
    return jnp.array(cases)[k]


@pytest.mark.parametrize(
    ("k", "order", "expected"),
    [
        (0, 0, [0, 3, 0]),
        (0, [0, 2], [0, -4, 0]),
        (1, 0, [-4, 4, -4]),
        (2, 0, [-0.7071, -0.7071, 1]),
    ],
)
def test_the_answer_is_efficient(k, order, expected):
    start = np.array([2, 1.5, -2])
    result = lscg.minimize_in_order(ties, start, order, args=(np.array(k),), bounds=(-4, 4))
    assert result.success
    assert_allclose(result.x, expected, atol=1e-4)


@slow
def test_the_derivative_by_a_limit_is_its_rate_under_jit_and_vmap():
    def least(limit, k):
        given = {"args": (k,), "bounds": (-4, 4), "worst": {1: limit}}
        result = lscg.minimize_in_order(ties, jnp.array([2, 1.5, -2]), 0, **given)
        return result.fun[0], (result.status, result.rates(0)[1])

    batch = jax.jit(jax.vmap(jax.grad(least, has_aux=True)))
    limits, cases = jnp.array([0.25, 5, -2, -1, np.nan]), jnp.array([0, 0, 1, 0, 0])
    slopes, (statuses, rates) = batch(limits, cases)
    assert statuses.tolist() == [0, 0, 0, lscg.Status.INFEASIBLE, lscg.Status.NON_FINITE]
    for found in (slopes, rates):
        assert_allclose(found, [-1, 0, -1, np.nan, np.nan], atol=1e-6)


@slow
def test_derivatives_of_x_by_a_slack_and_by_data():
    def solved(slack, a):
        fun = lambda x: ((x - a) ** 2, x**2)  # noqa: E731
        return lscg.minimize_in_order(fun, 5.0, [0, 1], slack={0: slack}).x  # a − √slack

    assert_allclose(jax.grad(solved, (0, 1))(0.25, 2.0), [-1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("order", "options", "words"),
    [
        ("price", {}, "`order` got the name 'price'"),
        (["cost", "cost"], {}, "each once"),
        ("cost", {"worst": {"mass": 1}}, "`worst` got the name 'mass'"),
        ("cost", {"worst": {"duty": np.nan}}, "`worst` got"),
        ("cost", {"slack": {"duty": 1}}, "only those in `order`"),
        (["duty", "cost"], {"slack": {"duty": -1}}, "at least zero"),
    ],
)
def test_a_wrong_wish_is_named(order, options, words):
    with pytest.raises(ValueError, match=words):
        in_order(order, **options)


def test_best_is_exact_and_compiles_once(front):
    assert_allclose(front.best("cost", worst={"duty": 10}).x, 1, atol=1e-7)
    with compilations() as events:
        result = front[::3].best("duty", worst={"cost": 1.5**2 + 1.75**2})
    assert not events and "active: width (upper)" in repr(result)
    assert_allclose(result.x, [1.5, 1.75], atol=1e-7)
    assert result.rates("duty") == pytest.approx({"cost": 1 / 7, "width": 4 / 7, "sum": 0})


def test_rates_along_a_front_also_from_its_file(front, tmp_path):
    front.save(tmp_path / "front.npz")
    a, b = front.x[1:-1].T
    for kept in (front, lscg.Front.load(tmp_path / "front.npz"), pickle.loads(pickle.dumps(front))):
        rates = kept.rates("cost")
        assert_allclose(rates["duty"][1:-1], b / (2 - b), 1e-5)
        assert_allclose(rates["width"][1:-1], 2 * a - 2 * b * (2 - a) / (2 - b), atol=1e-5)
        assert np.isnan(rates["duty"][[0, -1]]).all()
        if kept is not front:
            with pytest.raises(ValueError, match="resume="):
                kept.best("cost")


@slow
def test_redundant_constraints_have_no_rates_of_their_own():
    rules = [lscg.Constraint(lambda x, k=k: x[k], lower=1) for k in (0, 0, 1)]
    rates = lscg.minimize(lambda x: {"f": x @ x}, [3.0, 3.0], constraints=rules).rates("f")
    assert_allclose([rates[k] for k in range(3)], [np.nan, np.nan, 2], 1e-6)


@slow
def test_rates_of_the_descent_are_unique_only_on_a_whole_front():
    def bowls(x, centres):
        return jnp.sum((x[None] - centres) ** 2, axis=1)

    triangle, line = np.array([[[0.0, 0], [2, 0], [0, 2]], [[0, 0], [1, 1], [2, 2]]])
    result = lscg.minimize_toward(bowls, np.ones(2), [0.5, 2.5, 2.5], args=(triangle,))
    assert result.rates(0) == pytest.approx({1: -0.5, 2: -0.5}, rel=1e-4)
    assert np.isnan(lscg.minimize(bowls, np.array([0.9, 0.5]), args=(line,)).rates(0)[1])


def test_a_front_is_indexed_by_name_mask_slice_and_row(front):
    cheap = front[front["cost"] < 2]
    assert 0 < len(cheap) < len(front) and cheap.multipliers.shape == (len(cheap), 2)
    assert_allclose(front[2:4]["x1"], front.x[2:4, 0])
    assert len(front[[]]) == 0 and len(list(front)) == len(front)
    row = front[-2]
    assert row.success and row.rates("cost")["duty"] == front.rates("cost")["duty"][-2]
    assert "duty =" in repr(row) and list(front.to_dict(error=True))[-2:] == ["error", "converged"]
    with pytest.raises(KeyError, match="no column"):
        front["price"]


@slow
def test_best_crosses_the_gaps_of_a_broken_front():
    problem = lscg.problems.get("ZDT3", 5)
    front = lscg.pareto_front(problem.fun, (problem.lower, problem.upper), n_points=15)
    first = np.linspace(0, 1, 1_000_001)
    second = 1 - np.sqrt(first) - first * np.sin(10 * np.pi * first)
    for limit in (0.05, 0.15, 0.185, 0.3, 0.412, 0.5, 0.62, 0.7, 0.825, 0.99):
        assert front.best(1, worst={0: limit}).fun[1] == pytest.approx(
            second[first <= limit + 1e-12].min(), abs=1e-6
        )
        assert front.best(0, worst={1: 1 - 1.7 * limit}).fun[0] == pytest.approx(
            first[second <= 1 - 1.7 * limit][0], abs=2e-6
        )


@slow
def test_best_keeps_the_problem_as_it_was_also_off_the_python_loop():
    centre = np.array([2.0])
    front = lscg.pareto_front(
        lambda x: (x @ x, (x - centre) @ (x - centre)), ([-5], [5]), n_points=5
    )
    centre[0] = 9
    with jax.default_device(jax.devices()[1]):
        assert front.best(0, worst={1: 1}).x == pytest.approx(1)


@slow
@pytest.mark.parametrize(("name", "x64"), [("exchanger", False), ("pension", True)])
@pytest.mark.usefixtures("standard_promotion")
def test_designs_agree_with_other_solvers(name, x64):
    with jax.enable_x64(x64):
        front = lscg.pareto_front(**getattr(engineering, name)(), n_points=12)
    with jax.numpy_rank_promotion("allow"):
        assert max(choices.errors(name, front, x64, 4)[0]) < (1e-5 if x64 else 1e-3)
