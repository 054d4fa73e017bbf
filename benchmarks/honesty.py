"""How often a success is false, by the judge of `benchmarks.judge`."""

import itertools
from collections import Counter

import jax
import numpy as np

import lscg_jax as lscg
from benchmarks import judge, stiff
from benchmarks.fits import CURVES, simulate
from benchmarks.measure import geometric_mean, header, row

DTYPES = (np.float64, np.float32)
SEEDS, FEW_SEEDS = 100, 20  # for the default method, since false successes are rare, and the others
STIFF_SEEDS = 8
SHARE = 7  # the other methods each take every so many problems, since compiling dominates


def compare() -> None:
    disguised()
    print()
    many_variables()


def many_variables() -> None:
    """The stiff problems, with the default method and with `lbfgs`."""
    header("stiff, method", "dtype", "runs", "converged", "false, with seeds", "the others")
    for method, dtype in itertools.product(("ls+", "lbfgs"), DTYPES):
        cases = itertools.product(stiff.KINDS, stiff.SIZES, range(STIFF_SEEDS))
        _report(method, dtype, {case: stiff.run(*case, dtype, method) for case in cases})


def _report(method: str, dtype: type, runs: dict[tuple[object, ...], judge.Run]) -> None:
    statuses = Counter(run.status.name for run in runs.values())
    converged = statuses.pop("CONVERGED", 0)
    others = ", ".join(f"{count} {name}" for name, count in statuses.most_common())
    false = ", ".join(" ".join(map(str, case)) for case, run in runs.items() if run.false)
    row(method, dtype.__name__, len(runs), converged, false or "none", others)


def disguised() -> None:
    """Table 1 up to n = 10 and the fits, in other units, origins and axes, with every method."""
    problems = [problem for problem in lscg.problems.TABLE1 if problem.n <= 10 and problem.m <= 20]
    cases = [(judge.table, problem) for problem in problems] + [
        (judge.fit, name) for name in CURVES
    ]
    header("method", "dtype", "runs", "converged", "false, with seeds", "the others")
    for (k, method), dtype in itertools.product(enumerate(lscg.methods.NAMES), DTYPES):
        runs = {}
        for solve, case in cases[k % SHARE :: SHARE] if k else cases:
            for seed in range(FEW_SEEDS if k else SEEDS):
                runs[getattr(case, "label", case), seed] = solve(case, seed, dtype, method)
            jax.clear_caches()
        _report(method, dtype, runs)


def raw_fits() -> None:
    """The fits as written. The best minimum is that which SciPy reaches from the true values."""
    header("dtype", "runs", "converged", "at the best minimum", "false", "Jacobians")
    for dtype in DTYPES:
        runs, best = [], 0
        for (name, curve), seed in itertools.product(CURVES.items(), range(SEEDS)):
            data, _ = simulate(curve, np.random.default_rng(seed))
            least = judge.least_sum(
                lambda z, curve=curve, data=data: curve.model(np, z, curve.t) - data,
                np.array(curve.truth, float),
            )
            runs.append(judge.fit(name, seed, dtype, disguised=False))
            best += bool(runs[-1].status == 0 and runs[-1].fun[0] <= 1.01 * least)
        converged, false = sum(run.status == 0 for run in runs), sum(run.false for run in runs)
        jacobians = geometric_mean([run.n_jac for run in runs])
        row(dtype.__name__, len(runs), converged, best, false, jacobians)
