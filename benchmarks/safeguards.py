"""Switch off each safeguard of the interior-point method in turn, on random problems."""

import functools
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import lscg_jax as lscg
from benchmarks import convex
from benchmarks.measure import header, row
from lscg_jax._runtime import cache
from lscg_jax._runtime.python_loop import store

SEEDS = range(400)


def _quartics(x: Any, data: Any) -> Any:
    """Two objectives and four constraints, none of them convex."""
    linear, square, sizes = data
    quartic = np.array([1, 1, 0, 0, 0, 0]) * jnp.sum(x**4) / 10
    return sizes * (linear @ x + jnp.sum(square @ x * x[None], axis=1) + quartic)


def _nonconvex(seed: int, objectives: int, fixed: bool = False) -> lscg.Result:
    """Two equalities and two inequalities, which some point meets. Starts may be symmetric.
    The bounds may have `fixed` all variables at that point."""
    rng = np.random.default_rng(seed)
    linear, square = rng.normal(size=(6, 5)) * rng.choice([0, 1, 1]), rng.normal(size=(6, 5, 5))
    data, inside = (linear, square, 10 ** rng.normal(size=6)), rng.normal(size=5)
    sides = np.asarray(_quartics(inside, data))[2:]
    limits = lscg.Constraint(
        lambda x, d: _quartics(x, d)[2:], sides - [0, 0, np.inf, np.inf], sides
    )
    box = inside + np.array([[-1], [1]]) * rng.choice(
        [0, 1, 5, np.inf], (2, 5), p=[0.1, *[0.3] * 3]
    )
    box = (inside, inside) if fixed else box
    start = rng.normal(size=5) * rng.choice([0, 1, 30])
    given = {"args": (data,), "bounds": tuple(box), "constraints": limits, "max_iter": 500}
    return lscg.minimize(lambda x, d: _quartics(x, d)[:objectives], start, **given)


def _cusps(x: Any, matrix: Any, seen: Any) -> Any:
    return jnp.mean((matrix @ x - seen) ** 2), jnp.sum(abs(x) ** 0.8)


def _bridge(seed: int) -> lscg.Result:
    """A regression with a concave penalty, from a shrunken least-squares fit."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 12))
    data = matrix, matrix[:, :4] @ rng.normal(size=4) + 0.3 * rng.normal(size=30)
    start = rng.uniform(0.3, 0.9) * np.linalg.lstsq(*data)[0]
    given = {"args": data, "constraints": lscg.Constraint(lambda x, *_: x.sum(), upper=50)}
    return lscg.minimize_toward(_cusps, start, reference=np.array(_cusps(start, *data)), **given)


def _ridged(x: Any, stiffness: Any, target: Any) -> Any:
    return stiffness * x[0] ** 2 - abs(x[0]) + jnp.sum((x[1:] - target) ** 4 + x[1:])


def _ridge(seed: int) -> lscg.Result:
    """A start on the ridge of a concave kink, which no slope leads off."""
    rng = np.random.default_rng(seed)
    data, start = (10 ** rng.uniform(0, 4), rng.normal(size=3)), np.r_[0, rng.uniform(2, 5, 3)]
    limit = lscg.Constraint(lambda x, *_: x[1:].sum(), lower=0)
    return lscg.minimize(_ridged, start, args=data, constraints=limit, max_iter=500)


PROBLEMS: dict[str, Callable[[int], lscg.Result]] = {
    "nonconvex": functools.partial(_nonconvex, objectives=1),
    "two objectives": functools.partial(_nonconvex, objectives=2),
    "two, float32": jax.enable_x64(False)(functools.partial(_nonconvex, objectives=2)),
    "all fixed": functools.partial(_nonconvex, objectives=1, fixed=True),
    "cusps": _bridge,
    "ridges": _ridge,
    "kinks, float32": lambda seed: convex.solve(seed, convex.FAMILIES[2], "float32").result,
    "L1, float32": lambda seed: convex.solve(seed, convex.FAMILIES[0], "float32").result,
}


def _never(*_: Any) -> Any:
    return jnp.array(False)


# What it does, where it lives in `lscg_jax._newton`, what stands in for it, and the problems.
SWITCHES = [
    ("Second-order corrections", "iteration._MOST_CORRECTIONS", 0, "nonconvex"),
    ("The acceptable level", "iteration._ACCEPTABLE_ITERATIONS", 10**9, "two, float32"),
    ("Rows without slope", "iteration._with_flat_rows_centred", lambda _, s, *__: s, "all fixed"),
    ("μ may rise", "barrier.RISE", 1, "nonconvex"),
    ("μ falls on a ridge", "barrier._CRAWL", 1e-300, "two, float32"),
    ("μ falls slowly with kinks", "barrier._LEAST_WITH_KINKS", 0.01, "kinks, float32"),
    ("Relaxed inequalities", "program._RELAXATION", 0, "nonconvex"),
    ("A damped step", "step._DAMPING", 0, "nonconvex"),
    ("A least size of each variable", "step._LEAST_SIZE", 1e-300, "nonconvex"),
    ("A longest step", "search._LONGEST", 1e300, "nonconvex"),
    ("Slacks are reset", "search._ROOM", np.inf, "nonconvex"),
    ("Multipliers stay near μ/s", "search._KAPPA_SIGMA", 1e30, "two, float32"),
    ("A price for infeasibility", "search._WORTH", 1e300, "nonconvex"),
    ("A largest infeasibility", "search._THETA_MAX", 1e30, "two, float32"),
    ("The largest objective may not rise", "search._leaves_rows_behind", _never, "two objectives"),
    ("New slacks after a failure", "iteration._has_a_false_slack", _never, "cusps"),
    ("A merit function with kinks", "search._merit_rise", lambda *_: -1, "kinks, float32"),
    ("A restoration when steps jam", "restoration._MOST_JAMMED", 10**9, "nonconvex"),
    ("The second-order test", "ending._needed_inertia_correction", _never, "nonconvex"),
    ("A refused last step is retried", "ending._MOST_POLISHES", 1, "L1, float32"),
    ("A kink's least curvature", "kinks._LEAST_CURVATURE", 0, "kinks, float32"),
    ("A kink's slope lags with x", "kinks._TO_BOUNDARY", (0.99, 0.99), "kinks, float32"),
    ("Concave kinks are relaxed", "kinks._SMOOTH_CURVATURE", np.inf, "ridges"),
]


def _solved(name: str) -> Any:
    cache._entries.clear()
    store._slot.cache_clear()
    return jax.tree.map(lambda *rows: np.stack(rows), *map(PROBLEMS[name], SEEDS))


def compare() -> None:
    """Pairs are with the safeguard and without. A run has changed if its status or its count of
    iterations has."""
    header("safeguard", "problems", "runs changed", "successes", "iterations")
    usual = functools.cache(_solved)
    with mock.patch.dict(os.environ, LSCG_JAX_CACHE="0"):
        for text, target, stand_in, name in SWITCHES:
            on = usual(name)
            with mock.patch(f"lscg_jax._newton.{target}", stand_in):
                off = _solved(name)
            changed = np.sum((on.status != off.status) | (on.n_iter != off.n_iter))
            both = (
                f"{getattr(on, k).sum()}, {getattr(off, k).sum()}" for k in ("success", "n_iter")
            )
            row(text, name, changed, *both)
