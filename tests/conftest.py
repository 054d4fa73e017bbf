import atexit
import os
import shutil
import tempfile

# Compiled programs go to a folder of this run's own, which its workers share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would spin against other workers
# The tests spend their time compiling, and this saves a third of it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax  # noqa: E402
import pytest  # noqa: E402
from matplotlib import pyplot  # noqa: E402

from lscg_jax._problem import outputs  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

QUICK = ("safeguards", "second_order", "newton", "newton_parts", "drivers", "front")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.path.name.removeprefix("test_").removesuffix(".py")
        if name in QUICK and not item.get_closest_marker("slow"):
            item.add_marker("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def standard_promotion():
    """For a test whose own arithmetic, or that of another library such as Optax, mixes dtypes."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True, scope="session")
def objectives_may_mix_dtypes():
    """Strict promotion is for the solver. Objectives are written as users write them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outputs, "call", jax.numpy_dtype_promotion("standard")(outputs.call))
        yield


@pytest.fixture(autouse=True)
def no_leaked_tracers(request):
    """The check turns off JAX's caches. So it would make the slow tests take hours, and would add
    to the compilations that some tests count."""
    code = getattr(getattr(request.node, "function", None), "__code__", None)
    counts = code is not None and "compilations" in code.co_names
    with jax.check_tracer_leaks(not (counts or request.node.get_closest_marker("slow"))):
        yield
