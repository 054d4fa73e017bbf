"""The Python loop and the compiled loop give the same answers, and each does only its share."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_numpy, compilations, normal, rosenbrock, two_bowls

import lscg_jax as lscg
from lscg_jax._runtime import scheduler, threads
from lscg_jax._runtime.python_loop import loop, stages

slow = pytest.mark.slow


def family(x, shape):
    """Two convex objectives of three variables, and an auxiliary output."""
    centres, axes, units = shape
    offsets = jnp.einsum("ijk,ik->ij", axes, x[None] - centres)
    return units * jnp.sum(jnp.sqrt(1 + offsets**2) + offsets**2 / 4, axis=1), {"sum": x.sum()}


def kinked(x, shape):
    values, aux = family(x, shape)
    return values + shape[2] * 9 * jnp.abs(x[0] - 0.1), aux


def drawn(seed, dtype):
    rng = np.random.default_rng(seed)
    shape = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)) + 3 * np.eye(3)
    starts = 3 * rng.normal(size=(5, 3))
    starts[0, 0] = np.nan
    return jax.tree.map(lambda a: a.astype(dtype), (starts, (*shape, 10 ** rng.uniform(-3, 3, 2))))


BALL = lscg.Constraint(lambda x, _: x @ x, upper=1)


@pytest.mark.parametrize(
    ("fun", "dtype", "options"),
    [
        (family, np.float64, {"scaling": "paper", "history": True, "max_iter": 12}),
        pytest.param(family, np.float64, {}, marks=slow),
        pytest.param(family, np.float32, {"method": "lbfgs", "bounds": (-1, 1)}, marks=slow),
        pytest.param(kinked, np.float64, {}, marks=slow),
        pytest.param(family, np.float64, {"constraints": BALL}, marks=slow),
    ],
)
def test_every_driver_gives_the_same_statuses_and_answers(fun, dtype, options):
    def one(start, shape):
        return lscg.minimize(fun, start, args=(shape,), has_aux=True, **options)

    fused, tolerance = jax.jit(jax.vmap(one, (0, None))), np.finfo(dtype).eps ** 0.3
    for seed in range(8):
        starts, shape = drawn(seed, dtype)
        expected = as_numpy(fused(starts, shape))
        alone = jax.tree.map(lambda *rows: np.stack(rows), *(one(x, shape) for x in starts))
        in_lanes = lscg.multistart(fun, starts, args=(shape,), has_aux=True, **options)
        assert expected.status[0] == lscg.Status.NON_FINITE and expected.success.any()
        for found in (alone, as_numpy(in_lanes)):
            assert jax.tree.structure(found) == jax.tree.structure(expected)
            np.testing.assert_array_equal(found.status, expected.status, strict=True)
            pairs = [
                jax.tree.leaves((r.x, r.aux, r.history and r.history.x)) for r in (found, expected)
            ]
            for ours, theirs in zip(*pairs, strict=True):
                np.testing.assert_allclose(ours[1:], theirs[1:], atol=tolerance, strict=True)
            np.testing.assert_allclose(found.fun[1:], expected.fun[1:], tolerance)


def test_a_new_function_compiles_no_engine(monkeypatch):
    lscg.minimize(two_bowls, np.full(3, 4.0), scaling="none")
    monkeypatch.setattr(stages, "Packing", lambda _: pytest.fail("the engine was traced"))

    def fun(p):
        return {"near": p["u"] @ p["u"], "far": (p["v"] - 1) ** 2}, p["v"]

    start = {"u": np.ones(2), "v": 4.0}
    assert lscg.minimize(
        fun, start, scaling="none", has_aux=True, max_iter=77, jac="reverse"
    ).success


def test_only_what_is_asked_for_is_evaluated():
    calls = []

    @jax.custom_jvp
    def counted(x):
        jax.debug.callback(lambda: calls.append("values"))
        return x

    @counted.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: calls.append("jacobian"))
        return *primals, *tangents

    starts = np.vstack([np.ones((4, 2)), [-1.2, 1]])
    result = lscg.multistart(lambda x: rosenbrock(counted(x)), starts, scaling="none")
    jax.effects_barrier()
    assert calls.count("values") == result.n_fun.sum() > result.n_jac.sum()
    assert calls.count("jacobian") == result.n_jac.sum()


def crawl(fun, **options):
    return lscg.minimize(fun, [-1.2, 1], "sd", scaling="none", has_aux=True, tol=1e-20, **options)


def test_a_long_solve_changes_over_to_the_compiled_loop_without_a_trace(monkeypatch):
    def fun(x):
        return rosenbrock(x), 2 * x

    expected = crawl(fun, max_iter=60)
    monkeypatch.setattr(loop, "_COMPILE_AFTER", int(expected.n_fun) // 2)
    for compiles in (1, 0):
        with compilations() as events:
            found = crawl(fun, max_iter=60)
        assert len(events) == compiles
        jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("fuse_after", [0, 10**9])
def test_ctrl_c_stops_a_solve(monkeypatch, fuse_after):
    def endless(x):
        return 1e10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + x[2:] @ x[2:]

    def solve(tol):
        start = np.array([-1.2, 1, 1])
        lscg.minimize(endless, start, "sd", scaling="none", tol=tol, max_iter=2**31 - 1)

    monkeypatch.setattr(loop, "_COMPILE_AFTER", fuse_after)
    solve(1e30 / 9)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solve(0.0)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)


def test_the_later_rounds_of_a_batch_run_in_the_compiled_loop(monkeypatch):
    starts = np.where(np.arange(600)[:, None] % 3, 1.0, normal(600, 2))

    def solve():
        options = {"scaling": "none", "max_iter": 25, "has_aux": True}
        return lscg.multistart(lambda x: (rosenbrock(x), 2 * x), starts, **options)

    expected = solve()
    monkeypatch.setattr(loop, "_COMPILE_AFTER", 601)
    with compilations() as events:
        found = solve()
    assert len(events) == 1
    np.testing.assert_array_equal(found.n_iter, expected.n_iter)
    np.testing.assert_allclose(found.aux, 2 * expected.x, atol=1e-5)


def test_a_random_key_in_aux_comes_back():
    def fun(x):
        return rosenbrock(x), {"key": jax.random.key(7)}

    for solve, start in ((lscg.minimize, [0.0, 1]), (lscg.multistart, [[0.0, 1]])):
        assert solve(fun, start, scaling="none", has_aux=True).aux["key"] == jax.random.key(7)


def test_pieces_cover_the_rows_and_none_begins_after_the_deadline():
    def pieces(deadline):
        pace = scheduler.Pace(most=40)
        found = scheduler.in_pieces(
            range(500), lambda rows: ([*rows], len(rows), 0), pace, deadline
        )
        return sorted(rows for _, rows in found)

    assert sum(pieces(np.inf), []) == [*range(500)] and max(map(len, pieces(np.inf))) <= 40
    assert len(pieces(-np.inf)) == threads.cores()


def test_a_batch_gives_the_same_answers_at_every_call(monkeypatch):
    def ripples(x):
        return jnp.sum(x**2 - 10 * jnp.cos(6 * x)) + x[1:] @ x[:-1], jnp.sum((x - 1) ** 2)

    starts = 3 * normal(12, 3)
    first = lscg.multistart(ripples, starts, scaling="none")
    monkeypatch.setattr(loop, "_COMPILE_AFTER", 3 * int(first.n_fun.max()))
    for _ in range(4):
        np.testing.assert_array_equal(lscg.multistart(ripples, starts, scaling="none").x, first.x)


@slow
def test_a_front_is_the_same_at_every_call_and_on_any_number_of_cores(monkeypatch):
    problem = lscg.problems.get("ZDT3", 4)

    def trace():
        return lscg.pareto_front(problem.fun, (problem.lower, problem.upper), n_points=20, key=3)

    first = trace()
    monkeypatch.setattr(scheduler, "_GROWTH", 0)
    np.testing.assert_array_equal(trace().x, first.x)  # a lane for each thread
    monkeypatch.undo()
    monkeypatch.setattr(loop, "_COMPILE_AFTER", 0)
    with compilations() as events:
        np.testing.assert_array_equal(trace().x, first.x)
    assert len(events) == 1
