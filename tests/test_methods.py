"""The paper's inequalities at every iterate, from Jacobians and directions computed apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_numpy, normal, rosenbrock
from test_subproblem import direction_by_nnls

import lscg_jax as lscg
from lscg_jax import methods
from lscg_jax._descent.points import Move, Point
from lscg_jax.methods import _betas as betas

RHO, SIGMA = 1e-4, 0.1
CONE = lscg.Cone.from_dual([[1, 0.3], [-0.2, 1], [1, 1]])
DESCENT = {"mls": 1 / 3, "armijo-ls": 1e-2, "armijo-ls+": 1e-2, "cd": 0.9, "dy": 0.9, "mdy": 0.9}


def curved(x):
    first = jnp.sum(jnp.arange(1.0, 5) * (x - 1) ** 2) + jnp.sum(x**4) / 4
    return jnp.stack([first, jnp.sum(jnp.cosh(x)) + 5 * (x[0] - x[1] + 1) ** 2])


value, jacobian = jax.jit(curved), jax.jit(jax.jacfwd(curved))


def iterates(method, cone=None):
    """For each step of a few runs: both Jacobians, the rise of F, α, d and β."""
    order = np.eye(2) if cone is None else cone.dual
    options = {"scaling": "none", "cone": cone, "history": True, "max_iter": 20_000}
    result = as_numpy(lscg.multistart(curved, 2 * normal(4, 4), method, **options))
    assert result.success.all() and result.n_iter.sum() > 12
    for x, alpha, beta, last in zip(
        *[getattr(result.history, key) for key in ("x", "step_size", "beta")],
        result.n_iter,
        strict=True,
    ):
        run = []
        for k in range(min(last, 200)):
            before, after = (order @ np.asarray(jacobian(point)) for point in x[k : k + 2])
            rise = order @ np.asarray(value(x[k + 1]) - value(x[k]))
            run.append(
                (before, after, rise, alpha[k + 1], (x[k + 1] - x[k]) / alpha[k + 1], beta[k])
            )
        yield run


@pytest.mark.parametrize(
    ("name", "cone"),
    [(name, None) for name in methods.NAMES]
    + [pytest.param(name, CONE, marks=pytest.mark.slow) for name in methods.NAMES[:3]],
)
def test_every_step_meets_its_conditions(name, cone):
    for run in iterates(name, cone):
        for before, after, rise, alpha, direction, _ in run:
            slope, new_slope = np.max(before @ direction), np.max(after @ direction)
            assert slope < 0 and np.all(rise < 0)
            assert np.all(rise <= RHO * alpha * slope + 1e-13)
            if name not in ("bb", "lbfgs"):
                steepest = direction_by_nnls(before)
                assert slope <= DESCENT.get(name, 0.4) * np.max(before @ steepest) * (1 - 1e-5)
            if name not in ("bb", "armijo-ls", "armijo-ls+"):
                assert new_slope >= (0.9 if name == "lbfgs" else SIGMA) * slope * (1 + 1e-5)
            if name in ("mls", "cd", "dy", "mdy"):
                assert abs(new_slope) <= -SIGMA * slope * (1 + 1e-5)


@pytest.mark.parametrize("name", ["ls+", "armijo-ls"])
def test_directions_and_armijo_steps_follow_the_equations(name):
    for run in iterates(name):
        lipschitz = 1e-2
        for (old, now, _, last_alpha, last, _), (*_, alpha, direction, beta) in zip(
            run, run[1:], strict=False
        ):
            steepest = direction_by_nnls(now)
            gain = np.max(old @ steepest) - np.max(now @ steepest)
            expected = gain / -np.max(old @ last)
            assert beta == pytest.approx(
                max(expected, 0) if name == "ls+" else expected, 1e-4, 1e-7
            )
            np.testing.assert_allclose(direction, steepest + beta * last, atol=1e-8)
            if name == "armijo-ls":
                lipschitz = max(lipschitz, min(abs(gain) / np.linalg.norm(last_alpha * last), 1e4))
                tau = -0.99 * np.max(now @ direction) / (lipschitz * direction @ direction)
                cuts = np.log(alpha / tau) / np.log(0.75)
                assert cuts > -1e-3 and cuts == pytest.approx(round(cuts), abs=1e-3)


def point_at(x, rows):
    found = lscg.steepest_direction(rows)
    return Point(x, None, rows, found.direction, found.weights, None)


def slopes_between(previous, point, direction):
    return methods.Slopes(Move(point, previous, direction, 1.0, False, 1.0, None))


def test_the_corrected_example_1():
    def fun(x):
        return jnp.stack([x @ x / 2, ((x[0] - 1) ** 2 - (x[1] + 1) ** 2) / 2])

    method = methods.modified_ls(t=0.51, first_step=1.0)
    descent = lscg.solver(fun, method, scaling="none")
    start = descent.init([1.0, 1.0])
    first = descent.step(start)
    np.testing.assert_allclose([*start.direction, start.theta], [-0.6, 0.2, -0.2])
    np.testing.assert_allclose([*first.x, first.theta], [0.4, 1.2, -0.8 / 785])

    points = [point_at(state.x, jax.jacfwd(fun)(state.x)) for state in (start, first)]
    beta = betas.ModifiedLiuStorey(0.51, 1e-2)(slopes_between(*points, start.direction))
    unrestarted = points[1].steepest + beta * start.direction
    assert beta == pytest.approx(-18.4 / 314)
    np.testing.assert_allclose(unrestarted, np.array([-6.4, 0.8]) / 785)
    assert points[1].slope(unrestarted) == pytest.approx(2.08 / 785)
    np.testing.assert_allclose(first.direction, np.array([-34, 10]) / 785)  # the restart


TEXTBOOK = [
    (betas.liu_storey, lambda g, h, d, y: g @ y / -(h @ d)),
    (betas.polak_ribiere, lambda g, h, d, y: g @ y / (h @ h)),
    (betas.hestenes_stiefel, lambda g, h, d, y: g @ y / (d @ y)),
    (betas.fletcher_reeves, lambda g, h, d, y: g @ g / (h @ h)),
    (betas.conjugate_descent, lambda g, h, d, y: g @ g / -(h @ d)),
    (betas.dai_yuan, lambda g, h, d, y: g @ g / (d @ y)),
    (betas.ModifiedDaiYuan(1.0), lambda g, h, d, y: g @ g / (d @ y)),
    (betas.HagerZhang(1, 1e-2, 0.4), lambda g, h, d, y: (y - d * (y @ y) / (d @ y)) @ g / (d @ y)),
    (
        betas.ModifiedLiuStorey(0.75, 1e-2),
        lambda g, h, d, y: g @ y / -(h @ d) - 0.75 * (y @ y) * (g @ d) / (h @ d) ** 2,
    ),
]


@pytest.mark.parametrize(("beta", "textbook"), TEXTBOOK)
@pytest.mark.parametrize("exactness", [1, 0.95])
def test_with_one_objective_each_beta_is_the_textbook_one(beta, textbook, exactness):
    hessian = np.diag([1.0, 3, 7, 20, 45])
    x = normal(5)
    direction = -hessian @ x
    for _ in range(4):
        old = hessian @ x
        moved = x - exactness * (old @ direction) / (direction @ hessian @ direction) * direction
        new = hessian @ moved
        found = beta(slopes_between(point_at(x, old[None]), point_at(moved, new[None]), direction))
        assert found == pytest.approx(textbook(new, old, direction, new - old))
        if exactness == 1:
            assert found == pytest.approx(new @ new / (old @ old))
        x, direction = moved, -new + float(found) * direction


@pytest.mark.parametrize("scaling", ["none", "auto"])
def test_with_one_objective_ls_is_linear_conjugate_gradients(scaling):
    method = methods.nonnegative_ls(rho=1e-10, sigma=1e-9)
    curvatures = jnp.array([1.0, 3, 7, 20, 45])
    result = lscg.minimize(
        lambda x: curvatures @ x**2, normal(5), method, scaling=scaling, max_iter=5
    )
    assert np.abs(result.x).max() < 1e-6


@pytest.mark.parametrize("name", methods.NAMES)
@pytest.mark.slow
def test_rosenbrock(name):
    result = as_numpy(lscg.multistart(rosenbrock, [[0, 0], [-1.2, 1]], name, max_iter=200_000))
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("search", ["strong-wolfe", "armijo"])
def test_a_users_beta(search):
    def half_ls(s):
        gain = s.previous_slope(s.steepest) - s.slope(s.steepest)
        return 0.5 * gain / -s.previous_slope(s.previous_direction)

    for run in iterates(methods.conjugate_gradient(half_ls, search, c=0.1)):
        (old, now, _, _, last, _), beta = run[0], run[1][-1]
        steepest = direction_by_nnls(now)
        gain = np.max(old @ steepest) - np.max(now @ steepest)
        assert beta == pytest.approx(0.5 * gain / -np.max(old @ last))


def test_a_beta_that_is_not_finite_restarts():
    method = methods.conjugate_gradient(lambda s: jnp.nan)
    assert all(step[-1] == 0 for run in iterates(method) for step in run)


@pytest.mark.slow
def test_lbfgs_saves_jacobians_and_trials_skip_needless_work():
    problem = lscg.problems.get("AP3")
    conjugate, costly = (
        lscg.multistart(problem.fun, problem.starts(), m) for m in ("ls+", "lbfgs")
    )
    assert costly.success.all() and 2 * costly.n_jac.sum() < conjugate.n_jac.sum()
    assert conjugate.n_subproblem.sum() < conjugate.n_jac.sum() < conjugate.n_fun.sum()
