"""Constraints: against SciPy, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import normal, two_bowls
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lscg_jax as lscg
from benchmarks import constrained, suites
from lscg_jax import Constraint, Status

slow = pytest.mark.slow
N, P = 4, 9


def distance(x, target, matrix, units):
    return jnp.sum((x / units - target) ** 2)


def rows_and_a_ball(x, target, matrix, units):
    return jnp.append(matrix @ (x / units), jnp.sum((x / units) ** 2))


def project(target, matrix, lower, upper, units=None, dtype=np.float64):
    """One compiled program for each dtype serves all these calls."""
    units = np.ones(N) if units is None else units
    args = tuple(part.astype(dtype) for part in (target, matrix, units))
    with jax.enable_x64(dtype == np.float64):
        limits = Constraint(rows_and_a_ball, lower, upper)
        result = lscg.minimize(distance, 5 * args[2], args=args, constraints=limits)
        return jax.tree.map(np.asarray, result)


def draw(seed):
    """More constraints than variables: an equality, ranges, open sides and a ball."""
    rng = np.random.default_rng(seed)
    matrix, inside = rng.normal(size=(P - 1, N)), rng.normal(size=N)
    slack = rng.choice([0.3, 1, np.inf], (2, P))
    slack[:, 0], slack[0, -1] = 0, np.inf
    values = np.append(matrix @ inside, inside @ inside)
    return 3 * rng.normal(size=N), matrix, values - slack[0], values + slack[1], inside


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=slow), np.float32])
def test_any_units_and_redundant_rows_give_scipys_answer(dtype):
    for seed in range(25):
        target, matrix, lower, upper, inside = draw(seed)
        matrix[1], lower[1], upper[1] = matrix[0], lower[0], upper[0]
        matrix[3], lower[3], upper[3] = matrix[2], lower[2], upper[2]
        limits = [LinearConstraint(matrix[0], lower[0], upper[0])]
        limits.append(LinearConstraint(matrix[2:], lower[2:-1], upper[2:-1]))
        limits.append(NonlinearConstraint(lambda x: x @ x, -1, min(upper[-1], 1e3)))
        theirs = scipy.optimize.minimize(
            lambda x, t=target: np.sum((x - t) ** 2), inside, constraints=limits, tol=1e-13
        )

        units, sizes = 10 ** (3 * normal(N, seed=seed)), 10 ** (3 * normal(P, seed=seed + 99))
        sizes[-1] = 1
        args = target, sizes[:-1, None] * matrix, sizes * lower, sizes * upper
        result = project(*args, units, dtype)
        assert result.success, seed
        np.testing.assert_allclose(
            result.x / units, theirs.x, atol=1e-5 if dtype is np.float64 else 3e-3
        )


def test_multipliers_balance_the_gradient_and_have_their_signs():
    for seed in range(25):
        target, matrix, lower, upper, _ = draw(seed)
        result = project(target, matrix, lower, upper)
        x, multipliers = result.x, result.multipliers
        np.testing.assert_allclose(multipliers @ [*matrix, 2 * x], 2 * (target - x), atol=1e-5)
        values = np.append(matrix @ x, x @ x)
        np.testing.assert_allclose(values[multipliers > 0], upper[multipliers > 0], atol=1e-9)
        np.testing.assert_allclose(values[multipliers < 0], lower[multipliers < 0], atol=1e-9)
        assert result.violation == pytest.approx(
            max(*values - upper, *lower - values, 0), abs=1e-14
        )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_what_cannot_be_met_gives_the_least_violation(dtype):
    lower, upper = np.full((2, P), [[-np.inf], [np.inf]])
    lower[0], upper[-1] = 3, 1  # x₀ ≥ 3, within the unit ball
    result = project(np.ones(N), np.eye(P - 1, N), lower, upper, dtype=dtype)
    assert result.status == Status.INFEASIBLE and not result.success
    assert result.violation == pytest.approx(3 - (17**0.5 - 1) / 2, rel=1e-4)
    lower[0], upper[-1] = -np.inf, -1
    result = project(np.ones(N), np.eye(P - 1, N), lower, upper, dtype=dtype)
    assert result.status == Status.INFEASIBLE and result.violation == pytest.approx(1, rel=1e-4)


def test_a_start_at_which_the_constraint_has_no_slope():
    lower, upper = np.full((2, P), [[-np.inf], [np.inf]])
    lower[-1] = upper[-1] = 4
    args = np.array([0.6, 0.8, 0, 0]), np.zeros((P - 1, N)), np.ones(N)
    limits = Constraint(rows_and_a_ball, lower, upper)
    result = lscg.minimize(distance, np.zeros(N), args=args, constraints=limits)
    assert result.success and np.allclose(result.x, 2 * args[0], atol=1e-6)


def test_each_start_has_its_own_sides_and_status_on_the_fast_path():
    def solve(start, lower):
        apart = Constraint(lambda x: x[0] - x[1], lower, 3.0)
        return lscg.minimize(two_bowls, start, bounds=(-1, 1), constraints=apart)

    lowered = jax.jit(jax.vmap(solve)).lower(normal(5, 2), np.zeros(5))
    result = lowered.compile()(normal(5, 2), np.array([0.5, 1, 2.5, 4, np.nan]))
    assert "xla_cpu_small_call" in lowered.as_text()
    assert result.status.tolist() == [0, 0, Status.INFEASIBLE, Status.NON_FINITE, Status.NON_FINITE]
    np.testing.assert_allclose(result.x[:3, 0] - result.x[:3, 1], [0.5, 1, 2], atol=1e-9)


@slow
def test_scipys_objects_a_given_jacobian_and_the_solver():
    """Problem 71 of Hock and Schittkowski, with a linear constraint that does not bind."""

    def fun(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    limits = [
        NonlinearConstraint(jnp.prod, 25, np.inf),
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ]
    limits.append(LinearConstraint(np.ones((1, 4)), ub=20))
    solver = lscg.solver(fun, bounds=(1, 5), constraints=limits, jac=jax.grad(fun), history=True)
    state = solver.init([1, 5, 5, 1])
    while state.running:
        state = solver.step(state)
    result = solver.result(state)
    assert result.success and state.fun == pytest.approx([17.0140173])
    np.testing.assert_allclose(result.multipliers, [-0.55229366, 0.16146857, 0], atol=1e-5)
    assert result.history.fun[result.n_iter] == result.fun


@slow
def test_one_simulation_serves_the_objectives_and_the_constraints():
    runs = []

    def simulate(x):
        jax.debug.callback(lambda: runs.append(1))
        return two_bowls(x), {"lean": x[0] - x[1]}

    upright = Constraint(lambda aux: aux["lean"], lower=0.5, on_aux=True)
    result = lscg.multistart(simulate, normal(4, 2), has_aux=True, constraints=upright)
    jax.effects_barrier()
    assert result.success.all() and np.allclose(result.aux["lean"], 0.5)
    assert len(runs) == result.n_fun.sum() + result.n_jac.sum()


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_with_active_inactive_and_redundant_constraints(mode):
    def solve(p):
        def ball(x, a):
            return (x - np.array([1, 0, 0])) @ (x - np.array([1, 0, 0])) / p[1] ** 2

        limits = [Constraint(ball, upper=1), Constraint(lambda x, a: 1e3 * ball(x, a), upper=1e3)]
        limits += [Constraint(lambda x, a: a * x[2], p[2], p[2]), Constraint(lambda x, a: x, -9)]
        result = lscg.minimize_toward(two_bowls, np.ones(3), 0, args=(p[0],), constraints=limits)
        assert result.multipliers.shape == (6,)
        total = result.multipliers[0] + 1e3 * result.multipliers[1]
        return jnp.concatenate([result.x, result.fun, total[None], result.multipliers[2:]])

    p = np.array([1.1, 0.5, 0.2])
    both = jax.jit(lambda p: (solve(p), mode(solve)(p)))
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert both(p)[0][5] > 0.01
    np.testing.assert_allclose(both(p)[1], np.transpose(differences), atol=2e-4)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (Constraint(lambda x: x, upper=np.ones(3)), r"shape \(2,\), but a side of shape \(3,\)"),
        (Constraint(jnp.sum, 2, 1), "crossed sides"),
        (Constraint(jnp.sum, np.nan), "not NaN"),
        (Constraint(lambda x: x[0] < 1, upper=0), "In place of a comparison"),
        (Constraint(jnp.sum, 0, on_aux=True), "needs `has_aux=True`"),
        (NonlinearConstraint(lambda x: np.sin(x[0]), 0, 1), "must be a JAX function"),
        (LinearConstraint(np.eye(3), 0, 1), "a column for each of the 2 variables"),
        (jnp.sum, "`constraints` got"),
    ],
)
def test_a_wrong_constraint_is_explained(limit, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lscg.minimize(two_bowls, [1, 2], constraints=limit)


@slow
@pytest.mark.parametrize(("name", "key"), [("tnk", 0), ("osy", 0), ("osy", 3)])
def test_a_front_follows_constraints_that_cut_it_into_pieces(name, key):
    """With key 3, a short global search misses a piece of OSY's front."""
    problem, front = suites.get_problem(name), constrained.design_front(name, key)
    values, limits = problem.evaluate(front.x)
    assert front.status == "complete" and max(limits.max(), front.violation.max()) < 1e-9
    assert suites.hypervolume_ratio(values, [suites.evolve(problem, 0)]) >= 1


@slow
def test_a_portfolio_has_the_least_variance_for_each_return():
    front = constrained.portfolio_front(50)
    variances, returns = front.fun.T
    np.testing.assert_allclose(variances, constrained.least_variances(50, returns), rtol=1e-6)
    assert variances[0] == pytest.approx(constrained.least_variances(50, [-1])[0])
    assert returns[-1] == pytest.approx(constrained.market(50)[1].max())
    assert front.x.min() >= 0 and np.allclose(front.x.sum(axis=1), 1, rtol=0, atol=1e-12)


@slow
def test_a_front_without_a_feasible_point_is_empty():
    front = lscg.pareto_front(two_bowls, ([0, 0], 1), constraints=Constraint(jnp.sum, 3))
    assert (len(front), front.status) == (0, "no_solution") and "INFEASIBLE" in front.message


@slow
def test_a_saddle_on_a_constraint_is_left():
    """Hock and Schittkowski's problem 33. Its start leads straight to the saddle (0, 0, 2)."""
    result = lscg.minimize(
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        [0, 0, 3],
        bounds=(0, 5),
        constraints=Constraint(lambda x: (x[2] ** 2 - x[:2] @ x[:2], x @ x - 4), 0),
    )
    assert result.success and abs(result.fun[0] - (2**0.5 - 6)) < 1e-8


@slow
@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1), (np.float64, 1e-12)])
def test_an_infinite_slope_excuses_neither_a_violation_nor_a_stop(dtype, unit):
    """The cheapest inputs for an output of Σ√x. They cost 1.2² / Σ 1/price."""
    prices, starts = np.array([3, 1, 2], dtype), np.clip(normal(60, 3) + 0.5, 0, 1)
    starts[::3, 0] = np.geomspace(1e-30, 1e-5, 20)
    output = Constraint(lambda x: unit * jnp.sqrt(x).sum(), 1.2 * unit)
    result = lscg.multistart(
        lambda x: prices @ x, starts.astype(dtype), bounds=(0, 1), constraints=output
    )
    assert result.success.all() and result.violation.max() < 1e-5 * unit
    np.testing.assert_allclose(result.fun, 1.44 / np.sum(1 / prices), 1e-4)


@slow
def test_an_infinite_slope_against_a_bound_does_not_swamp_the_rest():
    starts = np.vstack([np.clip(normal(30, 3) + 0.5, 0, 1), [4.33297624e-17, 0, 1]])
    result = lscg.multistart(
        lambda x: x[0] + (x[1] - 0.1) ** 2 + (x[2] - 0.2) ** 2,
        starts,
        bounds=(0, 1),
        constraints=Constraint(lambda x: x[1] + x[2] - jnp.sqrt(x[0]), 1),
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile([0, 0.45, 0.55], (31, 1)), atol=1e-6)


@slow
def test_a_front_is_found_though_every_solve_from_the_starts_is_infeasible():
    def fun(x):
        ripples = jnp.sum(x[1:] ** 2 + 1 - jnp.cos(20 * jnp.pi * x[1:]))
        return (x[0] + ripples, 1 - x[0] + ripples), ripples

    calm = Constraint(lambda ripples: ripples, upper=0.005, on_aux=True)
    front = lscg.pareto_front(fun, (np.full(7, -1.0), 2), has_aux=True, constraints=calm)
    assert len(front) == 100 and np.ptp(front.fun[:, 0]) > 2.99
    np.testing.assert_allclose(front.fun.sum(axis=1), 1, atol=1e-6)


def test_only_an_infinite_side_is_absent():
    atoms = lscg.Constraint(lambda x: 6e23 * x[0], upper=1.2e24)
    result = lscg.minimize(lambda x: (x[0] - 5) ** 2 + x[1] ** 2, [1.0, 1.0], constraints=atoms)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-6)


def test_a_solve_from_a_feasible_start_never_ends_infeasible():
    def cusp(x):
        return jnp.array([jnp.sqrt(x).sum(), *x])

    limits = lscg.Constraint(cusp, [-np.inf, 0, 0], [1, 9, 9])
    result = lscg.minimize(
        lambda x: jnp.sum((x - np.array([2, 1])) ** 2), [0.1, 0.1], constraints=limits
    )
    assert result.status != lscg.Status.INFEASIBLE and result.violation < 1e-6


def test_an_answer_that_is_given_back_as_fixed_bounds_is_a_success():
    def solve(start, bounds):
        demand = lscg.Constraint(jnp.sum, lower=12)
        return lscg.minimize(lambda x: prices @ x**2, start, bounds=bounds, constraints=demand)

    prices = np.array([1.3, 2.1, 1.7, 2.9])
    first = solve(np.ones(4), (0, 9))
    assert first.success and solve(first.x, (first.x, first.x)).success


@pytest.mark.slow
def test_the_least_of_several_distances_as_one_constraint():
    i, j = np.triu_indices(4, 1)
    apart = lscg.Constraint(lambda p: jnp.linalg.norm(p[i] - p[j], axis=1).min(), lower=10)
    result = lscg.multistart(
        lambda p: jnp.sum(p**2), 15 * normal(6, 4, 2), constraints=apart, max_iter=200
    )
    assert result.success.all() and result.multipliers.shape == (6, 1)
    np.testing.assert_allclose(result.fun, 200, rtol=1e-6)  # any rhombus with sides of 10
    np.testing.assert_allclose(result.multipliers, -40, rtol=1e-4)  # the value is 2·d²


@pytest.mark.slow
def test_a_constrained_front_with_only_an_end_unconfirmed_is_partial(monkeypatch):
    monkeypatch.setattr("lscg_jax.front._anchors.Anchors.reach", lambda _: None)
    ball = Constraint(lambda x: x @ x, upper=1)
    front = lscg.pareto_front(lambda x: x, x0=np.zeros(2), constraints=ball, n_points=5)
    assert front.status == "partial" and front.converged.all()
