"""Fronts with constraints and kinks, beside NSGA-II, SLSQP and scikit-learn's lasso path.

The six designs follow pymoo's statements of them, which name their sources.
"""

from collections import Counter
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from pymoo.problems import get_problem
from sklearn import datasets, linear_model

import lscg_jax as lscg
from benchmarks.measure import header, row, seconds
from benchmarks.suites import KEYS, evolve, hypervolume_ratio

Design = tuple[Any, Any]  # the objectives, and what must be at most zero


def _bnh(x: Array) -> Design:
    near, far = x - np.array([5, 0]), x - np.array([8, -3])
    return (4 * x @ x, (x - 5) @ (x - 5)), (near @ near - 25, 7.7 - far @ far)


def _osy(x: Array) -> Design:
    a, b, c, d, e, f = x
    first = -np.array([25, 1, 1, 1, 1]) @ (x[:5] - np.array([2, 2, 1, 4, 1])) ** 2
    linear = 2 - a - b, a + b - 6, b - a - 2, a - 3 * b - 2
    return (first, x @ x), (*linear, (c - 3) ** 2 + d - 4, 4 - (e - 3) ** 2 - f)


def _tnk(x: Array) -> Design:
    ripple = 0.1 * jnp.cos(16 * jnp.arctan(x[0] / x[1]))
    return x, (1 + ripple - x @ x, (x - 0.5) @ (x - 0.5) - 0.5)


def _truss2d(x: Array) -> Design:
    lengths = jnp.sqrt(np.array([16, 1]) + x[2] ** 2)
    stress = jnp.max(np.array([20, 80]) * lengths / (x[2] * x[:2]))
    return (x[:2] @ lengths, stress), stress - 1e5


def _welded_beam(x: Array) -> Design:
    weld, length, height, width = x
    radius = jnp.sqrt(length**2 + (weld + height) ** 2) / 2
    moment = 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * radius / moment
    shear = jnp.sqrt(direct**2 + twist**2 + direct * twist * length / radius)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    limits = shear - 13600, 504000 / (width * height**2) - 30000, weld - width, 6000 - buckling
    return (cost, 2.1952 / (width * height**3)), limits


def _c2dtlz2(x: Array) -> Design:
    values = lscg.problems.get("DTLZ2", n=len(x)).fun(x)
    centres = np.vstack([np.eye(3), np.full(3, 3**-0.5)])
    return values, jnp.min(jnp.sum((values[None] - centres) ** 2, axis=1)) - 0.4**2


DESIGNS = {f.__name__[1:]: f for f in (_bnh, _osy, _tnk, _truss2d, _welded_beam, _c2dtlz2)}
AT_MOST_ZERO = lscg.Constraint(lambda limits: limits, upper=0, on_aux=True)


def design_front(name: str, key: int = 0) -> lscg.Front:
    problem, given = get_problem(name), {"has_aux": True, "constraints": AT_MOST_ZERO}
    return lscg.pareto_front(DESIGNS[name], (problem.xl, problem.xu), key=key, **given)


def designs() -> None:
    """Our worst of five keys, over the median of three seeds. pymoo measures the violation."""
    header("problem", "hypervolume", "violation", "statuses", "warm s", "first call s", "their s")
    for name in DESIGNS:
        problem = get_problem(name)
        theirs, times = zip(*(seconds(partial(evolve, problem, k)) for k in range(3)), strict=True)
        runs = [seconds(partial(design_front, name, key)) for key in range(KEYS)]
        judged = [problem.evaluate(front.x) for front, _ in runs]
        ratio = min(hypervolume_ratio(values, [*theirs]) for values, _ in judged)
        violation = max(max(limits.max(), 0.0) for _, limits in judged)
        statuses = Counter(front.status for front, _ in runs).most_common()
        told = ", ".join(f"{count} {status}" for status, count in statuses)
        warm = np.median([time for _, time in runs[1:]])
        row(name, f"{ratio:.4f}", violation, told, warm, runs[0][1], np.median(times))


def market(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and the mean of returns, from a model with five factors."""
    rng = np.random.default_rng(n)
    loadings, own = rng.normal(0.04, 0.06, (n, 5)), rng.uniform(0.1, 0.4, n)
    return loadings @ loadings.T + np.diag(own**2), 0.25 * own + rng.normal(0, 0.03, n)


def _risk_and_return(w: Array, covariance: Array, returns: Array) -> dict[str, Array]:
    return {"variance": w @ covariance @ w, "return": returns @ w}


_INVESTED = lscg.Constraint(lambda w, *_: w.sum(), 1, 1)


def portfolio_front(n: int, n_points: int = 50) -> lscg.Front:
    given = {"args": market(n), "constraints": _INVESTED, "maximize": "return"}
    return lscg.pareto_front(_risk_and_return, (np.zeros(n), 1), n_points=n_points, **given)


def least_variances(n: int, targets: Any) -> np.ndarray:
    """An SLSQP sweep for long positions with at least these returns, each begun at the last."""
    (covariance, returns), w, found = market(n), np.full(n, 1 / n), []
    for target in targets:
        limits = [scipy.optimize.LinearConstraint(np.ones(n), 1, 1)]
        limits.append(scipy.optimize.LinearConstraint(returns, target))
        w = scipy.optimize.minimize(
            lambda w: (w @ covariance @ w, 2 * covariance @ w),
            *(w, (), "SLSQP", True),
            bounds=scipy.optimize.Bounds(0, 1),
            constraints=limits,
            tol=1e-13,
            options={"maxiter": 1000},
        ).x
        found.append(w @ covariance @ w)
    return np.array(found)


def portfolios() -> None:
    """SLSQP solves for the return of every point, or of every fifth one with 500 assets."""
    header("assets", "status", "most excess", "warm s", "first call s", "SLSQP's s a point")
    for n, stride in ((50, 1), (500, 5)):
        (_, first), (front, warm) = (seconds(partial(portfolio_front, n)) for _ in range(2))
        variances, returns = front.fun[::stride].T
        least, time = seconds(partial(least_variances, n, returns))
        row(n, front.status, np.max(variances / least - 1), warm, first, time / len(least))


def lasso(scaled: bool) -> tuple[lscg.Front, np.ndarray, float]:
    """The front, each point's excess error over that of the exact path, and its share of that
    path's length."""
    features, target = datasets.load_diabetes(return_X_y=True, scaled=scaled)
    features, target = features - features.mean(axis=0), target - target.mean()
    front = lscg.pareto_front(
        lambda w: (jnp.mean((features @ w - target) ** 2), jnp.abs(w).sum()),
        starts=np.random.default_rng(0).normal(size=(8, 10)),
        n_points=50,
    )
    path = linear_model.lars_path(features, target, method="lasso")[2]
    norms = np.abs(path).sum(axis=0)
    exact = np.array([np.interp(front.fun[:, 1], norms, entry) for entry in path])
    errors = np.mean((features @ exact - target[:, None]) ** 2, axis=0)
    return front, front.fun[:, 0] / errors - 1, float(np.ptp(front.fun[:, 1]) / norms[-1])


def lasso_paths() -> None:
    header("features", "dtype", "converged, of 50", "most excess", "length", "Jacobians", "s")
    for scaled in (True, False):
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                (front, excess, length), time = seconds(partial(lasso, scaled))
            found = front.converged.sum(), float(excess.max()), length, front.n_jac, time
            row("scaled" if scaled else "raw", dtype, *found)
