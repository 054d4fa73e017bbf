"""Running a study, and keeping what is finished."""

import collections
import concurrent.futures
import hashlib
import json
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from lscg_jax._calls.multistart import compiled_multistart, multistart
from lscg_jax._calls.options import Options
from lscg_jax._runtime.threads import cores
from lscg_jax.methods import NAMES, Method
from lscg_jax.methods._factories import resolve
from lscg_jax.problems import TABLE1, Problem, get
from lscg_jax.result import Status
from lscg_jax.study.table import COUNTS, Table, vectors

PAPER_METHODS = ("ls+", "mls", "armijo-ls", "armijo-ls+", "prp+", "sd")
"""The methods that the paper compares."""
_SHARED = 3  # instances of one size, from which an engine costs less than a compiled loop each
_FORMAT = 1  # of the files in `keep`


def run(
    methods: Sequence[str | Method] | Mapping[str, str | Method] = PAPER_METHODS,
    problems: Sequence[str | Problem] = TABLE1,
    *,
    n_starts: int = 300,
    seed: int = 0,
    scaling: str = "paper",
    max_iter: int = 50_000,
    kinks: bool = True,
    keep: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Table:
    """Run every method on every problem, from the same starts, in float64.

    Args:
        methods: names, or results of the factories in `methods`. A mapping gives them new names.
        problems: `Problem`s, or names. A name of Table 1 stands for all its instances there.
        n_starts, seed: the starts are `problem.starts(n_starts, seed)`.
        scaling, max_iter, kinks: as in `minimize`.
        keep: a folder for the finished runs, which a later call with the same settings reuses.
            Only named methods on named problems are reused, as other code may have changed.
        progress: show a progress bar.

    Example:
        >>> run(["ls+", "sd"], ["AP2"], n_starts=5).costs("n_iter").shape
        (5, 2)
    """
    named, instances = _named_methods(methods), _instances(problems)
    if not isinstance(n_starts, numbers.Integral) or int(n_starts) < 1:
        raise ValueError(f"`n_starts` got {n_starts!r}; give a positive integer.")
    n_starts, seed = int(n_starts), int(seed)
    options = {"scaling": scaling, "max_iter": np.asarray(max_iter).item()}
    options |= {} if kinks else {"kinks": False}  # the names of finished files depend on this
    sizes = collections.Counter(map(_size, instances))

    def block(problem: Problem, name: str) -> Table:
        method, path = named[name], None
        if keep is not None and _is_built_in(problem, method):
            settings = [_FORMAT, problem.label, name, method.name, n_starts, seed, options]
            digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:12]
            path = Path(keep, f"{problem.name}-{problem.n}-{problem.m}-{method.name}-{digest}.csv")
            if path.exists():
                return Table.from_csv(path)
        shared = sizes[_size(problem)] >= _SHARED
        table = _solve(problem, name, method, problem.starts(n_starts, seed), options, shared)
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            table.to_csv(path)
        return table

    # Compiling takes most of the time, and one program compiles on one core.
    pool = concurrent.futures.ThreadPoolExecutor(min(cores(), 8))
    try:
        jobs = [pool.submit(block, problem, name) for problem in instances for name in named]
        return Table.join([job.result() for job in tqdm(jobs, unit="batch", disable=not progress)])
    finally:
        pool.shutdown(cancel_futures=True)


def _size(problem: Problem) -> tuple[int, int, bool]:
    return problem.n, problem.m, problem.bounded


def _solve(
    problem: Problem, name: str, method: Method, starts: np.ndarray, options: Any, shared: bool
) -> Table:
    bounds = (problem.lower, problem.upper) if problem.bounded else None
    with jax.enable_x64(True):
        if shared:
            result = multistart(problem.fun, starts, method, bounds=bounds, **options)
        else:
            result = compiled_multistart(problem.fun, starts, Options(method, **options), bounds)
        result = jax.tree.map(np.asarray, result)
    constants = {"problem": problem.name, "n": problem.n, "m": result.fun.shape[1], "method": name}
    return Table(
        {key: np.full(len(starts), value) for key, value in constants.items()}
        | {key: getattr(result, key) for key in ("success", "theta", *COUNTS)}
        | {
            "start": np.arange(len(starts)),
            "status": np.array([Status(code).name for code in result.status]),
            "fun": vectors(result.fun),
        }
    )


def _named_methods(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = [(str(name), resolve(method)) for name, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        pairs = [(method.name, method) for method in map(resolve, listed)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"`methods` has the names {[name for name, _ in pairs]}; give at least one method, "
            "and tell namesakes apart with a mapping such as {'mls t=2': modified_ls(t=2)}."
        )
    return dict(pairs)


def _instances(problems: Any) -> list[Problem]:
    instances: list[Problem] = []
    for problem in [problems] if isinstance(problems, str | Problem) else problems:
        if isinstance(problem, Problem):
            instances.append(problem)
        else:
            default = get(problem)
            instances += [listed for listed in TABLE1 if listed.name == default.name] or [default]
    labels = [problem.label for problem in instances]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"`problems` has {labels}; give at least one, each with its own `name`.")
    return instances


def _is_built_in(problem: Problem, method: Method) -> bool:
    try:
        standard = get(problem.name, problem.n, problem.m) is problem
    except ValueError:
        return False
    return standard and method.name in NAMES and resolve(method.name) == method
