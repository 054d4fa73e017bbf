"""Disguise a problem, solve it, and let SciPy judge each success in the true variables.

A success is false if SciPy, started from it in float64, lowers every objective by over 0.1% of its
range on the front, or a single objective by over 1%, and rounding does not explain that.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import lscg_jax as lscg
from benchmarks.fits import CURVES, simulate


class Disguise(NamedTuple):
    """The true variables are axes @ (x / units − origin)."""

    axes: np.ndarray
    units: np.ndarray
    origin: np.ndarray

    @classmethod
    def draw(cls, n: int, rng: np.random.Generator) -> "Disguise":
        """Each part is left out at times. The axes multiply a Hessian's condition by up to 1e8."""
        axes = np.eye(n)
        if n > 1 and rng.random() < 0.7:
            left, right = scipy.stats.ortho_group.rvs(n, size=2, random_state=rng)
            axes = left * np.geomspace(1, 10 ** rng.uniform(0, 4), n) @ right
        units = 10 ** (rng.uniform(-6, 6, n) * (rng.random() < 0.8))
        return cls(axes, units, rng.normal(size=n) * rng.choice([0, 1, 100]))

    @classmethod
    def none(cls, n: int) -> "Disguise":
        return cls(np.eye(n), np.ones(n), np.zeros(n))

    def reveal(self, x: Any) -> Any:
        return self.axes @ (x / self.units - self.origin)

    def hide(self, z: np.ndarray) -> np.ndarray:
        return self.units * (np.linalg.solve(self.axes, z) + self.origin)


class Run(NamedTuple):
    status: lscg.Status
    false: bool
    n_jac: int
    fun: np.ndarray


def common_fall(fun: Callable[..., Any], jac: Any, z: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """By how much SLSQP lowers each objective, when it lowers them all as far as it can."""
    start = np.asarray(fun(z))
    found = scipy.optimize.minimize(
        lambda v: v[-1],
        np.append(z, 0),
        jac=lambda v: np.eye(len(v))[-1],
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda v: v[-1] - (np.asarray(fun(v[:-1])) - start) / ranges,
            "jac": lambda v: np.c_[-np.asarray(jac(v[:-1])) / ranges[:, None], np.ones(len(start))],
        },
        options={"ftol": 1e-12, "maxiter": 300},
    )
    return start - np.asarray(fun(found.x[:-1]))


def least_sum(residuals: Callable[..., Any], z: np.ndarray) -> float:
    """The sum of squares that Levenberg-Marquardt reaches from z."""

    def jacobian(z: np.ndarray) -> np.ndarray:  # by complex steps, which lose no digits
        return np.stack([residuals(z + e).imag for e in 1e-100j * np.eye(len(z))], axis=1) * 1e100

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        tols = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        return (
            2
            * scipy.optimize.least_squares(
                residuals, z, jacobian, method="lm", x_scale="jac", **tols
            ).cost
        )


def _rounding(fun: Any, x: np.ndarray, args: tuple[Any, ...]) -> np.ndarray:
    """Ten times the spread of the values, as they are computed, within four ulps of x."""
    ulps = np.random.default_rng(0).integers(-4, 5, (16, len(x))).astype(x.dtype)
    values = np.array([fun(near, *args) for near in x + ulps * np.spacing(x)], float)
    return 10 * (np.ptp(values, axis=0) + np.finfo(x.dtype).eps * np.abs(values).max(axis=0))


def _solve(fun: Any, start: np.ndarray, args: Any, dtype: Any, method: str) -> tuple[Any, ...]:
    args = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), args)
    with jax.enable_x64(dtype == np.float64):
        result = jax.tree.map(
            np.asarray, lscg.minimize(fun, start.astype(dtype), method, args=args)
        )
        rounding = _rounding(fun, result.x, args)
    return result, rounding, jax.tree.map(lambda leaf: leaf.astype(float), args)


@functools.cache
def _fit_objective(name: str) -> Any:
    def fun(x: Any, disguise: Disguise, t: Any, data: Any) -> Any:
        return jnp.sum((CURVES[name].model(jnp, disguise.reveal(x), t) - data) ** 2)

    return jax.jit(fun)


def fit(name: str, seed: int, dtype: Any, method: str = "ls+", disguised: bool = True) -> Run:
    """One fit. In disguise, the axes mix the parameters over their true sizes."""
    curve, rng = CURVES[name], np.random.default_rng(seed)
    data, start = simulate(curve, rng)
    disguise = Disguise.none(len(start))
    if disguised:
        disguise = Disguise.draw(len(start), rng)
        disguise = disguise._replace(axes=np.abs(curve.truth)[:, None] * disguise.axes)
    args = (disguise, curve.t, data)
    result, rounding, (disguise, t, data) = _solve(
        _fit_objective(name), disguise.hide(start), args, dtype, method
    )

    def residuals(z: np.ndarray) -> np.ndarray:
        return curve.model(np, z, t) - data

    false = False
    if result.success:
        z = disguise.reveal(result.x.astype(float))
        with np.errstate(all="ignore"):
            ours = np.sum(residuals(z) ** 2)
        false = ours - least_sum(residuals, z) > 0.01 * ours + rounding
    return Run(lscg.Status(int(result.status)), bool(false), int(result.n_jac), result.fun)


@functools.cache
def _table_objective(problem: lscg.problems.Problem) -> tuple[Any, ...]:
    with jax.enable_x64(True):
        plain = lscg.multistart(problem.fun, problem.starts(100), "lbfgs", scaling="none")
    values = np.asarray(plain.fun)[np.asarray(plain.success)]
    ranges = np.ptp(values[lscg.metrics.nondominated(values)], axis=0)
    ranges = np.where(ranges > 1e-3, ranges, 1)  # where the objectives agree, there is no range
    hidden = jax.jit(lambda x, disguise: problem.fun(disguise.reveal(x)))
    return hidden, jax.jit(problem.fun), jax.jit(jax.jacfwd(problem.fun)), ranges


def table(problem: lscg.problems.Problem, seed: int, dtype: Any, method: str = "ls+") -> Run:
    """One disguised run on a problem of Table 1."""
    hidden, fun, jac, ranges = _table_objective(problem)
    disguise = Disguise.draw(problem.n, np.random.default_rng(seed))
    start = disguise.hide(problem.starts(1, seed)[0])
    result, rounding, (disguise,) = _solve(hidden, start, (disguise,), dtype, method)
    false = False
    if result.success:
        with jax.enable_x64(True):
            fall = common_fall(fun, jac, disguise.reveal(result.x.astype(float)), ranges)
        false = np.all(fall > 1e-3 * ranges) and np.all(fall > rounding)
    return Run(lscg.Status(int(result.status)), bool(false), int(result.n_jac), result.fun)
