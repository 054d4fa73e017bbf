import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, off_segment, two_bowls
from pymoo.problems import get_problem

import lscg_jax as lscg
from lscg_jax import metrics


def true_front(name):
    if name != "DTLZ2":
        return get_problem(name.lower()).pareto_front(2000)
    grid = np.array([(i, j, 60 - i - j) for i in range(61) for j in range(61 - i)])
    return grid / np.linalg.norm(grid, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("name", "n", "limit"),
    [
        ("ZDT1", 30, 4.2e-3),
        ("ZDT2", 30, 4.2e-3),
        ("ZDT3", 30, 5.4e-3),
        ("DTLZ2", 12, 5.8e-2),
        ("ZDT1", 1000, 4.2e-3),
    ],
)
def test_fronts_are_whole_and_even(name, n, limit):
    problem = lscg.problems.get(name, n)
    for key in range(5):
        front = lscg.pareto_front(
            problem.fun, (problem.lower, problem.upper), key=jax.random.key(key)
        )
        assert front.status == "complete" and len(front.fun) == 100
        assert metrics.igd(front.fun, true_front(name)) <= limit
        assert metrics.nondominated(front.fun).all() and 0 <= front.x.min() <= front.x.max() <= 1
    np.testing.assert_allclose(jax.vmap(problem.fun)(front.x), front.fun, atol=1e-12)


def test_float32_and_very_different_units():
    def fun(p):
        first, second = two_bowls(jnp.stack([p["micro"] * 1e6, p["mega"] / 1e6]))
        return 1e-8 * first, 1e8 * second

    with jax.enable_x64(False):
        bounds = ({"micro": -3e-6, "mega": -3e6}, {"micro": 3e-6, "mega": 3e6})
        front = lscg.pareto_front(fun, bounds, n_points=30)
    x = np.stack([front.x["micro"] * 1e6, front.x["mega"] / 1e6], axis=1)
    assert len(x) == 30 and off_segment(x) < 2e-3 and x.min() < 1e-2 and x.max() > 1 - 1e-2
    steps = np.linalg.norm(np.diff(front.fun / np.ptp(front.fun, axis=0), axis=0), axis=1)
    assert steps.max() < 2 * steps.min()
    assert x[lscg.knee(front), 0] == pytest.approx(0.5, abs=0.03)


def test_keys_budgets_progress_and_failure(capsys):
    def trace(**options):
        return lscg.pareto_front(two_bowls, **{"starts": normal(8, 2), "n_points": 20, **options})

    np.testing.assert_array_equal(trace(key=1).x, trace(key=jax.random.PRNGKey(1)).x)
    assert not np.array_equal(trace(key=1).x, trace(key=2).x)
    assert len(trace(n_points=1).fun) == 1 and len(trace(starts=normal(1, 2)).fun) == 20
    assert capsys.readouterr() == ("", "")
    short = trace(max_solves=30, progress=True)
    assert (short.status, short.n_solves) == ("budget", 30) and "solve" in capsys.readouterr().err
    failed = trace(starts=np.full((3, 2), np.nan))
    assert failed.status == "no_solution" and failed.fun.shape == (0, 2)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(trace)()


def test_a_cone_trims_the_front():
    cone = lscg.Cone.from_dual([[3, 1], [1, 3], [1, 1]])
    front = lscg.pareto_front(two_bowls, (-2.0, 2.0), cone=cone, n_points=11)
    np.testing.assert_allclose(front.x, np.linspace(0.25, 0.75, 11), atol=0.03)


def test_five_objectives():
    problem = lscg.problems.get("DTLZ2", m=5)
    front = lscg.pareto_front(problem.fun, (problem.lower, problem.upper), n_points=60)
    np.testing.assert_allclose(np.linalg.norm(front.fun, axis=1), np.ones(60), atol=1e-4)
    assert front.fun.max(axis=0).min() > 0.85 and front.fun.min(axis=0).max() < 1e-6


def test_objectives_that_agree_give_one_point():
    problem = lscg.problems.get("Toi4")
    front = lscg.pareto_front(problem.fun, (problem.lower, problem.upper))
    np.testing.assert_allclose(front.fun, [[1, 1]])
