"""The check of curvature by itself, on functions whose Hessians are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import normal

from lscg_jax._descent.auto.optimality import Sizes, Tolerances
from lscg_jax._descent.auto.product import Product, Reading, Sample
from lscg_jax._descent.auto.second_order import SecondOrderTest
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.sweep import Sweep
from lscg_jax._descent.preconditioner import Dense, first_preconditioner
from lscg_jax._problem.variables import Box

advance = jax.jit(SecondOrderTest.advance)


def checked(fun, x, dtype=np.float64, box=None, routine=False, earlier=None):
    """The metric, the check, what it found, and the number of probes."""
    x, eps = np.asarray(x, dtype), float(np.finfo(dtype).eps)
    box = box and Box(*(np.full_like(x, side) for side in box))
    both = jax.jit(jax.value_and_grad(fun))

    def at(x):
        return (np.asarray(part, dtype)[None] for part in both(x))

    value, rows = at(x)
    one, variables = np.ones(1, dtype), np.maximum(np.abs(x), 1)
    spacing = eps * np.maximum(np.abs(x), eps * variables)
    sizes = Sizes(abs(value), np.finfo(dtype).tiny / eps * one, 0 * one, variables, spacing)
    free, noise = np.ones(len(x), bool), 4 * eps * abs(value)
    site = Site(x, rows, one, rows[0], free, sizes, noise, dtype(0), box, Tolerances.of(eps))
    second_order = (earlier or SecondOrderTest.blank(x))._replace(routine=jnp.array(routine))
    preconditioner, sample = first_preconditioner(jnp.asarray(x), None), Sample(x, 0 * one, rows)
    for products in range(5 * len(x) + 200):
        preconditioner, second_order = advance(
            second_order, site, preconditioner, sample, np.bool_(products == 0), np.False_
        )
        if second_order.ended:
            return preconditioner, second_order, second_order.findings(site), products
        end = np.asarray(
            x + second_order.product.step
            if box is None
            else box.project(x + second_order.product.step)
        )
        reached, slopes = at(end)
        sample = Sample(end, reached - value, slopes)
    raise AssertionError("The check has not ended.")


def quadratic(eigenvalues, scale_factors=1.0):
    """Its function keeps the digits of the flat directions, and its whitened Hessian."""
    turn = scipy.stats.ortho_group.rvs(len(eigenvalues), random_state=0) / scale_factors

    def whitened(preconditioner):
        images = turn @ np.asarray(preconditioner.axes, float).T
        return np.sort(np.linalg.eigvalsh(images.T @ (np.array(eigenvalues)[:, None] * images)))

    return lambda x: 1 + np.array(eigenvalues, float) @ (turn @ x) ** 2 / 2, whitened


@pytest.mark.parametrize("scale_factors", [1.0, np.array([1e-9, 1, 1e-3, 1e-6])])
@pytest.mark.parametrize("eigenvalues", [[1, 2, 3, 4], [1e20, 1e13, 1e7, 1]])
def test_a_sweep_whitens_the_hessian(eigenvalues, scale_factors):
    fun, whitened = quadratic(eigenvalues, scale_factors)
    preconditioner, _, found, _ = checked(fun, np.zeros(4))
    assert found.trusted and np.all(np.abs(np.log(whitened(preconditioner))) < 2)


@pytest.mark.parametrize(("part", "sound"), [(0.1, True), (0.99, False)])
def test_a_step_that_lies_along_an_earlier_axis_is_turned_or_else_spoils_the_sweep(part, sound):
    hessian, step = np.diag([-1.0, -1.0]), np.array([part, (1 - part**2) ** 0.5])
    x, no, yes = jnp.zeros(2), np.False_, np.True_
    sizes, tolerances = Sizes(np.ones(1), 0, 0, x + 1, x), Tolerances.of(2e-16)
    site = Site(x, None, np.ones(1), x + 1e-6, None, sizes, 0, 0, None, tolerances)
    preconditioner = Dense(x + 1, jnp.array([[1, 0], step]), x == 0)
    sweep = Sweep(x != 0, np.array([no, yes]), np.array([-1.0, 0]), x, x, yes)
    reading = Reading(step, -1.0, -hessian @ step, 1.0, no, no, yes, yes, no, no)
    turned, needed = sweep.turn(site, preconditioner, Product(step, 1, 0, np.inf, 0, 0), reading)
    assert needed != sound and turned[0] == pytest.approx(0)
    assert sweep.absorb(site, preconditioner, reading, no)[1].sound == sound
    assert sweep.absorb(site._replace(gradient=x + 1e-12), preconditioner, reading, no)[1].sound


@pytest.mark.parametrize(("before", "sound"), [(0.1, True), (0.5, False)])
@jax.enable_x64(False)
def test_an_axis_that_later_ones_hold_between_them_spoils_a_float32_sweep(before, sound):
    step, x, no, yes = np.sqrt([0.5, 0.5]), jnp.zeros(2), np.False_, np.True_
    preconditioner = Dense(x + 1, jnp.array([[1, 0], step]), x == 0)
    sweep = Sweep(x != 0, np.array([no, yes]), np.array([1.0, 0]), x, np.array([before, 0]), yes)
    reading = Reading(step, 1.0, step, 1.0, no, no, yes, yes, no, no)
    assert sweep.absorb(Site(x, *[None] * 9), preconditioner, reading, no)[1].sound == sound


@pytest.mark.parametrize(("signs", "doubted"), [([1, -1, 0], False), ([1, -1, -1], True)])
def test_two_objectives_may_have_one_direction_of_negative_curvature(signs, doubted):
    x = jnp.zeros(3, np.float32)
    site = Site(x, None, np.ones(2), *[None] * 7)
    assert Sweep.blank(x)._replace(signs=np.float32(signs)).may_hide_a_descent(site) == doubted


def test_a_sweep_leaves_the_diagonal_as_the_variables_units():
    preconditioner, *_ = checked(
        lambda x: 1 + x @ (np.array([1, 1e4, 1e-4, 4]) * x) / 2, np.zeros(4)
    )
    np.testing.assert_allclose(preconditioner.scales, [1, 1e-2, 1e2, 0.5], 1e-3)


def test_a_linear_function_gets_steps_of_the_size_of_x():
    preconditioner, _, _, products = checked(lambda x: x[0] + jnp.sum(x[1:] ** 2), [1.0, 0, 0, 0])
    assert 0.5 < preconditioner.scales[0] ** 2 < 5 and products < 10


def test_a_slope_that_is_only_rounding_is_not_followed():
    preconditioner, *_ = checked(lambda x: 1 + 1e-15 * (x[0] ** 2 / 2 - x[0]), np.zeros(4))
    assert 1e-15 * preconditioner.axes[0, 0] ** 2 < 0.1  # the Newton step, which would be all of x


def test_a_probe_outgrows_a_variable_along_which_the_value_still_falls():
    preconditioner, second_order, *_ = checked(lambda x: 1 + (x[0] / 1e14 - 1) ** 2, np.zeros(4))
    assert second_order.lower or np.abs(preconditioner.axes).max() > 1e13


def test_a_probe_turns_round_at_the_edge_of_the_domain():
    _, _, found, _ = checked(lambda x: 1 + x @ x + x[0] ** 2.5 + 1e-9 * x[0], np.zeros(4))
    assert found.trusted


def test_a_check_with_no_finite_probe_is_not_trusted():
    _, _, found, _ = checked(lambda x: jnp.where(jnp.any(x != 0), jnp.nan, 1.0), np.zeros(4))
    assert not found.trusted


def test_a_probe_beside_a_bound_takes_the_roomier_side():
    preconditioner, *_ = checked(
        lambda x: 1 + jnp.sum(2 * x**2 + 1e-9 * x), np.zeros(4), box=(0, 1)
    )
    np.testing.assert_allclose(preconditioner.scales, 0.5, 1e-3)


@pytest.mark.parametrize(("origin", "coarse"), [(0, False), (1e15, True)])
def test_probes_that_rounding_makes_too_long_are_coarse(origin, coarse):
    _, _, found, _ = checked(lambda x: jnp.sum(jnp.cosh(x - origin)), np.full(4, origin))
    assert found.coarse == coarse


def test_long_probes_of_a_quadratic_are_not_coarse():
    _, _, found, _ = checked(lambda x: 1 + jnp.sum((x - 1e15) ** 2), np.full(4, 1e15))
    assert not found.coarse


N = 400
START = normal(N)


def chain(scale_factors):
    return lambda x: 1 + jnp.sum(jnp.diff(x / scale_factors, prepend=0, append=0) ** 2)


def spread(preconditioner, scale_factors=1):
    return np.std(np.log(preconditioner.scales / scale_factors))


def test_a_routine_sketch_leaves_even_units_alone():
    preconditioner, second_order, _, products = checked(chain(1), START, routine=True)
    assert second_order.plan.idle and np.all(preconditioner.scales == 1) and products < 8


def test_a_routine_sketch_waits_until_uneven_units_have_persisted():
    scale_factors, other = np.exp(normal(2, N, seed=1) / 2)
    _, first, *_ = checked(chain(scale_factors), START, routine=True)
    _, changed, *_ = checked(chain(other), START, routine=True, earlier=first)
    preconditioner, *_ = checked(chain(scale_factors), START, routine=True, earlier=first)
    assert first.plan.idle and changed.plan.idle and spread(preconditioner, scale_factors) < 0.35


@pytest.mark.parametrize("outliers", [2, N])
def test_a_sketch_finds_units_of_any_size(outliers):
    scale_factors = 10 ** (4 * normal(N, seed=2) * (np.arange(N) < outliers) * (outliers == N))
    scale_factors[:2] = 1e-3, 1e3
    preconditioner, *_ = checked(
        lambda x: chain(scale_factors)(x) + jnp.sum((x / scale_factors) ** 2), START * scale_factors
    )
    assert np.ptp(np.log10(preconditioner.scales / scale_factors)) < 2


def test_a_sketch_adopts_one_odd_unit_among_many_even_ones():
    scale_factors = np.append(0.05, np.ones(N - 1))
    preconditioner, *_ = checked(lambda x: chain(1)(x) + jnp.sum((x / scale_factors) ** 2), START)
    assert preconditioner.scales[0] < 0.2 * np.median(preconditioner.scales)


def test_a_sketch_finds_a_variable_that_its_probes_did_not_move():
    scale_factors = np.append(1e17, np.ones(N - 1)).astype(np.float32)
    preconditioner, *_ = checked(
        lambda x: 1 + jnp.sum((x / scale_factors - 1) ** 2), 1.001 * scale_factors, np.float32
    )
    assert np.ptp(np.log10(preconditioner.scales / scale_factors)) < 2


def test_a_sketch_sees_a_valley_that_no_units_show():
    _, _, found, _ = checked(lambda x: 1 + x @ x - 0.999 * jnp.sum(x) ** 2 / N, 1e-3 + 1e-6 * START)
    assert found.flatness == pytest.approx(500, 0.2)  # half of the gradient's square lies in it


def test_a_sketch_that_sees_a_valley_gives_way_to_a_sweep_where_there_is_one():
    _, _, found, _ = checked(lambda x: 1 + x @ x - 0.999 * jnp.sum(x) ** 2 / 40, np.full(40, 1e-3))
    assert found.flatness > 100 and not found.trusted
