"""Each safeguard of the descent, on a state made by hand or on a problem that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import posed, two_bowls

import lscg_jax as lscg
from lscg_jax._descent import subproblem
from lscg_jax._descent.auto import optimality, scaling, site
from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.auto.optimality import Sizes, Tolerances
from lscg_jax._descent.auto.schedule import Schedule
from lscg_jax._descent.auto.state import _adopted, with_own
from lscg_jax._descent.engine import Descent
from lscg_jax._descent.line_search import Line, Trial
from lscg_jax._descent.points import Move, Point
from lscg_jax._descent.policy import Secant
from lscg_jax._descent.preconditioner import Diagonal
from lscg_jax._descent.progress import Progress
from lscg_jax._descent.states import Iterate
from lscg_jax._problem.variables import Box
from lscg_jax._runtime import compiled, jaxprs
from lscg_jax.methods._factories import TOWARD

EPS = np.finfo(float).eps
TOLERANCES, ONES = Tolerances.of(EPS), np.ones(2)
RECORD = Curvature(ONES / 2, ONES > 0, ONES > 0, 1.0, np.False_, *[np.True_] * 3)


@jax.jit
def judged(
    rows, values=1.0, falls=0.0, spacing=EPS, least=0.0, record=RECORD, first=1.0, room=None
):
    """Whether θ passes, whether it does after stalls, whether the record holds, and the parts."""
    rows, ones = jnp.array(rows, float), jnp.ones(len(rows))
    steepest, weights = subproblem.solve(rows, None, ones / len(rows), room)
    here = Iterate(Point(ONES, ones, rows, steepest, weights, None, room), *[ones] * 9)
    sizes = Sizes(values * ones, least * ones, falls * ones, ONES, spacing * ONES)
    found = optimality.measure(here, Diagonal(ONES), sizes, record.flatness, TOLERANCES)
    passes = (-found.theta(TOLERANCES, jnp.array(s)) <= TOLERANCES.theta for s in (False, True))
    return *passes, record.holds(here, found, sizes, first * ones, TOLERANCES), found


@pytest.mark.parametrize(
    ("rows", "given", "passes", "after_stalls"),
    [
        ([[1e-11, 0]], {}, True, True),
        ([[1e-7, 0]], {}, False, True),  # the gain is negligible, but the step is not short
        ([[2e-6, 0]], {}, False, True),  # it is nearly so
        ([[1e-2, 0]], {"values": 1e10}, False, False),  # a plateau
        ([[1e-11, 0]], {"values": 1e-22}, False, False),  # all of the value is left to gain
        ([[1e-16, 0]], {"values": 1e-32}, True, True),  # but not beyond the rounding of x
        ([[1e-16, 0]], {"values": 1e-32, "spacing": 0.0}, False, False),  # of a guessed unit
        ([[1e-11, 0]], {"values": 1e-22, "falls": 1.0}, True, True),
        ([[1e-11, 0]], {"record": RECORD._replace(flatness=1e12)}, False, False),
        ([[1e-9, 0]], {"values": 0.0, "least": 1e-17}, True, True),  # the value underflows
        ([[1, 1e-7], [-1, 1e-7]], {"values": 0.0}, True, True),  # values that are zero by chance
        ([[4e-10, 0], [1, 0]], {"values": 0.0, "falls": 1.0}, True, True),  # an end of a front
        ([[1e-5, 0], [1, 0]], {"values": 0.0, "falls": 1e20}, False, False),  # from far away
    ],
)
def test_the_stop(rows, given, passes, after_stalls):
    assert judged(rows, **given)[:2] == (passes, after_stalls)


COARSE = RECORD._replace(coarse=np.True_)
BESIDE_A_BOUND = Box(np.array([-1.0, 0]), ONES)


@pytest.mark.parametrize(
    ("rows", "given", "holds"),
    [
        ([[1e-5, 0]], {}, True),
        ([[1e-3, 0]], {}, False),  # the probes did not span so long a step
        ([[1, 0], [-2, 0]], {}, True),  # the weights are much like those of the check
        ([[1, 0], [-100, 0]], {}, False),
        ([[1e-11, 0]], {"record": COARSE}, False),
        ([[1e-16, 0]], {"record": COARSE, "values": 1e-32}, True),  # the value is zero
        ([[1e-16, 0]], {"record": COARSE, "values": 1e-32, "first": 1e-31}, False),
        ([[1e-170, 0]], {"values": 0.0, "spacing": 0.0}, False),  # the gain has underflowed
        ([[0, 0]], {"values": 0.0}, True),
        ([[0, -1e-11]], {"record": RECORD._replace(free=ONES < 0), "room": BESIDE_A_BOUND}, False),
    ],
)
def test_where_a_check_holds(rows, given, holds):
    assert judged(rows, **given)[2] == holds


def test_the_weights_whose_curvature_is_measured():
    weights, found = np.array([1 - 1e-9, 1e-9]), judged([[1e-16, 0], [1, 1]])[3]
    assert site._for_proof(weights, found).tolist() == [1, 0]
    found = judged([[0.1, 0], [1, 1]])[3]
    assert site._for_descent(np.array([1.0, 0]), found)[1] > 1e-3


def test_steps_stagnate_unless_a_value_falls_or_the_gain_halves():
    def last_useful(gains, fell=False):
        schedule = Schedule.begin(ONES, False).after_step(0, 1.0, np.False_, np.True_)
        for n_iter, gain in enumerate(gains, 1):
            schedule = schedule.after_step(n_iter, np.float64(gain), np.bool_(fell), np.False_)
            if schedule.stagnates(n_iter):
                return n_iter
        return None

    falling = 0.8 ** np.arange(1, 41)
    assert last_useful(np.ones(40)) < 20
    assert last_useful(np.ones(40), fell=True) is last_useful(falling) is None
    assert last_useful([*falling, *np.ones(14)]) is None  # a long run is given more time


def test_a_jump_across_a_closed_bracket_is_noise_unless_it_exceeds_the_decrease():
    short, long = (Trial(1.0, np.array(rises), ONES) for rises in ([0.0, 0], [1e-6, 1]))
    line = Line.begin(ONES[0], ONES, ONES[0])._replace(too_short=short, too_long=long)
    progress = Progress(ONES, np.int32(0), 0 * ONES).after_failed_search(line, ONES, ONES)
    assert 1e-6 <= progress.roughness[0] < 1e-5 and progress.roughness[1] == 0


def test_a_start_next_to_zero_gets_its_size_from_the_values():
    x, gradients = np.array([1e-40, 0, 1e-9]), np.array([[2, 1e6, 1]])
    np.testing.assert_allclose(
        scaling.typical_sizes(x, ONES[:1], gradients, None), [0.5, 1e-6, 1e-9]
    )


def test_a_slope_against_a_bound_sets_no_scale():
    rows = np.array([[3, 1e20]])
    previous = Point(ONES, None, np.array([[1, 1e10]]), *[None] * 3)
    secant = Secant(ONES, rows, BESIDE_A_BOUND, np.array([0.5, 0]), np.False_)
    np.testing.assert_allclose(scaling.slopes_and_curvatures(secant, previous), [[3], [4]])


def test_a_gradient_is_cut_down_before_it_swamps_one_with_weight():
    assert scaling.excess(np.array([1e-20, 1]), np.array([1.0, 0]))[1] > 1e7


def test_a_step_that_is_aimed_at_a_bound_ends_on_it():
    box, x = Box(0 * ONES, ONES), np.array([0.3, 0.7])
    reached, bent = Diagonal(ONES).path(box, x, -x * (1 - EPS), -x)
    assert np.all(reached == 0) and np.all(bent)
    assert np.all(Diagonal(ONES).path(box, reached, 0 * x, -x)[1])  # also one of no length


def test_a_new_metric_is_stretched_to_the_size_of_x_and_its_steps_stay():
    task = posed(two_bowls, ONES).task
    before = Descent().begin(task)
    second_order = before.policy.second_order._replace(
        plan=before.policy.second_order.plan._replace(stiffness=ONES)
    )
    before = with_own(
        before._replace(preconditioner=before.preconditioner.stretched(1e-4)),
        second_order=second_order,
    )
    sizes = Sizes(*[ONES] * 5)
    after = _adopted(before, site.Site(ONES, None, ONES, None, ONES > 0, sizes, *[None] * 4))
    np.testing.assert_allclose(after.preconditioner.scales, 1)
    np.testing.assert_allclose(after.preconditioner.scales**2 / after.iterate.scale, 1e-8)


def solved(fun, start, dtype=np.float32, **options):
    with jax.enable_x64(dtype == np.float64):
        result = lscg.minimize(fun, np.array(start, dtype), kinks=False, **options)
    return jax.tree.map(np.asarray, result)


def valley(x):
    return (x[0] - 1) ** 4 + (x[0] - 1) ** 2 + 30 * (x[1] - x[0]) ** 2


def test_slopes_lead_on_where_the_values_are_rounded():
    result = solved(lambda x: 1e7 + valley(x), [3, -2])
    assert result.success and np.allclose(result.x, 1, atol=1e-4)


def test_a_value_that_cancellation_keeps_from_changing():
    barrier = jax.lax.optimization_barrier
    result = solved(lambda x: barrier(1e8 + valley(x)) - 1e8, [1.5, 1.6])
    assert np.allclose(result.x, 1, atol=1e-4)


def test_a_step_that_is_too_short_will_do_at_the_edge_of_the_domain():
    assert solved(lambda x: jnp.sum(x**1.5) + x @ x, [1, 3]).fun < 0.9


def test_a_first_trial_of_a_fit_does_not_leap_onto_a_plateau():
    t, seen = np.linspace(0, 1, 9, dtype=np.float32), []

    def misfit(p):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        return 100 + jnp.sum((p[0] * jnp.exp(-p[1] * t) - 1e-3) ** 2)

    solved(misfit, [1, 1], max_iter=1)
    first = next(p for p in seen if np.any(p != 1))
    assert np.all(np.abs(first - 1) < 0.31)


def test_a_fit_gets_units_before_anything_is_measured():
    scale_factors = np.float32([1e-2, 1e2])
    result = solved(
        lambda x: jnp.sum((x / scale_factors - 1) ** 2), 3 * scale_factors, history=True
    )
    assert np.all(result.history.x[1] < 2.5 * scale_factors)


def test_a_slow_descent_gets_a_metric():
    axes = np.array([[10, 11], [10, 9]])
    result = solved(
        lambda x: jnp.sum((axes @ x - 1) ** 2) + jnp.sum(x**4), [1, -3], np.float64, method="sd"
    )
    assert result.success and result.n_iter < 25


@pytest.mark.parametrize("size", [1e-15, 1e12])
def test_a_step_of_one_suits_the_curvature_in_any_units(size):
    result = solved(lambda x: two_bowls(x / size), [3 * size, -2 * size])
    assert result.success and result.n_fun < 20


def test_the_largest_objective_may_rise_to_where_it_lately_was():
    search, memory = TOWARD.search, TOWARD.search.init(ONES)
    for k, value in enumerate([9.0, 5, 4, 3, 2]):
        point = Point(ONES, value * ONES, np.eye(2), -ONES, ONES / 2, 0 * ONES)
        line = search.begin(Move(point, point, ONES, 1.0, k == 0, ONES, ONES), -ONES, 1.0, memory)
        memory = line.memory
    np.testing.assert_allclose(search.allowed_rises(line), 7, 1e-3)


def test_a_restart_that_does_not_help_ends_the_solve():
    def wrong(x):
        return -jax.jacfwd(valley)(x)[None]

    for name in ("auto", "paper"):
        result = solved(valley, [3, -2], jac=wrong, scaling=name)
        assert result.status == lscg.Status.LINE_SEARCH_FAILED and result.n_iter < 100


@pytest.mark.parametrize(("name", "budget"), [("auto", 2100), ("paper", 900)])
def test_a_trial_keeps_to_its_budget_of_equations(name, budget):
    """Compiling under `jit` takes time in proportion to them."""
    problem = posed(two_bowls, ONES, scaling=name)
    job = compiled.job(Descent())
    program = jax.make_jaxpr(lambda now: job.advance(problem, now))(job.begin(problem))
    assert len(list(jaxprs.equations(program))) <= budget
