"""`Front.best` beside SLSQP and Clarabel, and `rates` beside solving again."""

from functools import partial
from typing import Any

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import lscg_jax as lscg
from benchmarks import engineering
from benchmarks.measure import header, row, seconds


def by_slsqp(job: dict[str, Any], own: int, limits: np.ndarray, signs: np.ndarray, x: Any) -> float:
    """The least of one objective, with all times their signs, in the variables' logarithms."""
    rule = job.get("constraints")

    def rows(logs: Any) -> Any:
        values, rules = job["fun"](jnp.exp(logs))
        values, held = signs * jnp.stack([*values.values()]), np.isfinite(limits)
        room = [(limits[held] - values[held]) / np.abs(limits[held])]
        for name in rule.upper if rule else ():
            room.append(jnp.stack([rules[name] - rule.lower[name], rule.upper[name] - rules[name]]))
            room[-1] /= rule.upper[name]
        return jnp.concatenate([values[own : own + 1], *room])

    values, slopes = jax.jit(rows), jax.jit(jax.jacrev(rows))
    unit, box = abs(float(values(np.log(x))[0])), np.log(np.broadcast_arrays(*job["bounds"]))
    found = optimize.minimize(
        lambda v: float(values(v)[0]) / unit,
        np.log(x),
        jac=lambda v: np.array(slopes(v))[0] / unit,
        method="SLSQP",
        bounds=box.T,
        constraints={
            "type": "ineq",
            "fun": lambda v: values(v)[1:],
            "jac": lambda v: slopes(v)[1:],
        },
        options={"ftol": 1e-14, "maxiter": 200},
    )
    return found.fun * unit if values(found.x)[1:].min() > -1e-9 else np.inf


def by_clarabel(_: Any, own: int, limits: np.ndarray, *__: Any) -> float:
    """For `pension`, in the weights, the sizes of the trades, and the volatility."""
    root, returns, held, matrix, lower, upper = engineering.holdings()
    n, settings = len(held), clarabel.DefaultSettings()
    w, trades, risk = np.split(np.eye(2 * n + 1), [n, 2 * n])
    costs, limited = np.vstack([risk, -returns @ w, trades.sum(axis=0) / 2]), np.isfinite(limits)
    rows = [matrix @ w, -matrix[1:] @ w, w, -w, w - trades, -w - trades, costs[limited]]
    sides = np.r_[upper, -lower[1:], [0.05] * n, [0] * n, held, -held, limits[limited]]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(sides) - 1)]
    rows, settings.verbose = sparse.csc_array(np.vstack([*rows, -risk, -root @ w])), False
    given = costs[own], rows, np.pad(sides, (0, n + 1)), [*cones, clarabel.SecondOrderConeT(n + 1)]
    return (
        clarabel.DefaultSolver(sparse.csc_array((2 * n + 1,) * 2), *given, settings).solve().obj_val
    )


PEERS = {"exchanger": by_slsqp, "gantry": by_slsqp, "pension": by_clarabel}


def errors(name: str, front: lscg.Front, x64: bool, count: int = 10) -> tuple[list[float], ...]:
    """Relative errors and seconds, for limits somewhat above the values of a random row."""
    job, rng = getattr(engineering, name)(), np.random.default_rng(0)
    signs, names, found, times = np.diag(front.dual), front.names or (), [], []
    for k in range(count):
        own, point = k % len(names), rng.integers(len(front))
        limits = signs * front.fun[point] + rng.uniform(0, 0.2, len(names)) * np.ptp(front.fun, 0)
        limits[own] = np.inf
        worst = dict(zip(names, signs * limits, strict=True))
        with jax.enable_x64(x64):
            result, time = seconds(partial(front.best, names[own], worst=worst))
        # On the gantry SLSQP would take thousands of steps, so it also goes on from our answer.
        starts = np.array([front.x[point], result.x], float)[: 1 + (name == "gantry")]
        least = min(PEERS[name](job, own, limits, signs, start) for start in starts)
        error = abs(signs[own] * np.asarray(result.fun)[own] / least - 1)
        found.append(error if result.success else np.inf)
        times.append(time)
    return found, times


def rate_errors(front: lscg.Front) -> np.ndarray:
    """For each point, of the first objective's rate by the second, from central differences."""
    first, second, *_ = names = front.names or ()
    rates, step = front.rates(first)[second], 1e-5 * np.ptp(front[second])

    def best(k: int, change: float) -> float:
        worst = {name: front[name][k] + change * (name == second) for name in names[1:]}
        return float(front.best(first, worst=worst).fun[0])

    finite = np.flatnonzero(np.isfinite(rates))
    return np.abs([(best(k, step) - best(k, -step)) / (2 * step * rates[k]) - 1 for k in finite])


def compare() -> None:
    """Errors are the largest. Those of `best` are in float64 and in float32."""
    header("problem", "error", "first call s", "median s", "slowest s", "finite rates", "error")
    for name in PEERS:
        trace = partial(lscg.pareto_front, **getattr(engineering, name)(), n_points=25)
        double, (first, *times) = errors(name, front := trace(), True)
        with jax.enable_x64(False):
            narrow = trace()
        both = ", ".join(f"{max(e):.0e}" for e in (double, errors(name, narrow, False)[0]))
        rates = rate_errors(front)
        row(name, both, first, np.median(times), max(times), len(rates), rates.max(initial=0))
