"""Objectives with kinks, against linear programs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import normal, smoothed
from jax import lax
from scipy.optimize import LinearConstraint
from sklearn import linear_model

import lscg_jax as lscg
from benchmarks import constrained, convex, suites
from lscg_jax._problem import kinks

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
    "where of a difference": lambda x: jnp.where(x > (y := x[::-1] / 2), x - y, 0).sum(),
    "cummax": lambda x: lax.cummax(x)[1] - lax.cummin(x, reverse=True)[0],
    "sort": lambda x: jnp.sort(x) @ np.array([1.0, 2, 4]),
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
    "scaled guards": lambda x: jnp.sum((3 * jnp.maximum(x, 0)) ** 1.5 + (abs(x) / 2) ** 2),
    "constants": lambda x: x @ jnp.abs(jnp.arange(3.0) - 1),
}


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.usefixtures("standard_promotion")
def test_a_rounded_kink_is_smooth_and_tends_to_the_exact_one(name):
    fun, x = KINKED[name], np.array([0.7, -0.4, 1.3])
    smooth = smoothed(lambda x: [fun(x)], x)
    both = jax.jit(lambda x, w: (smooth(x, w)[0], jax.jacfwd(lambda x: smooth(x, w)[0])(x)))
    for width in (0.0, 1e-9):
        np.testing.assert_allclose(both(x, width)[0], fun(x), atol=1e-14 + 200 * width)
        np.testing.assert_allclose(both(x, width)[1], jax.jacfwd(fun)(x), atol=1e-14 + 20 * width)
    if name != "hypot":  # it divides by its larger side, and so has a tip of its own
        np.testing.assert_allclose(both(1e-9 * x, 1e-3)[1], both(-1e-9 * x, 1e-3)[1], atol=1e-4)
    assert abs(both(0 * x, 1e-3)[0] - fun(0 * x)) < 0.1 and np.isfinite(both(0 * x, 1e-3)[1]).all()


LONG = {  # with the k of each level
    "max": (lambda u: jnp.ptp(u) + u.reshape(2, -1).max(axis=1).sum(), [1, 1, 1]),
    "masked": (lambda u: jnp.max(u, where=np.arange(80) % 3 > 0, initial=-jnp.inf), [1]),
    "largest": (lambda u: jnp.sort(u)[-9:].mean() + lax.top_k(u, 5)[0].sum(), [5, 9]),
    "least": (lambda u: jnp.sort(u, descending=True)[-9:].sum(), [71]),
    "middle": (lambda u: jnp.sort(u)[9:-9].sum() + jnp.sort(-u)[:9:2].sum(), []),
    "weighted": (lambda u: lax.top_k(u, 3)[0] @ np.array([3.0, 2, 1]), []),
    "looped": (lambda u: lax.map(jnp.max, u.reshape(2, -1)).sum(), []),
}


@pytest.mark.parametrize("name", LONG)
def test_a_sum_of_the_largest_of_many_gets_a_level(name):
    (fun, levels), u = LONG[name], normal(80)
    kinds = kinks.find(jax.make_jaxpr(fun)(u).jaxpr).values()
    assert sorted(kind for kind in kinds if isinstance(kind, int)) == levels
    smooth = smoothed(lambda u: [fun(u)], u)
    both = jax.jit(jax.value_and_grad(lambda u, width: smooth(u, width)[0]))
    for width in (0.0, 1e-12):
        for found, exact in zip(both(u, width), jax.value_and_grad(fun)(u), strict=True):
            np.testing.assert_allclose(found, exact, atol=1e-13 + 1e4 * width)


@pytest.mark.parametrize("n", [2, 5, 12, 33])
def test_the_sorting_network_sorts(n):
    x = normal(3, n)
    assert np.array_equal(smoothed(lambda x: [jnp.sort(x)], x)(x, 0.0)[0], np.sort(x))


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_compiles_no_rounding(name):
    assert smoothed(lambda x: [SMOOTH[name](x), jnp.abs(x)], np.ones(3)) is None


@pytest.mark.slow
@pytest.mark.parametrize(("worst", "x64"), [(False, False), (True, True)])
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


@pytest.mark.slow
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


BOTH = pytest.mark.parametrize("x64", [True, False])
SINGLE = pytest.mark.parametrize("x64", [False])  # the harder precision, where one must do
WHOLE = lscg.Constraint(lambda w, *_: w.sum(), 1, 1)


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        (convex.FAMILIES[0], "float64"),
        pytest.param(convex.FAMILIES[1], "float32", marks=pytest.mark.slow),
        pytest.param(convex.FAMILIES[2], "float64", marks=pytest.mark.slow),
        pytest.param(convex.FAMILIES[3], "float32", marks=pytest.mark.slow),
    ],
)
def test_convex_programs_in_any_units_agree_with_clarabel(family, dtype):
    found = [convex.solve(seed, family, dtype) for seed in range(50)]
    successes = [outcome for outcome in found if outcome.result.success]
    assert len(successes) >= (49 if dtype == "float64" else 45)
    assert np.max([outcome[1:] for outcome in successes]) < convex.ACCURACY[dtype]


@pytest.mark.slow
def test_the_stiffness_of_a_narrow_kink_excuses_no_rise():
    outcome = convex.solve(231, ("l1", "worst"), "float32")
    assert outcome.result.success and outcome.error < convex.ACCURACY["float32"]


@pytest.mark.slow
def test_a_solve_does_not_spiral_into_the_tip_of_a_norm():
    for seed in (189, 229, 885):
        outcome = convex.solve(seed, ("norms", "hinge"), "float64")
        assert outcome.result.success and outcome.error < convex.ACCURACY["float64"]


@pytest.mark.slow
def test_a_peak_with_many_ties_is_shaved_to_the_stated_accuracy():
    """A battery's power for a week, in watts, under hourly prices and a charge on the peak."""
    hours, split = np.arange(168), np.hstack([np.eye(168), -np.eye(168), np.zeros((168, 1))])
    charge = np.cumsum(split, axis=0)
    rows = np.vstack([charge, -charge, split - np.eye(337)[-1]])
    limits = [
        lscg.Constraint(lambda u, *_: jnp.cumsum(u), 0, 1e6),
        lscg.Constraint(lambda u, *_: u.sum(), 0, 0),
    ]

    def bill(u, price, load):
        return price @ (load + u) * 1e-6 + 0.02 * jnp.max(load + u) + 4e-6 * jnp.abs(u).sum()

    for rng in map(np.random.default_rng, (1, 3, 4)):
        price = 60 + 25 * np.sin(hours * 2 * np.pi / 24) + 8 * rng.normal(size=168)
        load = 4e5 + 1.5e5 * np.sin(hours * 0.26 + 1) + 2e4 * rng.normal(size=168)
        cost, most = np.r_[price + 4, 4 - price, 2e4], np.r_[[1e6] * 168, [0] * 168, -load]
        box = [(0, 2e5)] * 336 + [(0, None)]
        best = scipy.optimize.linprog(cost, rows, most, charge[-1:], [0], box).fun + price @ load
        given = {"args": (price, load), "bounds": (-2e5, 2e5), "constraints": limits}
        result = lscg.minimize(bill, np.zeros(168), **given)
        assert result.success and result.fun[0] == pytest.approx(best / 1e6, 1e-7)


@pytest.mark.slow
@BOTH
def test_a_linear_goal_within_a_long_maximum(x64):
    """A polytope of 120 faces as one constraint. For even seeds, all tie at the start."""
    inside = lscg.Constraint(lambda x, _, faces, sides: jnp.max(faces @ x - sides), upper=1)
    for seed in range(8):
        cost, faces = normal(10, seed=seed), normal(120, 10, seed=seed + 9)
        sides = np.abs(normal(120, seed=seed)) * (seed % 2)
        best = scipy.optimize.linprog(cost, faces, sides + 1, bounds=(None, None)).fun
        given = {"args": (cost, faces, sides), "constraints": inside, "max_iter": 200}
        with jax.enable_x64(x64):
            result = lscg.minimize(linear, np.zeros(10), bounds=(-9, 9), **given)
        assert result.success and result.fun[0] == pytest.approx(best, 1e-7 if x64 else 1e-4)


def linear(x, cost, *_):
    return cost @ x


@pytest.mark.slow
def test_a_front_of_the_mean_of_the_worst_losses():
    losses = 0.01 * np.random.default_rng(0).standard_t(4, (300, 30)) - np.linspace(0, 3e-3, 30)
    front = lscg.pareto_front(
        lambda w: (jnp.sort(losses @ w)[-15:].mean(), losses.mean(axis=0) @ w),
        (np.zeros(30), np.ones(30)),
        constraints=WHOLE,
        n_points=8,
    )
    assert front.status == "complete" and front.n_iter < 60 * front.n_solves
    cost, budget = np.r_[[0] * 30, 1, [1 / 15] * 300], [[1] * 30 + [0] * 301]
    rows = np.vstack([np.c_[losses, -np.ones(300), -np.eye(300)], np.pad(losses.mean(0), (0, 301))])
    for risk, mean in front.fun[:-1]:
        best = scipy.optimize.linprog(cost, rows, np.r_[[0] * 300, mean], budget, [1]).fun
        assert risk - best < 1e-3 * np.ptp(front.fun[:, 0])


@pytest.mark.slow
def test_a_long_minimum_that_lowers_the_goal():
    centres = normal(60, 6)
    result = lscg.multistart(
        lambda x: jnp.sum((x[None] - centres) ** 2, axis=1).min() + 0.7 * jnp.abs(x).sum(),
        normal(20, 6, seed=1),
    )
    shrunk = np.sign(centres) * np.maximum(np.abs(centres) - 0.35, 0)
    assert result.success.all()
    assert np.abs(result.x[:, None] - shrunk[None]).max(axis=2).min(axis=1).max() < 1e-5


@pytest.mark.slow
def test_a_stiff_kink_on_raw_data_does_not_end_a_solve_early():
    """A log loss in raw units, with a parity gap whose price keeps it at zero."""
    rng = np.random.default_rng(2)
    group, age = rng.random(500) < 0.65, rng.normal(38, 13, 500)
    columns = age**0, age, age**2, rng.normal(36 + 6 * group, 11), rng.lognormal(12, 0.5, 500)
    raw = np.column_stack([*columns, rng.random(500) < 0.2 + 0.4 * group])
    labels = 1.0 * (rng.logistic(size=500) < raw @ [-4, 0.03, 0, 0.03, 0, 2])

    def loss(z):
        return jnp.mean(jax.nn.softplus(z) - labels * z)

    def gap(z):
        return jax.nn.sigmoid(z[group]).mean() - jax.nn.sigmoid(z[~group]).mean()

    axes = np.linalg.qr(raw)[0] * 500**0.5
    fair = scipy.optimize.NonlinearConstraint(jax.jit(lambda u: gap(axes @ u)), 0, 0)
    best = scipy.optimize.minimize(
        jax.jit(lambda u: loss(axes @ u)), np.zeros(6), constraints=fair, tol=1e-12
    )

    def priced(w, price):
        return loss(raw @ w) + price * abs(gap(raw @ w))

    for price in (30.0, 1e5):
        result = lscg.minimize(priced, np.zeros(6), args=price, max_iter=300)
        assert result.success or price > 30
        assert not result.success or result.fun[0] == pytest.approx(best.fun, 1e-7)


@pytest.mark.slow
@SINGLE
def test_the_zeros_of_an_l1_term_are_exact(x64):
    features, target = normal(30, 50), normal(30, seed=1)
    lasso = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=10**5)
    expected = lasso.fit(features, target).coef_
    with jax.enable_x64(x64):
        result = lscg.minimize(
            lambda w: jnp.mean((features @ w - target) ** 2) + 0.2 * jnp.abs(w).sum(), np.ones(50)
        )
    assert result.success and np.array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-8 if x64 else 1e-4)


@pytest.mark.slow
@BOTH
def test_a_limit_on_turnover_from_a_start_on_all_its_kinks(x64):
    n, covariance = 20, constrained.market(20)[0]
    held, move = np.full(n, 1 / n), np.hstack([np.eye(n), -np.eye(n)])

    def risk(w):
        return w @ covariance @ w

    def traded(w):
        return jnp.abs(w - held).sum()

    for budget in (0.0, 0.1, 0.5, 2.0):
        limits = [LinearConstraint(move.sum(0), 0, 0), LinearConstraint(np.ones(2 * n), ub=budget)]
        best = scipy.optimize.minimize(
            lambda z: 100 * risk(held + move @ z),
            np.zeros(2 * n),
            bounds=[(0, 1)] * n + [(0, 1 / n)] * n,
            constraints=limits,
            tol=1e-13,
        )
        with jax.enable_x64(x64):
            limits = [WHOLE, lscg.Constraint(traded, upper=budget)]
            result = lscg.minimize(risk, held, bounds=(0, 1), constraints=limits)
        assert result.success and result.fun[0] == pytest.approx(
            best.fun / 100, 1e-6 if x64 else 1e-4
        )


@pytest.mark.slow
@SINGLE
def test_the_least_drawdown_matches_a_linear_program(x64):
    """A maximum of running maxima, whose kinks are deeply nested."""
    n, days = 8, 120

    def drawdown(w, paths):
        return jnp.max(lax.cummax(paths @ w) - paths @ w)

    for seed, unit in enumerate([1, 1, 1, 1e-9]):
        paths = np.cumsum(5e-4 + 0.012 * normal(days, n, seed=seed), axis=0)
        eye, one = np.eye(days), np.ones((days, 1))
        rows = np.block([[paths, -eye, 0 * one], [-paths, eye, -one]])
        rows = np.vstack([rows, np.pad(eye[:-1] - eye[1:], ((0, 0), (n, 1)))])
        whole, box = [np.arange(rows.shape[1]) < n], [(0, 1)] * n + [(None, None)] * (days + 1)
        cost = np.eye(rows.shape[1])[-1]
        best = scipy.optimize.linprog(cost, rows, np.zeros(len(rows)), whole, [1], box).fun
        with jax.enable_x64(x64):
            given = {"args": unit * paths, "bounds": (0, 1), "constraints": WHOLE}
            result = lscg.minimize(drawdown, np.full(n, 1 / n), **given)
        assert result.success and result.fun[0] / unit == pytest.approx(best, 1e-6 if x64 else 1e-3)


@pytest.mark.slow
def test_kinks_made_by_where_sort_and_top_k_match_a_linear_program():
    """The sum of the five largest of some tilted residuals, written in two ways."""
    matrix, target, eye = normal(40, 3), normal(40, seed=1), np.eye(40)
    rows = np.vstack([np.hstack([k * matrix, -eye, -np.ones((40, 1))]) for k in (0.7, -0.3)])
    cost, box = np.r_[0, 0, 0, np.ones(40), 5], [(None, None)] * 3 + [(0, None)] * 41
    best = scipy.optimize.linprog(cost, rows, np.r_[0.7 * target, -0.3 * target], bounds=box).fun

    def fun(x):
        misfits = matrix @ x - target
        tilted = jnp.where(misfits > 0, 0.7 * misfits, -0.3 * misfits)
        leaky = 0.7 * jax.nn.leaky_relu(misfits, -3 / 7)
        return jnp.sort(tilted)[-5:].sum() + lax.top_k(leaky, 5)[0].sum()

    result = lscg.minimize(fun, np.zeros(3))
    assert result.success and result.fun[0] == pytest.approx(2 * best, 1e-6)


@pytest.mark.slow
@SINGLE
def test_a_front_of_long_and_short_positions(x64):
    covariance, returns = constrained.market(10)
    limits = [WHOLE, lscg.Constraint(lambda w: jnp.abs(w).sum(), upper=1.6)]
    with jax.enable_x64(x64):
        front = lscg.pareto_front(
            lambda w: (w @ covariance @ w, -returns @ w),
            (np.full(10, -2.0), 2.0),
            n_points=25,
            constraints=limits,
        )
    net = np.hstack([np.eye(10), -np.eye(10)])
    most = 1.3 * returns.max() - 0.3 * returns.min()
    assert front.status == "complete" and front.fun[:, 1].min() == pytest.approx(-most, 1e-4)
    for risk, loss in front.fun[:-1:4].astype(float):
        rows = LinearConstraint([np.ones(20), returns @ net], [0, -loss], [1.6, np.inf])
        least = scipy.optimize.minimize(
            lambda z: 100 * z @ net.T @ covariance @ net @ z,
            np.full(20, 0.05),
            bounds=[(0, 2)] * 20,
            constraints=[LinearConstraint(net.sum(0), 1, 1), rows],
            tol=1e-13,
        )
        assert risk == pytest.approx(least.fun / 100, 1e-5 if x64 else 1e-3)


@pytest.mark.slow
def test_two_absolute_misfits_of_a_tiny_rate_in_float32():
    def misfits(p):
        thickness, depth = 300 * (p[0] / 2.4e-24) ** -0.2 * p[1] ** 0.1, 270 * p[1] ** 0.4
        return (jnp.abs(depth - 250), jnp.abs(thickness - depth - 30)), thickness - depth

    factor = (250 / 270) ** 2.5
    band = lscg.Constraint(lambda above: above, 27, 33, on_aux=True)
    with jax.enable_x64(False):
        box = np.array([1e-25, 0.1]), np.array([1e-23, 3.0])
        front = lscg.pareto_front(misfits, box, has_aux=True, constraints=band)
    right = np.array([2.4e-24 * (280 / 300 / factor**0.1) ** -5, factor])
    assert front.status == "complete" and np.allclose(front.x / right[None], 1, atol=1e-3)


@pytest.mark.slow
def test_a_front_whose_hessian_is_not_stored_hands_over_at_its_kinks():
    """Soft thresholding, behind a rule that allows no exact Hessian."""
    target, same = np.linspace(-2, 2, 40), jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    front = lscg.pareto_front(
        lambda x: (jnp.sum((same(x) - target) ** 2), jnp.abs(x).sum()), x0=target + 1, n_points=8
    )
    shrink = 2 - np.abs(front.x).max(axis=1, keepdims=True)
    exact = np.sign(target[None]) * np.maximum(np.abs(target[None]) - shrink, 0)
    assert front.status == "complete" and np.allclose(front.x, exact, atol=1e-4)


@pytest.mark.parametrize(
    "penalty",
    [lambda x: abs(x) ** 0.5, lambda x: jnp.sqrt(jnp.linalg.norm(x.reshape(2, 1), axis=1))],
)
@pytest.mark.slow
def test_a_minimum_on_a_kink_under_a_root(penalty):
    """Each term has a minimum at zero. The second has a lower one, where its slope vanishes."""
    result = lscg.minimize(
        lambda x: jnp.sum((x - np.array([0.3, 4.125])) ** 2 + penalty(x)), [1, 5]
    )
    assert result.success and np.allclose(result.x, [0, 4], atol=1e-6)


def bridge_regression():
    matrix = normal(30, 12)
    seen = matrix[:, :4] @ normal(4, seed=1) + 0.3 * normal(30, seed=2)

    def fun(x):
        return jnp.mean((matrix @ x - seen) ** 2), jnp.sum(abs(x) ** 0.8)

    return fun, matrix, seen


@pytest.mark.slow
def test_the_front_of_a_bridge_regression_is_complete():
    fun, matrix, seen = bridge_regression()
    front = lscg.pareto_front(fun, (np.full(12, -3), np.full(12, 3)), n_points=25)
    assert front.status == "complete" and front.converged.all()
    ends = np.linalg.lstsq(matrix, seen)[1][0] / 30, np.mean(seen**2)
    np.testing.assert_allclose(front.fun[[0, -1], 0], ends, atol=1e-4 * np.ptp(ends))


@pytest.mark.slow
def test_an_objective_above_the_epigraph_variable_does_not_end_a_solve():
    """Steps across the cusps leave the penalty there, with a slack and next to no multiplier."""
    fun, matrix, seen = bridge_regression()
    given = {"weights": 1 / np.array([4.7, 3.9]), "constraints": lscg.Constraint(jnp.sum, upper=50)}
    given["bounds"] = np.full(12, -3), np.full(12, 3)
    for x in np.outer(np.linspace(0.5, 0.8, 60), np.linalg.lstsq(matrix, seen)[0]):
        assert lscg.minimize_toward(fun, x, reference=np.array(fun(x)), **given).success


@pytest.mark.slow
def test_a_solve_does_not_crawl_along_the_ridge_of_a_concave_kink():
    """WFG6, whose end with the best f2 has two pairs of equal variables."""
    fun, problem = suites.suite()["WFG6, m = 2"]
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        front = lscg.pareto_front(fun, (problem.xl, problem.xu))
    assert front.status == "complete"
    np.testing.assert_allclose(np.hypot(*(front.fun / [2, 4]).T), 1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [30, 300, 3000])
def test_the_ridge_of_a_concave_kink_is_soon_left(stiffness):
    def fun(x):
        return stiffness * x[0] ** 2 - abs(x[0]) + (x[1] - 1) ** 4 + x[1]

    limit = lscg.Constraint(lambda x: x[1], lower=0.5)  # so nothing pushes x₀ off the ridge
    result = lscg.minimize(fun, np.array([0.0, 3]), constraints=limit)
    assert result.success and abs(result.x[0]) == pytest.approx(0.5 / stiffness, 1e-3)
    assert result.n_iter < 100  # with the ridge's whole curvature in each step, 700 or more
