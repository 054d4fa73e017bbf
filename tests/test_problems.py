import json
from pathlib import Path

import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

import lscg_jax as lscg

RECORDED = json.loads((Path(__file__).parent / "data/table1_values.json").read_text())["instances"]


def test_table1_has_the_recorded_values_and_boxes():
    assert len(lscg.problems.TABLE1) == 50
    for problem, recorded in zip(lscg.problems.TABLE1, RECORDED, strict=True):
        assert problem is lscg.problems.get(recorded["name"], recorded["n"], recorded["m"])
        np.testing.assert_allclose(problem.lower, recorded["lower"])
        np.testing.assert_allclose(problem.upper, recorded["upper"])
        found = jax.jit(lambda x, fun=problem.fun: jax.jvp(fun, (x,), (x,)))(
            np.array(recorded["x"])
        )
        for ours, key in zip(found, ("fun", "jacobian_times_x"), strict=True):
            limit = 1e-12 * np.abs(recorded[key]).max()
            np.testing.assert_allclose(ours, recorded[key], 0, limit, err_msg=problem.label)


@pytest.mark.parametrize("name", lscg.problems.NAMES[38:])
def test_zdt_and_dtlz_match_pymoo(name):
    for problem in [lscg.problems.get(name), lscg.problems.get(name, 9, 5 if "L" in name else 2)]:
        sizes = {"n_obj": problem.m} if "L" in name else {}
        theirs = get_problem(name.lower(), n_var=problem.n, **sizes)
        x = problem.starts(20)
        np.testing.assert_allclose(jax.jit(jax.vmap(problem.fun))(x), theirs.evaluate(x), 1e-11)
        np.testing.assert_array_equal([problem.lower, problem.upper], theirs.bounds())


def test_problems_keep_float32():
    for name in lscg.problems.NAMES:
        problem = lscg.problems.get(name)
        shape = jax.eval_shape(problem.fun, np.zeros(problem.n, np.float32))
        assert (shape.dtype, shape.shape) == (np.float32, (problem.m,)), name


@pytest.mark.parametrize("arguments", [("nope",), ("AP1", 3), ("Toi9", 4, 5), ("DTLZ2", 2, 3)])
def test_unknown_instances_are_refused(arguments):
    with pytest.raises(ValueError, match="give one of|sizes that work"):
        lscg.problems.get(*arguments)


@pytest.mark.parametrize(
    "index", [2, 23, 26, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 8, 34, 44, 46))]
)
def test_iterations_are_close_to_the_authors(index):
    problem = lscg.problems.TABLE1[index]
    result = lscg.multistart(problem.fun, problem.starts(), scaling="paper", max_iter=50_000)
    assert result.success.all()
    assert result.n_iter.mean() <= 1.5 * RECORDED[index]["ls+_mean_iterations"] + 1
