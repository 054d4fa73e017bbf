"""`sweep_front`: whole, even fronts under JAX's transformations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, off_segment, two_bowls, widest_gap
from test_front_jobs import true_front

import lscg_jax as lscg
from lscg_jax import Status, metrics

slow = pytest.mark.slow
BOX = np.full(2, -4.0), np.full(2, 4.0)


def in_numpy(result):
    return jax.tree.map(np.asarray, result)


def bowls(a, **options):
    """One compiled program serves the calls with the same options."""
    return in_numpy(lscg.sweep_front(two_bowls, BOX, args=(a,), n_points=20, **options))


def is_whole(result):
    return result.success.all() and metrics.nondominated(result.fun).all()


def test_a_front_is_even_and_reaches_its_ends():
    for key, a in enumerate([1.0, 3.0, 1e-3]):
        result = bowls(a, key=key)
        assert is_whole(result) and off_segment(result.x / a) < 1e-5 and widest_gap(result) < 0.12
        np.testing.assert_allclose(result.x[[0, -1], 0] / a, [0, 1], atol=1e-7)
        np.testing.assert_allclose(result.weights[:, 1], result.x[:, 0] / a, atol=1e-5)


def test_rows_without_a_point_say_why():
    agreed, undefined = bowls(0.0), bowls(np.nan)
    assert agreed.status.tolist() == [Status.CONVERGED] + 19 * [Status.DOMINATED]
    assert np.all(undefined.status == Status.NON_FINITE) and not undefined.success.any()


@slow
def test_a_warm_start_follows_a_moving_front_for_less_work():
    cold = bowls(1.0)

    def follow(x, a):
        result = lscg.sweep_front(two_bowls, BOX, args=(a,), n_points=20, starts=x, rounds=1)
        return result.x, result

    shifts = np.append(np.linspace(1, 2, 20), np.linspace(2, 0.5, 20))
    results = in_numpy(jax.lax.scan(follow, cold.x, shifts)[1])
    assert results.success.all() and results.n_jac.sum(axis=1).max() < cold.n_jac.sum() / 2
    np.testing.assert_allclose(results.x[:, -1, 0], shifts, atol=1e-6)
    steps = np.diff(results.fun / (2 * shifts**2)[:, None, None], axis=1)
    assert np.linalg.norm(steps, axis=2).max() < 0.13


@slow
@pytest.mark.parametrize("lanes", [None, 8])
def test_a_scenario_of_nan_spoils_no_other(lanes):
    def front(a):
        return lscg.sweep_front(two_bowls, BOX, args=(a,), n_points=20, lanes=lanes)

    results = in_numpy(jax.jit(jax.vmap(front))(np.array([1, np.nan, 2])))
    assert results.success.sum(axis=1).tolist() == [20, 0, 20]
    np.testing.assert_allclose(results.x[::2], [bowls(1.0).x, bowls(2.0).x], atol=1e-2)


@slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", ["ZDT2", "ZDT3", "DTLZ2"])
def test_concave_and_broken_fronts_and_a_surface(name, x64):
    problem, true = lscg.problems.get(name), true_front(name)
    if problem.m == 3:
        grid = np.array([(i, j, 13 - i - j) for i in range(14) for j in range(14 - i)])
        true = grid / np.linalg.norm(grid, axis=1, keepdims=True)
    for key in range(3):
        with jax.enable_x64(x64):
            box = problem.lower, problem.upper
            result = in_numpy(lscg.sweep_front(problem.fun, box, n_points=100, key=key))
        assert result.success.mean() >= 0.97 and metrics.nondominated(result)[result.success].all()
        share = metrics.hypervolume(result, 1.1) / metrics.hypervolume(true, 1.1)
        assert share > (0.985 if problem.m == 2 else 0.98)


@slow
def test_names_units_a_constraint_and_aux():
    def beam(p):
        width, height = p["width"], p["height"]
        values = {"stiffness": width * height**3 / 1.6e-6, "mass": 15700 * width * height}
        return values, 1.2e5 / (width * height**2)

    safe = lscg.Constraint(lambda stress: stress, upper=235e6, on_aux=True)
    box = {"width": 0.01, "height": 0.01}, {"width": 0.1, "height": 0.3}
    given = {"constraints": safe, "has_aux": True, "maximize": "stiffness"}
    result = in_numpy(lscg.sweep_front(beam, box, **given))
    assert result.success.all() and result.names == ("stiffness", "mass")
    np.testing.assert_allclose(result.fun[[0, -1], 1], [35.478, 471], rtol=1e-4)
    np.testing.assert_allclose(result.aux, beam(result.x)[1])
    assert result.multipliers[0] > 0 and np.all(np.diff(result.fun, axis=0) > 0)


@slow
def test_a_kink_gives_exact_zeros():
    target = np.array([3.0, -2, 1, 0.5])
    result = in_numpy(
        lscg.sweep_front(lambda x: (jnp.sum((x - target) ** 2), jnp.abs(x).sum()), x0=target * 0)
    )
    shrunk = np.sign(target) * np.maximum(abs(target) - (3 - result.x[:, :1]), 0)
    assert is_whole(result) and np.array_equal(result.x[1:-1] == 0, shrunk[1:-1] == 0)
    np.testing.assert_allclose(result.x, shrunk, atol=1e-5)


@slow
def test_worst_values_and_log_spacing():
    part = bowls(1.0, worst=[0.5, 1.28])
    assert is_whole(part) and np.all(part.fun <= [0.5, 1.28]) and widest_gap(part) < 0.12
    np.testing.assert_allclose(part.x[[0, -1], 0], [0.2, 0.5], atol=1e-5)
    assert not bowls(1.0, worst=[0.1, 0.1]).success.any()
    steps = np.linalg.norm(np.diff(np.log(bowls(1.0, spacing="log").fun[3:-3]), axis=0), axis=1)
    assert steps.max() < 2 * steps.min()


@slow
def test_a_cone_trims_the_front():
    result = bowls(1.0, cone=lscg.Cone.from_dual([[3, 1], [1, 3], [1, 1]]))
    np.testing.assert_allclose(result.x[[0, -1], 0], [0.25, 0.75], atol=1e-6)


@slow
@pytest.mark.parametrize("trace", [lscg.sweep_front, lscg.pareto_front])
def test_the_users_method_corrects(trace):
    calls = []

    def beta(slopes):
        jax.debug.callback(lambda: calls.append(1))
        return 0.0

    result = trace(two_bowls, BOX, n_points=10, method=lscg.methods.conjugate_gradient(beta))
    jax.effects_barrier()
    assert calls and off_segment(result.x) < 1e-5 and widest_gap(result) < 0.25


@slow
def test_a_mesh_gives_the_same_front():
    np.testing.assert_allclose(bowls(1.0, mesh=jax.make_mesh((2,), "i")).x, bowls(1.0).x, atol=1e-2)


@slow
@pytest.mark.parametrize("m", [1, 5])
def test_any_number_of_objectives(m):
    result = lscg.sweep_front(
        lambda x: jnp.sum((x[None] - np.eye(m, 5)) ** 2, axis=1), x0=normal(5)
    )
    result = in_numpy(result)
    assert result.success.sum() == (32 if m > 1 else 1) and result.fun.min(axis=0).max() < 1e-12
    np.testing.assert_allclose(result.x[result.success].sum(axis=1), 1, atol=1e-5)


def shifted(x, a, b):
    return x[0] ** 2 + x[1] ** 2, b * ((x[0] - a) ** 2 + x[1] ** 2)


@slow
@pytest.mark.parametrize("kind", ["free", "bound", "constraint"])
def test_gradients_of_the_hypervolume_and_the_knee(kind):
    """With x₁ held at c, the front is that of x₀ from 0 to a, moved by c² and b·c²."""
    corner = np.array([6.0, 9.0])

    def measured(p):
        a, b, c = p
        given = {"bound": {"bounds": (jnp.append(-9, c), 9)}, "free": {}}.get(
            kind, {"constraints": lscg.Constraint(lambda x, *_: x[1], lower=c)}
        )
        result = lscg.sweep_front(shifted, x0=[3.0, 3.0], args=(a, b), n_points=100, **given)
        knee = lscg.knee(result)
        return jnp.array(
            [metrics.hypervolume(result, corner), *result.fun[knee], result.x[knee, 0]]
        )

    def exact(p):
        a, b, c = p * np.array([1, 1, kind != "free"], float)
        volume = (corner[0] - c**2) * (corner[1] - b * c**2) - b * a**4 / 6
        return jnp.array([volume, a**2 / 4 + c**2, b * (a**2 / 4 + c**2), a / 2])

    p = np.array([2.0, 1.5, 0.5])
    np.testing.assert_allclose(jax.jacrev(measured)(p), jax.jacrev(exact)(p), 0.04, 1e-6)


@slow
def test_an_end_moves_with_its_worst_value():
    """Where x² is at most w, (x − 2)² is at least (√w − 2)²."""

    def end(w):
        result = lscg.sweep_front(lambda x: (x**2, (x - 2) ** 2), x0=0.3, worst=[w, np.inf])
        return result.fun[-1]

    np.testing.assert_allclose(jax.jacfwd(end)(1.0), [1, -1], 0.01)


@slow
def test_values_have_a_gradient_without_second_derivatives():
    @jax.custom_vjp
    def square(x):
        return jax.pure_callback(np.square, x, x, vmap_method="sequential")

    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="sequential")

    square.defvjp(lambda x: (square(x), x), lambda x, g: (g * doubled(x),))

    def volume(a):
        result = lscg.sweep_front(lambda x: (square(x), square(x - a)), x0=3.0, n_points=100)
        return metrics.hypervolume(result, [5, 5])

    assert jax.grad(volume)(2.0) == pytest.approx(-4 * 2**3 / 6, rel=0.04)


@pytest.mark.parametrize(
    "wrong", [{"rounds": 0}, {"n_points": 1.5}, {"spacing": "db"}, {"key": 0.5}, {"lanes": 0}]
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(wrong))}` got"):
        lscg.sweep_front(two_bowls, BOX, **wrong)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_traced_metrics_agree_with_moocore_and_with_differences(m):
    points, reference = normal(40, m), normal(9, m, seed=1)
    points[3], points[5] = np.nan, points[4]
    np.testing.assert_array_equal(
        jax.jit(metrics.nondominated)(points), metrics.nondominated(points)
    )
    assert jax.jit(lscg.knee)(points) == lscg.knee(points)
    direction = normal(40, m, seed=2)
    direction[5] = direction[4]
    for measure in (
        functools.partial(metrics.hypervolume, reference_point=np.ones(m)),
        functools.partial(metrics.igd_plus, reference=reference - 2),
    ):
        value, gradient = jax.jit(jax.value_and_grad(measure))(points)
        change = measure(points + 1e-6 * direction) - measure(points - 1e-6 * direction)
        assert value == pytest.approx(measure(points))
        assert np.sum(gradient * direction) == pytest.approx(change / 2e-6, rel=1e-5)


@slow
@pytest.mark.parametrize("count", [1, 2])
def test_very_few_points(count):
    result = in_numpy(lscg.sweep_front(two_bowls, BOX, n_points=count))
    assert result.success.all() and off_segment(result.x) < 1e-5
    assert count == 1 or np.allclose(result.x[:, 0], [0, 1], atol=1e-6)
