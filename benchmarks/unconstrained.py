"""CUTEst's unconstrained problems of many variables, as sif2jax has them, beside SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lscg_jax as lscg
from benchmarks.measure import geometric_mean, header, row

_VARIABLES, _MAX_ITER = range(129, 10_001), 5000
_REACHED = 1e-6  # of the best value, or of one
_OPTIONS = {"L-BFGS-B": {"ftol": 0, "gtol": 1e-10, "maxfun": 10**6}, "CG": {"gtol": 1e-10}}
_METHODS = ("lbfgs", "ls+")


class Run(NamedTuple):
    x: np.ndarray
    value: float
    gradients: int
    status: str = ""


def objective(problem: Any) -> Callable[[Any], Any]:
    return lambda x: jnp.asarray(problem.objective(x, problem.args), float).reshape(())


def by_scipy(both: Callable[..., Any], start: np.ndarray, method: str) -> Run:
    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return float(value), np.asarray(gradient)

    options = {"maxiter": _MAX_ITER, **_OPTIONS[method]}
    found = scipy.optimize.minimize(fun, start, jac=True, method=method, options=options)
    return Run(found.x, found.fun, found.njev)


def ours(fun: Callable[[Any], Any], start: np.ndarray, method: str) -> Run:
    result = lscg.minimize(fun, start, method, max_iter=_MAX_ITER)
    status = lscg.Status(int(result.status)).name
    return Run(np.asarray(result.x), float(result.fun[0]), int(result.n_jac), status)


def reaches(value: float, best: float, share: float = _REACHED) -> bool:
    return value <= best + share * max(abs(best), 1)


def compare() -> None:
    """A success is false if L-BFGS-B goes on from it to a lower value. A failure is needless if
    the value is within rounding of the best, and it is not for want of iterations."""
    import sif2jax

    names = [*_OPTIONS, *_METHODS]
    header("problem", "n", "best", *(f"{name}: above it, gradients" for name in names))
    listed = {p.name: p for p in sif2jax.unconstrained_minimisation_problems}
    reached, gradients, false, needless = [], [], [], []
    for problem in (p for p in listed.values() if p.y0.size in _VARIABLES):
        fun, start = objective(problem), np.asarray(problem.y0, float)
        both = jax.jit(jax.value_and_grad(fun))
        runs = [by_scipy(both, start, name) for name in _OPTIONS]
        runs += [ours(fun, start, name) for name in _METHODS]
        best = np.nanmin([run.value for run in runs])
        reached.append([reaches(run.value, best) for run in runs])
        gradients.append([run.gradients for run in runs])
        for name, run in zip(names, runs, strict=True):
            if run.status == "CONVERGED":
                lower = by_scipy(both, run.x, "L-BFGS-B").value
                false += [f"{problem.name} ({name})"] * (not reaches(run.value, lower))
            elif run.status not in ("", "MAX_ITER") and reaches(run.value, best, 1e-15):
                needless.append(f"{problem.name} ({name})")
        cells = (f"{run.value - best:.1e}, {run.gradients} {run.status}" for run in runs)
        row(problem.name, len(start), best, *cells)
        jax.clear_caches()

    hits, counts = np.array(reached), np.array(gradients)
    print(f"\nOf {len(hits)} problems:\n")
    header("method", "reaches the best value", "gradients over L-BFGS-B's, where both do")
    for k, name in enumerate(names):
        ratios = (counts[:, k] / counts[:, 0])[hits[:, k] & hits[:, 0]]
        row(name, int(hits[:, k].sum()), geometric_mean(ratios))
    print(f"\nFalse successes: {false or 'none'}. Needless failures: {needless or 'none'}.")
