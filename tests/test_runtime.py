"""Devices, guards, Ctrl-C, and the single kernel's limits."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, off_segment, two_bowls

import lscg_jax as lscg
from benchmarks import fuzz
from lscg_jax._runtime import scheduler, threads, xla

PLAIN = {"scaling": "none", "tol": 1e-14}


@pytest.mark.parametrize(("count", "progress"), [(9000, False), (5, True)])
def test_the_result_stays_on_the_device_of_the_starts(count, progress):
    second = jax.devices()[1]
    starts = jax.device_put(normal(count, 2), second)
    for _ in range(2):
        result = lscg.multistart(two_bowls, starts, progress=progress, **PLAIN)
        assert result.x.devices() == {second} and off_segment(result.x) < 1e-6


@pytest.mark.slow
def test_the_result_of_a_mesh_serves_as_starts():
    mesh = jax.make_mesh((2,), ("starts",))
    x = lscg.multistart(two_bowls, normal(4, 2), mesh=mesh, max_iter=0, **PLAIN).x

    def again(x):
        return lscg.multistart(two_bowls, x, **PLAIN).x

    assert off_segment(again(x)) < 1e-6 and off_segment(jax.jit(again)(x)) < 1e-6
    one = jax.sharding.reshard(x, jax.NamedSharding(mesh, jax.P()))[0]
    assert off_segment(lscg.minimize(two_bowls, one, **PLAIN).x) < 1e-6


def test_device_arrays_pass_a_transfer_guard():
    starts, box = jnp.asarray(normal(4, 2)), (jnp.full(2, -3.0), jnp.full(2, 3.0))
    start = starts[0]
    with jax.transfer_guard("disallow"):
        results = [
            lscg.multistart(two_bowls, starts, bounds=box, scaling="none"),
            lscg.minimize(two_bowls, start, bounds=box, scaling="none"),
        ]
    assert all(result.success.all() for result in results)


def test_little_work_is_queued_beyond_an_interruption(monkeypatch):
    padded, pieces = scheduler.padded, []

    def interrupted(piece, size):
        if piece.start >= threads.cores():
            raise KeyboardInterrupt
        pieces.append(piece)
        return padded(piece, size)

    monkeypatch.setattr(scheduler, "padded", interrupted)
    monkeypatch.setattr("lscg_jax._runtime.python_loop.loop._COMPILE_AFTER", 0)
    with pytest.raises(KeyboardInterrupt):
        lscg.multistart(lambda x: two_bowls(x), normal(5000, 2), **PLAIN)
    assert len(pieces[0]) == 1 and max(map(len, pieces)) <= 16  # until their pace is known


def test_a_loop_whose_only_carry_is_long():
    def fun(x):
        ramp = (2 + x[0] ** 2) * jnp.linspace(1, 2, 90_000)
        return x @ x + 0 * jax.lax.while_loop(lambda c: c[0] > 1, lambda c: c / 2, ramp)[-1]

    assert np.abs(lscg.minimize(fun, [1.0, 2], **PLAIN).x).max() < 1e-6


def test_a_kernel_whose_only_output_is_long():
    def waves(x):
        return jnp.sin(jnp.exp(x[0] * jnp.linspace(1, 2, 90_000))) ** 3

    found = jax.jit(lambda x: xla.as_one_kernel(waves, x))(np.ones(1))
    np.testing.assert_allclose(found, waves(np.ones(1)), atol=1e-12)


def test_an_unused_constant_that_jax_hoists():
    script = (
        "import numpy as np, lscg_jax as lscg\n"
        "spare = np.arange(1000.0)\n"
        "assert lscg.minimize(lambda x: (x @ x, spare * x[0])[0], [1.0], scaling='none').success"
    )
    hoisting = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    assert subprocess.run([sys.executable, "-c", script], env=hoisting).returncode == 0


def test_the_single_kernel_can_be_turned_off(monkeypatch):
    def text():
        return jax.jit(lambda x: lscg.minimize(two_bowls, x, **PLAIN)).lower(np.ones(2)).as_text()

    assert "xla_cpu_small_call" in text()
    monkeypatch.setenv("LSCG_JAX_SINGLE_KERNEL", "0")
    assert "xla_cpu_small_call" not in text()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 15))]
)
def test_the_single_kernel_agrees_with_the_plain_path(seed):
    fuzz.check(seed)


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_only_a_deprecation_that_this_project_causes_fails_its_tests(category):
    def warn_in(module):
        warnings.warn_explicit("It is deprecated.", category, "a file", 1, module)

    warn_in("scipy.stats._multivariate")
    for module in ("lscg_jax.front._call", "benchmarks.judge", __name__):
        with pytest.raises(category):
            warn_in(module)
