import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests spend their time compiling, and this saves a third of it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax  # noqa: E402
import pytest  # noqa: E402
from matplotlib import pyplot  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
