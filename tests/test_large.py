"""What changes with size: long rows, Jacobians in parts, and lanes that must fit in memory."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, two_bowls

import lscg_jax as lscg
from lscg_jax._problem import jacobians
from lscg_jax._runtime import arrays, parts

DATA = normal(3, 40)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [5, 3000, 9000])
def test_sums_and_peaks_of_rows_match_numpy(n, dtype):
    rows, vector = normal(3, n).astype(dtype), normal(n, seed=1).astype(dtype)
    np.testing.assert_array_equal(arrays.peak(rows), np.abs(rows).max(axis=1))
    np.testing.assert_allclose(arrays.row_sums(rows), rows.sum(axis=1), atol=1e-3)
    np.testing.assert_allclose(arrays.absolute_dot(rows, vector), abs(rows) @ abs(vector), 1e-4)
    for size in (1, np.finfo(dtype).max ** 0.75, np.finfo(dtype).tiny ** 0.75):
        found = arrays.safe_norm(jnp.asarray(rows * dtype(size))) / size
        np.testing.assert_allclose(found, np.linalg.norm(rows, axis=1), 1e-4)


def apart(x, _):
    return jnp.stack([jnp.sum(jnp.cosh(x - row)) for row in DATA])


def with_a_constant(x, _):
    return jnp.concatenate([jnp.sin(x[:2]), jnp.ones(1), jnp.sum(x**3)[None]])


def sharing(x, _):
    shared = jax.lax.fori_loop(0, 20, lambda _, y: jnp.tanh(y), x)
    return jnp.stack([shared @ row for row in DATA])


@pytest.mark.parametrize(("fun", "count"), [(apart, 3), (with_a_constant, 3), (sharing, 1)])
def test_only_objectives_that_share_little_are_differentiated_apart(fun, count):
    x = jnp.asarray(normal(40, seed=2))
    assert len(parts.split(fun, x, None)) == count
    np.testing.assert_allclose(jacobians._reverse(fun)(x, None), jax.jacfwd(fun)(x, None), 1e-12)


@pytest.mark.slow
def test_lanes_of_long_starts_fit_in_memory(monkeypatch):
    monkeypatch.setenv("LSCG_JAX_DEVICE_GIB", "4")
    solve = jax.jit(lambda starts: lscg.multistart(two_bowls, starts, "lbfgs", lanes=4096))
    program = solve.lower(jax.ShapeDtypeStruct((4096, 10_000), float)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 << 30


@pytest.mark.slow
def test_a_plain_import_leaves_out_what_only_fronts_need():
    script = (
        "import sys, lscg_jax as lscg\n"
        "assert not {'moocore', 'matplotlib', 'optax', 'lscg_jax.front'} & set(sys.modules)\n"
        "assert all(getattr(lscg, name) and name in dir(lscg) for name in lscg.__all__)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_many_copies_of_woods_function():
    def fun(x):
        a, b, c, d = x.reshape(-1, 4).T
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return jnp.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)

    result = lscg.minimize(fun, np.tile([-3.0, -1.0], 4900 // 2))
    assert result.success and result.fun[0] < 1e-12 and result.n_jac < 400


def test_conjugate_gradients_finish_a_chain_of_springs_in_n_steps():
    result = lscg.minimize(lambda x: jnp.sum(jnp.diff(x, prepend=1, append=0) ** 2), np.zeros(1500))
    assert result.success and result.fun[0] == pytest.approx(1 / 1501) and result.n_iter < 1520


def test_a_soap_film_on_a_tilted_rim_becomes_a_plane():
    plane = np.add.outer(*np.outer([8, 4], np.linspace(0, 1, 72)))

    def area(inner):
        z = jnp.asarray(plane).at[1:-1, 1:-1].set(inner)
        up, down = z[1:, 1:] - z[:-1, :-1], z[1:, :-1] - z[:-1, 1:]
        return jnp.mean(jnp.sqrt(1 + 71**2 * (up**2 + down**2) / 2))

    result = lscg.minimize(area, np.zeros((70, 70)))
    assert result.success and result.fun[0] == pytest.approx(9) and result.n_iter < 1200
