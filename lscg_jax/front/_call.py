"""`pareto_front` and what it returns."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from lscg_jax._descent.options import Options
from lscg_jax._problem.arguments import split_arguments
from lscg_jax._problem.cone import Cone
from lscg_jax._problem.objective import Jac
from lscg_jax._runtime.xla import inside_trace
from lscg_jax.front._solves import Solves
from lscg_jax.front._spacing import pick_evenly
from lscg_jax.front._starts import starts_and_units
from lscg_jax.front._tracing import Tracer
from lscg_jax.methods._factories import TOWARD

_MESSAGES = {
    "complete": "The front is covered, and further starts found nothing better.",
    "budget": "The budget ran out, so the front may be uneven or only local. Raise `max_solves`.",
    "no_solution": "No solve converged. Raise `max_iter`, or call `minimize` to see why.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Converged, mutually nondominated points, as NumPy arrays, in order of the first objective.

    Attributes:
        x: the variables, with a leading axis of at most `n_points`.
        fun: their values, a row for each.
        status: why the tracing stopped: "complete", "budget" or "no_solution".
        n_solves, n_iter, n_fun, n_jac: the work spent, over all solves.
    """

    __module__ = "lscg_jax.front"  # the name that pickles hold

    x: Any
    fun: np.ndarray
    status: str
    n_solves: int
    n_iter: int
    n_fun: int
    n_jac: int

    @property
    def message(self) -> str:
        return _MESSAGES[self.status]

    def __repr__(self) -> str:
        return (
            f"Front of {len(self.fun)} points. {self.message}\n"
            f"  {self.n_solves} solves, {self.n_fun} evaluations, {self.n_jac} Jacobians"
        )


def pareto_front(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    starts: Any = None,
    n_points: int = 100,
    key: Any = None,
    args: tuple[Any, ...] = (),
    cone: Cone | None = None,
    max_solves: int | None = None,
    tol: float | None = None,
    max_iter: int = 500,
    jac: Jac = "auto",
    has_aux: bool = False,
    progress: bool = False,
) -> Front:
    """Up to `n_points` Pareto points, spread evenly from end to end of the front.

    Spacing is measured with each objective scaled to its range on the front. This runs on the
    host, as the work depends on the data: it cannot be called under `jit` or `vmap`.

    Args:
        bounds: `(lower, upper)`. Without `starts` they must be finite, and they give x its shape.
        starts: points to begin from, with a leading axis. By default they are drawn from the box.
        key: a JAX random key or an integer. The same key gives the same front.
        max_solves: the budget of local solves; by default 50 for each point, and at least 3000.
        max_iter: the most iterations of one solve.
        progress: show a progress bar.

    The other arguments are those of `minimize`.

    Example:
        >>> front = pareto_front(lambda x: (x**2, (x - 1) ** 2), (-5.0, 5.0), n_points=3)
        >>> (abs(front.x).round(1) * 10).tolist()
        [0.0, 5.0, 10.0]
    """
    if inside_trace():
        raise TypeError(
            "`pareto_front` cannot run under jit, vmap or grad, as its size depends on the data. "
            "Call it outside, or vmap `minimize_toward` over references."
        )
    _check_count("n_points", n_points)
    budget = max(50 * n_points, 3000) if max_solves is None else max_solves
    _check_count("max_solves", budget)
    options = Options(TOWARD, "auto", max_iter, jac, has_aux)
    call, data = split_arguments(fun, args, bounds, cone, tol)
    rng = _generator(key)
    layout, flat_starts, units = starts_and_units(data.bounds, starts, rng)
    solves = Solves(call, options, layout, data, units)

    tracer = Tracer(solves, flat_starts, n_points, rng)
    with tqdm(unit="solve", disable=not progress) as bar:
        tracer.begin(budget)
        while not tracer.done and tracer.n_solves < budget:
            tracer.refine(budget)
            bar.set_postfix(points=len(tracer.x), refresh=False)
            bar.update(tracer.n_solves - bar.n)

    status = "complete" if tracer.done else "budget"
    if len(tracer.x):
        picked = pick_evenly(tracer.normalized(), n_points)
        picked = picked[np.argsort(tracer.fun[picked, 0], kind="stable")]
    else:
        status, picked = "no_solution", np.empty(0, int)
    x, values = layout.unflatten(tracer.x[picked]), tracer.fun[picked].astype(layout.dtype)
    return Front(x, values, status, tracer.n_solves, solves.n_iter, solves.n_fun, solves.n_jac)


def knee(front: Any) -> int:
    """The index of the knee: the point that bulges most toward the ideal, with each objective
    scaled to its range. A front without a bulge gives its most balanced point.

    Args:
        front: a `Front`, or rows of nondominated values.

    Example:
        >>> knee([[0, 100], [1, 10], [5, 5], [10, 0]])
        1
    """
    values = np.asarray(getattr(front, "fun", front), float)
    if values.ndim != 2 or not np.isfinite(values).all(axis=1).any():
        raise ValueError(f"`front` has shape {values.shape}; give at least one finite row.")
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    spans = np.ptp(values[rows], axis=0)
    scaled = (values[rows] - values[rows].min(axis=0)) / np.where(spans > 0, spans, 1)
    sums = scaled.sum(axis=1)
    bulges = sums.min() < sums[scaled.argmax(axis=0)].min() - 1e-6
    return int(rows[np.argmin(sums if bulges else scaled.max(axis=1))])


def _check_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` got {value!r}; give a positive integer.")


def _generator(key: Any) -> np.random.Generator:
    if key is None or isinstance(key, numbers.Integral):
        return np.random.default_rng([0, int(key or 0)])  # the words of jax.random.key(key)
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
