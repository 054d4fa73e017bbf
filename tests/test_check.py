"""The check of curvature by itself, on functions whose Hessians are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import normal

from lscg_jax._descent.auto.check import Check
from lscg_jax._descent.auto.optimality import Sizes, Tolerances
from lscg_jax._descent.auto.probe import Probe, Reading, Sample
from lscg_jax._descent.auto.site import Site
from lscg_jax._descent.auto.sweep import Sweep
from lscg_jax._descent.metric import Dense, first_metric
from lscg_jax._problem.variables import Box

advance = jax.jit(Check.advance)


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
    check = (earlier or Check.blank(x))._replace(routine=jnp.array(routine))
    metric, sample = first_metric(jnp.asarray(x), None), Sample(x, 0 * one, rows)
    for probes in range(5 * len(x) + 200):
        metric, check = advance(check, site, metric, sample, np.bool_(probes == 0), np.False_)
        if check.ended:
            return metric, check, check.findings(site), probes
        end = np.asarray(x + check.probe.step if box is None else box.project(x + check.probe.step))
        reached, slopes = at(end)
        sample = Sample(end, reached - value, slopes)
    raise AssertionError("The check has not ended.")


def quadratic(eigenvalues, units=1.0):
    """Its function keeps the digits of the flat directions, and its whitened Hessian."""
    turn = scipy.stats.ortho_group.rvs(len(eigenvalues), random_state=0) / units

    def whitened(metric):
        images = turn @ np.asarray(metric.axes, float).T
        return np.sort(np.linalg.eigvalsh(images.T @ (np.array(eigenvalues)[:, None] * images)))

    return lambda x: 1 + np.array(eigenvalues, float) @ (turn @ x) ** 2 / 2, whitened


@pytest.mark.parametrize("units", [1.0, np.array([1e-9, 1, 1e-3, 1e-6])])
@pytest.mark.parametrize("eigenvalues", [[1, 2, 3, 4], [1e20, 1e13, 1e7, 1]])
def test_a_sweep_whitens_the_hessian(eigenvalues, units):
    fun, whitened = quadratic(eigenvalues, units)
    metric, _, found, _ = checked(fun, np.zeros(4))
    assert found.trusted and np.all(np.abs(np.log(whitened(metric))) < 2)


@pytest.mark.parametrize(("part", "sound"), [(0.1, True), (0.99, False)])
def test_a_step_that_lies_along_an_earlier_axis_is_turned_or_else_spoils_the_sweep(part, sound):
    hessian, step = np.diag([-1.0, -1.0]), np.array([part, (1 - part**2) ** 0.5])
    x, no, yes = jnp.zeros(2), np.False_, np.True_
    site = Site(x, None, np.ones(1), x, None, Sizes(np.ones(1), 0, 0, x + 1, x), 0, 0, None, None)
    metric = Dense(x + 1, jnp.array([[1, 0], step]), x == 0)
    sweep = Sweep(x != 0, np.array([no, yes]), np.array([-1.0, 0]), x, yes)
    reading = Reading(step, -1.0, -hessian @ step, 1.0, no, no, yes, yes, no, no)
    turned, needed = sweep.turn(site, metric, Probe(step, 1, 0, np.inf, 0, 0), reading)
    assert needed != sound and turned[0] == pytest.approx(0)
    assert sweep.absorb(site, metric, reading, no)[1].sound == sound


def test_a_sweep_leaves_the_diagonal_as_the_variables_units():
    metric, *_ = checked(lambda x: 1 + x @ (np.array([1, 1e4, 1e-4, 4]) * x) / 2, np.zeros(4))
    np.testing.assert_allclose(metric.scales, [1, 1e-2, 1e2, 0.5], 1e-3)


def test_a_linear_function_gets_steps_of_the_size_of_x():
    metric, _, _, probes = checked(lambda x: x[0] + jnp.sum(x[1:] ** 2), [1.0, 0, 0, 0])
    assert 0.5 < metric.scales[0] ** 2 < 5 and probes < 10


def test_a_slope_that_is_only_rounding_is_not_followed():
    metric, *_ = checked(lambda x: 1 + 1e-15 * (x[0] ** 2 / 2 - x[0]), np.zeros(4))
    assert 1e-15 * metric.axes[0, 0] ** 2 < 0.1  # the Newton step, which would be all of x


def test_a_probe_outgrows_a_variable_along_which_the_value_still_falls():
    metric, check, *_ = checked(lambda x: 1 + (x[0] / 1e14 - 1) ** 2, np.zeros(4))
    assert check.lower or np.abs(metric.axes).max() > 1e13


def test_a_probe_turns_round_at_the_edge_of_the_domain():
    _, _, found, _ = checked(lambda x: 1 + x @ x + x[0] ** 2.5 + 1e-9 * x[0], np.zeros(4))
    assert found.trusted


def test_a_check_with_no_finite_probe_is_not_trusted():
    _, _, found, _ = checked(lambda x: jnp.where(jnp.any(x != 0), jnp.nan, 1.0), np.zeros(4))
    assert not found.trusted


def test_a_probe_beside_a_bound_takes_the_roomier_side():
    metric, *_ = checked(lambda x: 1 + jnp.sum(2 * x**2 + 1e-9 * x), np.zeros(4), box=(0, 1))
    np.testing.assert_allclose(metric.scales, 0.5, 1e-3)


@pytest.mark.parametrize(("origin", "coarse"), [(0, False), (1e15, True)])
def test_probes_that_rounding_makes_too_long_are_coarse(origin, coarse):
    _, _, found, _ = checked(lambda x: jnp.sum(jnp.cosh(x - origin)), np.full(4, origin))
    assert found.coarse == coarse


def test_long_probes_of_a_quadratic_are_not_coarse():
    _, _, found, _ = checked(lambda x: 1 + jnp.sum((x - 1e15) ** 2), np.full(4, 1e15))
    assert not found.coarse


N = 400
START = normal(N)


def chain(units):
    return lambda x: 1 + jnp.sum(jnp.diff(x / units, prepend=0, append=0) ** 2)


def spread(metric, units=1):
    return np.std(np.log(metric.scales / units))


def test_a_routine_sketch_leaves_even_units_alone():
    metric, check, _, probes = checked(chain(1), START, routine=True)
    assert check.plan.idle and np.all(metric.scales == 1) and probes < 8


def test_a_routine_sketch_waits_until_uneven_units_have_persisted():
    units, other = np.exp(normal(2, N, seed=1) / 2)
    _, first, *_ = checked(chain(units), START, routine=True)
    _, changed, *_ = checked(chain(other), START, routine=True, earlier=first)
    metric, *_ = checked(chain(units), START, routine=True, earlier=first)
    assert first.plan.idle and changed.plan.idle and spread(metric, units) < 0.35


@pytest.mark.parametrize("outliers", [2, N])
def test_a_sketch_finds_units_of_any_size(outliers):
    units = 10 ** (4 * normal(N, seed=2) * (np.arange(N) < outliers) * (outliers == N))
    units[:2] = 1e-3, 1e3
    metric, *_ = checked(lambda x: chain(units)(x) + jnp.sum((x / units) ** 2), START * units)
    assert np.ptp(np.log10(metric.scales / units)) < 2


def test_a_sketch_adopts_one_odd_unit_among_many_even_ones():
    units = np.append(0.05, np.ones(N - 1))
    metric, *_ = checked(lambda x: chain(1)(x) + jnp.sum((x / units) ** 2), START)
    assert metric.scales[0] < 0.2 * np.median(metric.scales)


def test_a_sketch_finds_a_variable_that_its_probes_did_not_move():
    units = np.append(1e17, np.ones(N - 1)).astype(np.float32)
    metric, *_ = checked(lambda x: 1 + jnp.sum((x / units - 1) ** 2), 1.001 * units, np.float32)
    assert np.ptp(np.log10(metric.scales / units)) < 2


def test_a_sketch_sees_a_valley_that_no_units_show():
    _, _, found, _ = checked(lambda x: 1 + x @ x - 0.999 * jnp.sum(x) ** 2 / N, 1e-3 + 1e-6 * START)
    assert found.flatness == pytest.approx(500, 0.2)  # half of the gradient's square lies in it


def test_a_sketch_that_sees_a_valley_gives_way_to_a_sweep_where_there_is_one():
    _, _, found, _ = checked(lambda x: 1 + x @ x - 0.999 * jnp.sum(x) ** 2 / 40, np.full(40, 1e-3))
    assert found.flatness > 100 and not found.trusted
