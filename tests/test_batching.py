"""vmap, scan, shard_map, lanes, chunks and export: the same answers by every path."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_numpy, normal, off_segment, rosenbrock, two_bowls
from jax.sharding import AxisType, PartitionSpec

import lscg_jax as lscg
from lscg_jax._runtime import chunks, xla

STARTS, SHIFTS = 3 * normal(6, 3), np.linspace(1, 2, 6)


def solve(x0, a):
    return lscg.minimize(two_bowls, x0, args=(a,)).x


def closing_over(x0, a):
    return lscg.minimize(lambda x: two_bowls(x, a), x0).x


@pytest.fixture(scope="module")
def alone():
    return np.array([[solve(x0, a) for a in SHIFTS] for x0 in STARTS])


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
def test_vmap_over_starts_args_and_both(alone):
    same(jax.jit(jax.vmap(solve, (0, None)))(STARTS, SHIFTS[0]), alone[:, 0])
    same(jax.vmap(solve, (None, 0))(STARTS[0], SHIFTS), alone[0])
    same(jax.vmap(solve, (1, 0))(STARTS.T, SHIFTS), alone[range(6), range(6)])


@pytest.mark.slow
def test_nested_vmap_over_closed_over_tracers(alone):
    with jax.checking_leaks():
        same(jax.jit(jax.vmap(jax.vmap(closing_over, (None, 0)), (0, None)))(STARTS, SHIFTS), alone)


@pytest.mark.slow
def test_multistart_inside_vmap_and_scan(alone):
    def many(a):
        return lscg.multistart(lambda x: two_bowls(x, a), STARTS, lanes=4).x

    same(jax.vmap(many, out_axes=1)(SHIFTS), alone)
    same(jax.lax.scan(lambda _, a: (None, closing_over(STARTS[0], a)), None, SHIFTS)[1], alone[0])


def test_no_start_waits_for_a_slow_one():
    evaluations = []

    def fun(x):
        jax.debug.callback(lambda: evaluations.append(1))
        return rosenbrock(x)

    starts = np.vstack([np.ones((255, 2)), [-1.2, 1]])
    result = jax.jit(jax.vmap(lambda x: lscg.minimize(fun, x, "sd", max_iter=200, scaling="none")))(
        starts
    )
    jax.effects_barrier()
    assert result.n_iter[-1] == 200 and len(evaluations) == result.n_fun.sum() + result.n_jac.sum()


@pytest.mark.slow
def test_vmap_over_a_parameter_of_beta():
    def end(beta):
        method = lscg.methods.conjugate_gradient(lambda s: beta)
        return lscg.minimize(rosenbrock, [-1.2, 1], method, max_iter=3).x

    same(
        jax.vmap(end)(jnp.array([0.0, 0.01]))[0],
        lscg.minimize(rosenbrock, [-1.2, 1], "sd", max_iter=3).x,
    )


def test_multistart_runs_with_jit_disabled():
    with jax.disable_jit():
        assert "6 CONVERGED" in repr(lscg.multistart(two_bowls, STARTS))


def test_an_empty_batch():
    assert lscg.multistart(two_bowls, np.zeros((0, 3))).x.shape == (0, 3)


@pytest.mark.slow
def test_lanes_are_refilled_and_narrowed():
    problem = lscg.problems.get("Toi9")
    serial, lanes = (
        as_numpy(
            lscg.multistart(problem.fun, problem.starts(100), max_iter=5, history=True, lanes=lanes)
        )
        for lanes in (None, 16)
    )
    np.testing.assert_allclose(lanes.history.x[:, :2], serial.history.x[:, :2], atol=1e-8)
    assert np.mean(lanes.n_fun == serial.n_fun) > 0.9


@pytest.mark.slow
def test_chunks_and_progress(monkeypatch, capsys):
    monkeypatch.setattr("lscg_jax._runtime.python_loop.loop._COMPILE_AFTER", 0)
    starts = {"x": 3 * normal(103, 2)}
    whole = lscg.multistart(lambda p: two_bowls(p["x"]), starts)
    monkeypatch.setattr(chunks, "_CPU_ROWS", 16)
    chunked = lscg.multistart(lambda p: two_bowls(p["x"]), starts, progress=True)
    assert isinstance(chunked.x["x"], jax.Array) and "103/103" in capsys.readouterr().err
    jax.tree.map(np.testing.assert_array_equal, chunked, whole)


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


@jax.custom_jvp
def on_host(x):
    return jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


on_host.defjvp(lambda primals, tangents: (on_host(*primals), *tangents))
TALL = np.linalg.qr(normal(5000, 8))[0]

# Each is the identity, or a permutation, written with an operation that is hard to compile.
DETOURS = {
    "sort": jnp.sort,
    "solve": lambda x: jnp.linalg.solve((1 + x[0] ** 2) * jnp.eye(8), (1 + x[0] ** 2) * x),
    "scatter": lambda x: jnp.zeros(8).at[jnp.arange(8)[::-1]].add(x),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x)),
    "callback": on_host,
    "scan": lambda x: jax.lax.scan(lambda carry, item: (carry, item * carry), 1.0, x)[1],
    "while": lambda x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1]), (0, x))[
        1
    ],
    "custom_vjp": reverse_only,
    "matrix products": lambda x: TALL.T @ (TALL @ x),
    "long sum": lambda x: jnp.mean(x[:, None] * jnp.cos(np.full((1, 600), 0.0) * x[0]), 1),
    "gather and cumsum": lambda x: jnp.diff(jnp.cumsum(x), prepend=0)[
        np.array([1, 0, *range(2, 8)])
    ],
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n in ("custom_vjp", "callback")))
        for n in DETOURS
    ],
)
def test_any_objective_runs_alone_and_batched(name):
    def fun(x):
        return two_bowls(DETOURS[name](x))

    starts, options = normal(3, 8), {"scaling": "none", "tol": 1e-14}
    results = [jax.jit(jax.vmap(lambda x: lscg.minimize(fun, x, **options)))(starts)]
    results.append(lscg.minimize(fun, starts[0], **options))
    assert all(result.success.all() and off_segment(result.x) < 1e-5 for result in results)


def test_an_operand_that_xla_finds_unused_does_no_harm():
    def x_only(x0, unused):
        return lscg.minimize(lambda x: (two_bowls(x), unused * x), x0, has_aux=True).x

    assert off_segment(jax.jit(jax.vmap(x_only))(STARTS, STARTS)) < 1e-5


@pytest.mark.parametrize("problem", [("AP1",), ("Toi9", 70)])
def test_ordinary_problems_take_the_one_kernel_path(problem):
    problem = lscg.problems.get(*problem)
    batch = jax.jit(jax.vmap(lambda x: lscg.minimize(problem.fun, x)))
    assert "xla_cpu_small_call" in batch.lower(problem.starts(5)).as_text()


@pytest.mark.parametrize("matrix", [normal(12, 8), np.eye(5, dtype=int)])
@pytest.mark.slow
def test_least_squares_is_one_kernel_without_products_of_matrices(matrix):
    batch = jax.jit(lambda s: lscg.multistart(lambda x: (jnp.sum((matrix @ x - 1) ** 2), x @ x), s))
    text = batch.lower(np.ones((100, matrix.shape[1]))).as_text()
    assert "xla_cpu_small_call" in text
    assert not re.search(r"dot_general.*\(tensor<\d+x\d+x\w+>, tensor<\d+x\d+x", text)


@pytest.mark.parametrize(
    "fun",
    [
        lambda a: a @ a.transpose(0, 2, 1),
        lambda a: np.arange(9) @ a[0] + np.eye(12, dtype=bool) @ a[0, 0],
        lambda a: jnp.einsum("ijk,ljk->li", a, a[:2]),
        lambda a: a.at[np.array([4, 1, 1, 9])].add(a[:4]),
        lambda a: a.at[np.array([9, 0]), :, 2].add(a[:2, :, 0], mode="clip"),
        jax.grad(lambda a: jnp.sum(jnp.take_along_axis(a, np.ones((5, 2, 12), int), 1) ** 2)),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_products_and_scatters_become_loops_with_the_same_values(fun):
    array = normal(5, 9, 12)
    fused = xla.for_one_kernel(jax.jit(fun).trace(array))
    same(jax.jit(lambda a: xla.as_one_kernel(fused, a))(array), jax.jit(fun)(array))


def test_the_plain_path_serves_without_experimental_calls(monkeypatch):
    monkeypatch.setattr(xla, "set_xla_metadata", None)
    monkeypatch.setattr(xla, "execution_stream_id", None)
    assert off_segment(lscg.multistart(lambda x: two_bowls(x), STARTS).x) < 1e-5


@pytest.mark.slow
def test_a_batch_exports_for_cuda():
    problem = lscg.problems.get("Toi9")
    batch = jax.jit(jax.vmap(lambda x: lscg.minimize(problem.fun, x).x))
    starts = jax.ShapeDtypeStruct((10_000, 4), np.float32)
    module = jax.export.export(batch, platforms=["cuda"])(starts).mlir_module()
    assert "tensor<10000x4x4xf32>" in module and "xla_cpu" not in module


@pytest.mark.parametrize("varying", ["starts", "args"])
@pytest.mark.slow
def test_inside_shard_map_there_is_no_collective(alone, varying):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))
    if varying == "starts":
        fun, rows, expected = (lambda x: closing_over(x, SHIFTS[0])), STARTS, alone[:, 0]
    else:
        fun, rows, expected = (lambda a: closing_over(STARTS[0], a)), SHIFTS, alone[0]
    split = PartitionSpec("i")
    sharded = jax.jit(jax.shard_map(jax.vmap(fun), mesh=mesh, in_specs=split, out_specs=split))
    compiled = sharded.lower(rows).compile()
    same(compiled(rows), expected)
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())


@pytest.mark.slow
def test_every_entry_point_passes_the_checks_of_shard_map():
    mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))

    def everything(x0):
        def fun(x):
            return jnp.sum((x[None] - jnp.eye(4, 12)) ** 2, axis=1)

        descent = lscg.solver(fun, "lbfgs", bounds=(-1, 1), history=True)
        toward = lscg.minimize_toward(fun, jnp.zeros(12), x0[:4], bounds=(-1, 1))
        steepest = lscg.steepest_direction(x0.reshape(4, 3))
        slope = jax.grad(lambda z: lscg.minimize_toward(fun, x0, z).x[0])(x0[:4])
        return descent.step(descent.init(x0)).x, toward.x, steepest.direction, slope

    split = PartitionSpec("i")
    sharded = jax.shard_map(everything, mesh=mesh, in_specs=split, out_specs=split)
    assert [part.size for part in jax.eval_shape(sharded, normal(24))] == [24, 24, 6, 8]


@pytest.mark.parametrize(("axis_type", "count"), [(AxisType.Auto, 6), (AxisType.Explicit, 5)])
@pytest.mark.slow
def test_a_mesh_takes_any_number_of_starts(alone, axis_type, count):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(axis_type,))
    result = lscg.multistart(two_bowls, STARTS[:count], args=(SHIFTS[0],), mesh=mesh)
    same(result.x, alone[:count, 0])
    assert len(result.x.devices()) == 2


WORKER = """
import sys, jax, numpy as np
address, rank, path = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import lscg_jax as lscg
problem = lscg.problems.get("Lov1")
mesh = jax.make_mesh((jax.device_count(),), ("starts",))
assert mesh.size == 2
np.save(path, lscg.multistart(problem.fun, problem.starts(11), mesh=mesh).x)
"""


@pytest.mark.slow
def test_two_processes_give_the_answers_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    paths = [tmp_path / f"{rank}.npy" for rank in range(2)]
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(rank), path])
        for rank, path in enumerate(paths)
    ]
    try:
        assert [worker.wait(timeout=180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    problem = lscg.problems.get("Lov1")
    for path in paths:
        same(np.load(path), lscg.multistart(problem.fun, problem.starts(11)).x)
