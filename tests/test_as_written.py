"""The solver minimizes the function that the user wrote, whatever it finds inside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import posed, smoothed
from jax import lax

import lscg_jax as lscg
from benchmarks import as_written
from lscg_jax._problem import kinks
from lscg_jax._runtime.python_loop import store

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("seed", [2, 3])
def test_random_programs(seed):
    as_written.check_seed(seed)


@slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["diffrax RecursiveCheckpointAdjoint", "optimistix"])
def test_other_libraries(name):
    with jax.numpy_rank_promotion("allow"):
        as_written.check(as_written.LIBRARIES[name]())


@slow
def test_a_loop_that_ends_on_a_residual_keeps_its_count():
    passes = []

    def root(a):
        def improve(carry):
            y = (carry[0] + a / carry[0]) / 2
            return y, jnp.abs(y - carry[0]), carry[2] + 1

        y, _, count = lax.while_loop(lambda c: (c[1] > 1e-12) & (c[2] < 9999), improve, (a, a, 0))
        jax.debug.callback(lambda count: passes.append(int(count)), count)
        return y

    result = lscg.minimize(lambda x: (root(1 + x**2) - 2) ** 2 + 9 * jnp.abs(x - 1), 3.0)
    jax.effects_barrier()
    assert result.success and abs(result.x - 1) < 1e-6 and max(passes) < 20


@pytest.mark.parametrize(
    "decide",
    [
        lambda size: jnp.ceil(size),
        lambda size: (size > 0).astype(int),
        lambda size: lax.cond(size > 0, lambda: 1.0, lambda: 0.0),
        lambda size: lax.while_loop(lambda t: t < size, lambda t: t + 1, 0.0),
        jax.jit(lambda size: lax.scan(lambda _, s: (0, jnp.ceil(s)), 0, size[None])[1][0]),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_a_kink_that_also_decides_something_is_exact_for_that(decide):
    def fun(x):
        size = jnp.abs(x) - 0.9  # rounding lowers it from 0.1 to below zero
        return size + 100 * decide(size)

    one = jnp.ones(())
    expected = 100 * decide(one / 10) + smoothed(jnp.abs, one)(one, 0.5)[0] - 0.9
    assert smoothed(fun, one)(one, 0.5)[0] == pytest.approx(expected) and expected < 100


@slow
def test_no_success_has_a_value_that_is_not_finite():
    def fun(x, slopes):
        return jnp.sqrt(slopes @ x) + jnp.sum((x + np.array([0.5, 0.2])) ** 2)

    def quadratic_form(x, slopes):  # it passes for a norm, and its rounded copy is finite
        return jnp.sqrt(x @ (x - slopes)) + jnp.sum((x - 0.5) ** 2)

    for objective in (fun, quadratic_form):
        result = lscg.minimize(objective, [2.0, 2.0], args=np.ones(2), max_iter=300)
        assert np.isfinite(result.fun).all()
        np.testing.assert_allclose(result.fun, objective(result.x, np.ones(2)), atol=1e-7)


@slow
def test_a_name_means_nothing():
    @jax.jit
    def hypot(a, b, c):
        return jnp.sqrt(a * a + b * b + c * c)

    def fun(x):
        return hypot(x[0], x[1] - 1, 2.0) + (x[0] - 1) ** 2 + x[1] ** 2

    result = lscg.minimize(fun, [3.0, 3.0])
    assert result.success and result.fun[0] == pytest.approx(float(fun(result.x)), 1e-14)


@slow
def test_a_straight_through_rule_is_kept():
    @jax.custom_jvp
    def saturate(x):
        return jnp.clip(x, 0.0, 1.0)

    saturate.defjvps(lambda tangent, _, x: tangent)

    def fun(x):
        return (saturate(x) - 0.5) ** 2 + 1e-3 * (x - 50) ** 2

    result = lscg.minimize(fun, 50.0)
    assert not result.success or abs(jax.grad(fun)(result.x)) < 1e-3
    slope = jax.grad(lambda x: smoothed(saturate, x)(x, 0.1)[0])
    assert [slope(jnp.float64(x)) for x in (-1.0, 0.01, 0.5, 1.0)] == [1] * 4


@slow
def test_a_checkpoint_still_saves_memory():
    def temporary(penalty):
        def fun(x):
            @jax.checkpoint
            def block(carry, _):
                return lax.scan(lambda c, _: (penalty(jnp.sin(c)) * x, None), carry, None, 100)

            return jnp.sum(lax.scan(block, x, None, 100)[0])

        compiled = jax.jit(lambda x: lscg.minimize(fun, x)).lower(np.ones(5000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary(jnp.abs) < 5 * temporary(jnp.square)


@slow
def test_a_maximum_over_nothing():
    result = lscg.minimize(lambda x: jnp.max(jnp.diff(x), initial=0.0) + (x[0] - 1) ** 2, [0.0])
    assert result.success and abs(result.x[0] - 1) < 1e-6


def corner(x):
    return jnp.abs(x - 1).sum() + x @ x / 9


@slow
def test_a_copy_that_disagrees_is_dropped(monkeypatch):
    call = kinks.Copy.__call__
    monkeypatch.setattr(kinks.Copy, "__call__", lambda *a: (call(*a)[0] + 1e-3, call(*a)[1]))
    found, plain = (lscg.minimize(lambda x: corner(x), [3.0, 0], kinks=k) for k in (True, False))
    assert not plain.success and found.status == plain.status
    np.testing.assert_allclose(found.x, plain.x)


@slow
def test_the_history_and_the_aux_are_those_of_the_function():
    result = lscg.minimize(lambda x: (corner(x), abs(x - 1)), [3.0, 0], has_aux=True, history=True)
    path = jax.tree.map(lambda rows: rows[: result.n_iter + 1], result.history)
    assert result.success and np.array_equal(result.aux, abs(result.x - 1))
    np.testing.assert_allclose(path.fun[:, 0], jax.vmap(corner)(path.x), 1e-14)


@slow
def test_a_running_solver_shows_the_values_of_the_function():
    descent = lscg.solver(corner)
    state = descent.init([3.0, 0])
    while state.running:
        state = descent.step(state)
        assert state.fun[0] == pytest.approx(float(corner(state.x)), 1e-14)
    assert descent.result(state).success


def test_every_entry_point_can_leave_kinks_alone(monkeypatch):
    class Traced(Exception):
        pass

    def stop(*_):
        raise Traced

    monkeypatch.setattr(kinks, "find", lambda _: pytest.fail("it looked inside"))
    monkeypatch.setattr("lscg_jax._problem.tracing.Program", stop)
    for call in (
        lambda: lscg.minimize(corner, [1.0], kinks=False),
        lambda: lscg.solver(corner, kinks=False).init([1.0]),
        lambda: lscg.multistart(corner, [[1.0]], kinks=False),
        lambda: lscg.minimize_toward(corner, [1.0], 0, kinks=False),
        lambda: lscg.pareto_front(corner, x0=[1.0], kinks=False),
    ):
        with pytest.raises(Traced):
            call()


@slow
def test_the_newton_engine_is_compiled_only_once_a_kink_is_met(monkeypatch):
    engines, compiled = [], store.engine_on_its_way

    def noted(plan):
        engines.append(type(plan.engine).__name__)
        return compiled(plan)

    def fun(x, corner):
        return (x - 1) ** 2 + 5 * jnp.abs(x - corner)

    monkeypatch.setattr(store, "engine_on_its_way", noted)
    assert lscg.minimize(fun, 3.0, args=(-9.0,)).x == pytest.approx(-1.5)
    assert engines == ["UntilKink"]
    assert lscg.minimize(fun, 3.0, args=(2.0,)).x == pytest.approx(2)
    assert engines == ["UntilKink", "Newton"]


def test_the_user_hears_of_kinks_that_cannot_be_smoothed(monkeypatch):
    def refuse(*_):
        raise NotImplementedError("an unknown operation")

    monkeypatch.setattr(kinks, "Copy", refuse)
    with pytest.warns(UserWarning, match="cannot smooth the kinks.*an unknown operation"):
        assert not posed(corner, np.ones(1)).task.objective.shape.abs_terms


def test_the_user_hears_of_hessians_by_differences():
    def fun(x):
        return jnp.sum(jax.lax.igamma(x, 2.0))  # JAX has no second derivative by x

    with pytest.warns(UserWarning, match="Hessians are differences of gradients"):
        assert (
            posed(fun, np.ones(2), lscg.Constraint(jnp.sum, 1)).task.objective.shape.products == 3
        )
