"""Switch off each heuristic of a front in turn, on a problem that needs it."""

import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.problems import get_problem
from sklearn import datasets

import lscg_jax as lscg
from benchmarks import constrained, jobs, sparse, suites
from benchmarks.measure import header, row
from benchmarks.suites import hypervolume_ratio

_DATA = np.random.default_rng(0).normal(size=(3000, 9))


def _suite(name: str, **options: Any) -> dict[str, Any]:
    fun, problem = suites.suite()[name]
    return {"fun": fun, "bounds": (problem.xl, problem.xu), **options}


def _design(name: str) -> dict[str, Any]:
    problem, given = get_problem(name), {"has_aux": True, "constraints": constrained.AT_MOST_ZERO}
    return {"fun": constrained.DESIGNS[name], "bounds": (problem.xl, problem.xu), **given}


def _job(make: Any) -> dict[str, Any]:
    return {"fun": make().fun, "n_points": 25, **make().arguments}


def _tail(slope: float, noise: float) -> dict[str, Any]:
    def fun(x: Any) -> Any:
        jumps = jax.lax.stop_gradient(jnp.sin(1e7 * x**2))
        return x**2, jnp.maximum(1 - x, 0) ** 3 - slope * x + noise * jumps

    return {"fun": fun, "bounds": (0.0, 2.0), "n_points": 30, "kinks": False}


def _ridge_path() -> dict[str, Any]:
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    features, target = features - features.mean(0), target - target.mean()

    def fun(w: Any) -> Any:
        return jnp.mean((features @ w - target) ** 2), w @ w

    return {"fun": fun, "x0": np.zeros(10), "accuracy": 0}


def _flat_quadratics() -> dict[str, Any]:
    rng, roots = np.random.default_rng(1), np.geomspace(1, 1e-4, 200)[:, None]
    axes = np.stack([roots * np.linalg.qr(rng.normal(size=(200, 200)))[0] for _ in range(2)])
    centres = rng.normal(size=(2, 200))

    def fun(x: Any) -> Any:
        return jnp.sum(jnp.einsum("kij,kj->ki", axes, x - centres) ** 2, axis=1)

    return {"fun": fun, "bounds": (np.full(200, -100.0), 100), "n_points": 30}


def _lamps() -> dict[str, Any]:
    """300 lamps along a line are to light one stretch, and leave two others dark."""
    places = np.linspace(0, 1, 450)
    light = np.exp(-(((places[:, None] - np.linspace(0, 1, 300)) / 0.05) ** 2)) + 1e-3

    def fun(x: Any) -> Any:
        left, middle, right = jnp.split(light @ x, 3)
        return jnp.mean((middle - 1) ** 2), jnp.mean(left**2), jnp.mean(right**2)

    return {"fun": fun, "x0": np.full(300, 0.04), "bounds": (0, np.inf), "n_points": 20}


def _network(w: Any) -> Any:
    hidden = jnp.tanh(_DATA[:200, :4] @ w[:160].reshape(4, 40)) @ w[160:].reshape(40, 2)
    return jnp.mean((hidden - np.sin(2 * _DATA[:200, :2] * _DATA[:200, 2:4])) ** 2, axis=0)


def _two_ends(x: Any) -> Any:
    return (x[0] - 2) ** 2 + x[1] ** 2, x[0] ** 2 + (x[1] - 2) ** 2


def _ring() -> dict[str, Any]:
    limits = lscg.Constraint(lambda x: jnp.array([1 - x @ x, x[0] - 0.9]), upper=0)
    return {"fun": _two_ends, "bounds": (np.full(2, -2.0), 2), "constraints": limits}


def _island() -> dict[str, Any]:
    rippled = lscg.Constraint(lambda x: jnp.sum(x**2 / 50 + 1 - jnp.cos(5 * x)), upper=0.02)
    return {
        "fun": _two_ends,
        "bounds": (np.full(4, -9.0), 10),
        "constraints": rippled,
        "n_points": 9,
    }


_LINE = {"bounds": (0.0, 1.0), "n_points": 30}
PROBLEMS = {
    name: functools.partial(_suite, name)
    for name in ("ZDT1", "ZDT3", "ZDT4", "DTLZ1", "DTLZ2", "DTLZ3", "DTLZ4", "DTLZ7", "Kursawe")
} | {
    "tnk": functools.partial(_design, "tnk"),
    "antenna": functools.partial(_job, jobs.antenna),
    "spikes": functools.partial(_job, jobs.spikes),
    "swing-up": lambda: sparse.swing_up(50) | {"n_points": 25},
    "an L": lambda: {"fun": lambda x: (x + 1e-3, 1 / (x + 1e-3)), **_LINE},
    "a plateau": lambda: {"fun": lambda x: (x**400, (1 - x**400) ** 2), **_LINE},
    "a flat tail": functools.partial(_tail, 1e-6, 0),
    "a noisy tail": functools.partial(_tail, 1e-8, 3e-8),
    "two equal ends": _ring,
    "a ridge path": _ridge_path,
    "flat quadratics": _flat_quadratics,
    "lamps": _lamps,
    "a feasible island": _island,
    "a network": lambda: {
        "fun": _network,
        "x0": _DATA[:240, 5] / 3,
        "n_points": 10,
        "max_seconds": 30,
    },
}


def _nothing(*_: Any, **__: Any) -> None:
    return None


def _no_breaks(_: Any, curve: Any) -> Any:
    return np.zeros(len(curve.lengths), bool), np.zeros(len(curve.lengths), int)


# What it does, where it lives in `lscg_jax.front`, what stands in for it, and the problem.
SWITCHES = [
    ("A share of the other objectives toward an end", "_subproblems._TOWARD_ANCHOR", 0, "DTLZ2"),
    ("An anchor point is solved again from a better start", "_anchors._FREE", -1, "ZDT4"),
    ("A long tail is solved twice", "_anchors._LONG", np.inf, "flat quadratics"),
    ("No anchor point runs away", "_anchors._RUNAWAY", np.inf, "a network"),
    ("Bisection of a prediction", "_subproblems._BISECTIONS", 1, "a plateau"),
    ("More points in a corner", "_fill_curve._CORNER", 0, "an L"),
    ("No points in a flat tail", "_curve._LONG_TAIL", 2, "a flat tail"),
    ("No noisy tail", "_fill_curve._NOISY", 0, "a noisy tail"),
    ("A gap is tried from both ends", "_fill_curve._TRIES", 1, "tnk"),
    ("A better local front is followed", "_fill_curve.CurveFiller._breaks", _no_breaks, "swing-up"),
    ("Costly points are kept off their places", "_fill_curve._NEAR_IF_COSTLY", 0.1, "spikes"),
    ("Candidates beyond the edge", "_surface._BEYOND", 0, "DTLZ2"),
    ("Candidates between far points", "_surface._FAR", 0, "DTLZ7"),
    ("A vain reference point rules out its surroundings", "_surface._RULED_OUT", 0, "DTLZ7"),
    ("Known points are preferred", "_surface._KNOWN", 1, "DTLZ2"),
    ("Extreme points are kept", "_surface._EXTREME", 1, "antenna"),
    ("Costly points go where they lead", "_fill_surface._EVENNESS_IF_COSTLY", 1, "antenna"),
    ("A neighbour's curvature is trusted", "_warm_starts._NEAR", 0, "a ridge path"),
    ("An end lends no preconditioner", "_warm_starts._has_all_objectives", lambda _: True, "lamps"),
    ("Loose points are polished", "_fill_surface.SurfaceFiller._polish", _nothing, "DTLZ4"),
    ("Shorter solves that never converge", "_corrector._OVERTAKINGS", 10**9, "a network"),
    ("A lead within the tolerance is none", "_noise._VIOLATION", 0, "two equal ends"),
    ("A lead within round-off is none", "_dominance._CLEAR", 9, "DTLZ3"),
    ("Newton solves converge", "_cost.STEPS_TO_CONVERGE", 0, "spikes"),
    ("Loose points go on", "_tracing.Tracer._refine", _nothing, "a network"),
    ("A last search of the gaps", "_tracing._GAP_SEARCHES", 0, "DTLZ4"),
    ("Starts behind a ridge", "_global_search._SOLVES", 0, "ZDT4"),
    ("The evolutionary search", "_global_search.GlobalSearch._evolve", _nothing, "DTLZ1"),
    ("Solves from its other valleys", "_global_search._INDEPENDENT_SOLVES", 0, "DTLZ3"),
    ("A better point spreads", "_global_search.GlobalSearch._spread", _nothing, "DTLZ3"),
    (
        "A search for a feasible start",
        "_tracing.toward_feasible",
        lambda _, s, *__: s,
        "a feasible island",
    ),
    ("Crossover", "_evolution._CROSSED", 0, "Kursawe"),
    ("Differential evolution", "_evolution._STEPPED", 0.35, "DTLZ1"),
]


def _summary(fronts: list[lscg.Front], against: list[lscg.Front]) -> str:
    """The worst hypervolume, over that of the first front with the heuristic, and all work."""
    share = min(hypervolume_ratio(f.fun, [against[0].fun]) if len(f) else 0 for f in fronts)
    complete = sum(front.status == "complete" for front in fronts)
    jacobians, values = (sum(getattr(f, name) for f in fronts) for name in ("n_jac", "n_fun"))
    extent = (
        max(
            (np.ptp(f.fun, axis=0) / np.ptp(against[0].fun, axis=0)).max() for f in fronts if len(f)
        )
        if share
        else 0
    )
    return f"{share:.4f}, {extent:.3f}, {complete}, {jacobians}, {values}"


def compare(only: str = "") -> None:
    """Over two keys: hypervolume, widest range, complete fronts, Jacobians, values."""

    @functools.cache
    def arguments(name: str) -> dict[str, Any]:
        return PROBLEMS[name]()

    def trace(name: str) -> list[lscg.Front]:
        return [lscg.pareto_front(**arguments(name), key=key) for key in range(2)]

    header("heuristic", "problem", "with it", "without")
    usual = functools.cache(trace)
    for text, target, stand_in, name in SWITCHES:
        if only in target:
            with_it = usual(name)
            with mock.patch(f"lscg_jax.front.{target}", stand_in):
                without = trace(name)
            row(text, name, _summary(with_it, with_it), _summary(without, with_it))
