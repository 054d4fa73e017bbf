"""What `pareto_front` returns."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._problem.outputs import checked_maximize, maximized
from lscg_jax._runtime.xla import is_tracer
from lscg_jax.front import _file
from lscg_jax.front._arrays import as_in_numpy, filled
from lscg_jax.front._scale import Scale
from lscg_jax.result import Result

_BULGE = 1e-6  # normalized. A straight front has as much by round-off
_MESSAGES = {
    "complete": "The front is covered, and further starts found nothing better.",
    "budget": "The budget ran out, so the front may be uneven or only local. Raise `max_solves`.",
    "no_solution": "No solve converged. Raise `max_iter`, or call `minimize` to see why.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Mutually nondominated points, as NumPy arrays, in order of the first objective.

    Attributes:
        x: the variables, with a leading axis of at most `n_points`.
        fun: their values, a row for each.
        status: "complete", "partial", "budget" or "no_solution". `message` says more.
        n_solves, n_iter, n_fun, n_jac: the work that this call spent.
        converged: which points are confirmed to be Pareto critical.
        error: for each point, an estimate of how far it lies behind its local front, as a share of
            the front's ranges; NaN if that is unknown.
        attempt: with "no_solution", the `Result` of the solve that came closest.
        weights: for each point, as in `Result`.
        aux: the auxiliary output at each point, with `has_aux=True`.
        violation: by how much each point misses its constraints, which is by round-off at most.
        names: of the objectives, if `fun` returns a dict.
        maximize: a flag for each objective.
    """

    __module__ = "lscg_jax.front"  # the name that pickles hold

    x: Any
    fun: np.ndarray
    status: str
    n_solves: int
    n_iter: int
    n_fun: int
    n_jac: int
    converged: np.ndarray = None  # type: ignore[assignment]
    weights: np.ndarray = None  # type: ignore[assignment]
    aux: Any = None
    violation: np.ndarray = None  # type: ignore[assignment]
    names: tuple[str, ...] | None = None
    maximize: tuple[bool, ...] = ()
    message: str = ""
    spacing: str = "linear"
    dual: np.ndarray = None  # type: ignore[assignment]
    """Rows that order the values: lower is better in each entry of `fun @ dual.T`."""
    error: np.ndarray = None  # type: ignore[assignment]
    attempt: Result | None = None

    def __post_init__(self) -> None:
        count, m = np.shape(self.fun)
        defaults = {
            "converged": np.ones(count, bool),
            "weights": np.full((count, m), np.nan),
            "violation": np.zeros(count),
            "error": np.full(count, np.nan),
            "maximize": (False,) * m,
            "message": _MESSAGES.get(self.status, ""),
            "dual": np.diag(np.where(self.maximize or np.zeros(m), -1.0, 1.0)),
        }
        for name, default in defaults.items():
            given = getattr(self, name)
            if given is None or (isinstance(given, str | tuple) and not given):
                object.__setattr__(self, name, default)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # an older pickle lacks the later fields

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        of = "" if self.names is None else f" for {', '.join(self.names)}"
        return (
            f"Front of {len(self)} points{of}, {self.status}. {self.message}\n"
            f"  {self.n_solves} solves, {self.n_fun} evaluations, {self.n_jac} Jacobians"
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns for a data frame: the objectives, the variables, `aux`, and `converged`.

        Objectives without names are f1, f2, …, and a vector of variables is x1, x2, …. The entries
        of a pytree are named by their paths, as in "layer.bias[0]". A name that is taken already
        gets an underscore.

        Example:
            >>> front = Front(np.eye(2), np.eye(2), "complete", 0, 0, 0, 0)
            >>> list(front.to_dict())
            ['f1', 'f2', 'x1', 'x2', 'converged']
        """
        names = self.names or [f"f{i + 1}" for i in range(self.fun.shape[1])]
        items = [*zip(names, self.fun.T, strict=True), *_columns(self.x, "x")]
        columns: dict[str, np.ndarray] = {}
        for name, column in [*items, *_columns(self.aux, "aux"), ("converged", self.converged)]:
            while name in columns:
                name += "_"
            columns[name] = column
        return columns

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front to an .npz file, without pickle."""
        _file.save(
            path, {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: Any = None) -> "Front":
        """Read what `save` wrote.

        Dicts, lists and tuples come back as they were. Any other container, such as a model, comes
        back as a dict of its parts, unless `like` is such a container, with the same names.
        """
        fields = _file.load(path)
        if like is not None:
            fields["x"] = _file.shaped_like(fields["x"], like, "like")
        return cls(**fields)


def _columns(tree: Any, root: str) -> list[tuple[str, np.ndarray]]:
    columns = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"{root}.{name}" if path else root
        for index in np.ndindex(leaf.shape[1:]):
            entry = (
                f"{index[0] + 1}" if not path and leaf.ndim == 2 else str(list(index or "") or "")
            )
            columns.append((name + entry, leaf[(slice(None), *index)]))
    return columns


def knee(front: Any, *, maximize: Any = None) -> Any:
    """The index of the knee: the point that bulges most toward the ideal, with each objective
    scaled to its range. A front without a bulge gives its most balanced point. Failed rows
    are ignored. On traced values the index is traced, and is zero if there is no point.

    Args:
        front: a `Front`, whose order and spacing are used, the `Result` of a batch, or rows of
            nondominated values.
        maximize: for rows of values, True or a flag for each objective.

    Example:
        >>> knee([[0, 100], [1, 10], [5, 5], [10, 0]])
        1
    """
    values, solved = getattr(front, "fun", front), getattr(front, "success", True)
    xp: Any = jnp if any(map(is_tracer, jax.tree.leaves((values, solved)))) else np
    values = np.asarray(values, float) if xp is np else jnp.asarray(values) * 1.0
    valid = xp.asarray(solved) & xp.isfinite(values).all(axis=-1)
    if values.ndim != 2 or not (xp is jnp or valid.any()):
        raise ValueError(f"`front` has shape {values.shape}; give at least one finite row.")
    with as_in_numpy():
        values = filled(values, valid)
        if isinstance(front, Front) and maximize is None:
            values = values @ front.dual.T
        else:
            given = getattr(front, "maximize", None) or False if maximize is None else maximize
            names = getattr(front, "names", None)
            flags = np.array(maximized(checked_maximize(given), names, values.shape[1]))
            values = xp.where(flags, -values, values)
        log = getattr(front, "spacing", None) == "log"
        scaled = Scale.around(values, 0 * values, log, xp.ones_like(values[0]))(values)
        sums = scaled.sum(axis=1)
        bulges = sums.min() < sums[scaled.argmax(axis=0)].min() - _BULGE
        index = xp.where(valid, xp.where(bulges, sums, scaled.max(axis=1)), np.inf).argmin()
    return int(index) if xp is np else index
