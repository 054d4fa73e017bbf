import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._calls.options import Options
from lscg_jax._calls.task import start_problem
from lscg_jax._problem import kinks
from lscg_jax._problem.arguments import split_arguments
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.ask_tell import Smoothing
from lscg_jax.methods import nonnegative_ls


def two_bowls(x, a=1.0):
    """Its Pareto set is the segment from the origin to (a, …, a)."""
    return jnp.sum(x**2), jnp.sum((x - a) ** 2)


def off_segment(x, a=1.0):
    x = np.asarray(x, float)
    return np.abs(x - np.clip(x.mean(axis=-1, keepdims=True), 0, a)).max()


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def as_numpy(tree):
    return jax.tree.map(np.asarray, tree)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def widest_gap(front):
    values = np.asarray(front.fun)
    return np.linalg.norm(np.diff(values / np.ptp(values, axis=0), axis=0), axis=1).max()


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def smoothed(fun, x):
    """`fun` with one smoothing parameter for its kinks, or None if it has none."""
    with jax.numpy_dtype_promotion("standard"):
        closed = jax.make_jaxpr(fun)(x)
    if not (places := kinks.find(closed.jaxpr)):
        return None
    copy = kinks.Copy(closed, places)
    return lambda x, width: copy(x, Smoothing.full(jnp.full(copy.size, width)), "value")


def posed(fun, x, constraints=None, scaling="auto"):
    """The functions and the task that an engine gets."""
    options = Options(nonnegative_ls(), scaling)
    given = split_arguments(fun, (), None, None, None, constraints)
    return given.run(
        lambda call, data: start_problem(call, options, data, x), options.form, Layout.of(x)
    )
