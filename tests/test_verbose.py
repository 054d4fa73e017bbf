"""What `verbose=True` prints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosenbrock, two_bowls

import lscg_jax as lscg

slow = pytest.mark.slow


def printed(capsys):
    """The last line of each iteration as words, the marks, and the final line."""
    jax.effects_barrier()
    header, *lines, final = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["iter", "|theta|", "step"]
    marks = {line.rpartition("  ")[2] for line in lines if line[-1].isalpha()}
    return {int(line.split()[0]): line.split() for line in lines}, marks, final


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_a_line_for_each_iteration(wrap, capsys):
    solve = wrap(lambda x: lscg.minimize(rosenbrock, x, history=True, verbose=True))
    for _ in range(2):
        result = solve(jnp.array([-1.2, 1]))
        rows, marks, final = printed(capsys)
        assert list(rows) == list(range(result.n_iter + 1)) and marks >= {
            "second order test",
            "restart",
        }
        values = [float(row[3]) for row in rows.values()]
        np.testing.assert_allclose(values, result.history.fun[: len(rows), 0], 1e-8)
        assert final == f"CONVERGED: |theta| = {-result.theta:.3g} <= tol = 5e-13."


@slow
def test_the_limit_on_iterations_is_named(capsys):
    lscg.minimize_toward(two_bowls, [30.0, -7], 0, max_iter=1, verbose=True)
    assert printed(capsys)[2].startswith("MAX_ITER: the work has reached max_iter = 1, with")


@slow
def test_newton_steps_are_marked(capsys):
    lscg.minimize(lambda x: jnp.abs(x - 1).sum() + x @ x / 9, [3.0, 0], verbose=True)
    _, marks, final = printed(capsys)
    assert marks >= {"smoothed kinks", "last step"} and final.startswith("CONVERGED")
    never = lscg.Constraint(lambda x: x @ x + 2, upper=0)
    lscg.minimize(jnp.sum, [3.0, 1], constraints=never, verbose=True)
    _, marks, final = printed(capsys)
    assert "restoration" in marks and "INFEASIBLE: the violation has a local minimum of 2" in final
