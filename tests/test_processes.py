"""Solves under the settings of a whole process: its cores, its threads and its precision."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def output_of(script):
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="sets the affinity")
@pytest.mark.parametrize(
    ("cores", "call"), [(1, "minimize(fun, x"), (2, "multistart(fun, np.stack([x, x])")]
)
def test_a_large_sparse_solve_does_not_wait_for_its_own_thread(cores, call):
    script = f"""
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, jax.numpy as jnp, numpy as np, lscg_jax as lscg
jax.config.update("jax_enable_x64", True)
x, fun = np.zeros(14_000), lambda x: jnp.sum((x - jnp.linspace(0, 1, x.size)) ** 2)
steps = lscg.Constraint(jnp.diff, upper=0.1)
print(np.max(lscg.{call}, constraints=steps, max_iter=3).n_iter))
"""
    assert output_of(script).split() == ["3"]


def test_callbacks_keep_float64_within_a_context():
    script = """
import jax, jax.numpy as jnp, numpy as np, lscg_jax as lscg
with jax.enable_x64(True):
    ramp, steps = np.linspace(0, 300, 1500), lscg.Constraint(jnp.diff, upper=0.1)
    result = lscg.minimize(lambda x: jnp.sum((x - ramp) ** 2), 0 * ramp, constraints=steps)
    assert result.success and np.allclose(np.diff(result.x), 0.1, atol=1e-6)
    large = lambda x: 1e60 * (1 + jnp.sum((x - 1) ** 2))
    jax.jit(lambda x: lscg.minimize(large, x, verbose=True))(np.zeros(500))
    jax.effects_barrier()
"""
    assert "1.00000000e+60" in output_of(script)


def test_a_thread_solves_after_the_main_one_has_ended():
    script = """
import threading, lscg_jax as lscg
def late():
    threading.main_thread().join()
    print(lscg.minimize(lambda x: (x - 1) ** 2, 5.0, scaling="none").success)
threading.Thread(target=late).start()
"""
    assert output_of(script).split() == ["True"]
