"""What `pareto_front` returns."""

import dataclasses
import os
from typing import Any, ClassVar

import jax
import numpy as np

from lscg_jax import _rates
from lscg_jax.front import _file
from lscg_jax.front._arrays import take
from lscg_jax.front._best import Source, best
from lscg_jax.result import Result, Status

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
        multipliers, unique, constraint_names: as in `Result`.
        statuses: the `Status` in which each point's solve ended.
        accuracy: that which was asked for.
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
    multipliers: np.ndarray = None  # type: ignore[assignment]
    unique: np.ndarray = None  # type: ignore[assignment]
    constraint_names: _rates.ConstraintNames = ()
    statuses: np.ndarray = None  # type: ignore[assignment]
    accuracy: float = 1e-4
    _source: ClassVar[Source | None] = None  # an instance's own is neither a field nor stored

    def __post_init__(self) -> None:
        count, m = np.shape(self.fun)
        defaults = {
            "converged": np.ones(count, bool),
            "weights": np.full((count, m), np.nan),
            "violation": np.zeros(count),
            "error": np.full(count, np.nan),
            "multipliers": np.zeros((count, 0)),
            "maximize": (False,) * m,
            "message": _MESSAGES.get(self.status, ""),
            "dual": np.diag(np.where(self.maximize or np.zeros(m), -1.0, 1.0)),
        }
        for name, default in defaults.items():
            given = getattr(self, name)
            if given is None or (isinstance(given, str | tuple) and not given):
                object.__setattr__(self, name, default)
        if self.unique is None:
            unknown = np.zeros((count, m + self.multipliers.shape[1]), bool)
            object.__setattr__(self, "unique", unknown)
        if self.statuses is None:
            short = np.where(self.error <= self.accuracy, Status.WITHIN_ACCURACY, Status.MAX_ITER)
            statuses = np.where(self.converged, Status.CONVERGED, short).astype(np.int32)
            object.__setattr__(self, "statuses", statuses)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # an older pickle lacks the later fields

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, key: Any) -> Any:
        """A column of `to_dict` for a name, a `Result` for a row's index, and a `Front` for a mask,
        a slice or several indices."""
        if isinstance(key, str):
            if key in (self.names or ()):
                return self.fun[:, (self.names or ()).index(key)]
            if key not in (columns := self.to_dict(error=True)):
                raise KeyError(f"{key!r} is no column; the first are {list(columns)[:12]}.")
            return columns[key]
        rows = np.arange(len(self))[key]
        if rows.ndim > 1:
            raise IndexError(f"A front has one axis, but the index gives the shape {rows.shape}.")
        fields = take({name: getattr(self, name) for name in _file.ROWS}, rows)
        if rows.ndim:
            return with_source(dataclasses.replace(self, **fields), self._source)
        status, success, _ = map(fields.pop, ("statuses", "converged", "error"))
        labels = {name: getattr(self, name) for name in ("names", "maximize", "constraint_names")}
        unknown: Any = {"theta": self.fun.dtype.type(np.nan), "history": None}
        unknown |= dict.fromkeys(("n_iter", "n_fun", "n_jac", "n_subproblem"), np.int32(0))
        return Result(**fields, **labels, **unknown, success=success, status=status[...])

    def best(self, order: Any, *, worst: Any = None, slack: Any = None) -> Result:
        """The exact best point in one objective, or in several by priority, within limits.

        It is `minimize_in_order` on this front's own problem, from its nearest points. The front's
        own `worst` holds for the objectives that get none here. The first call compiles a solver,
        which serves all later ones.
        """
        return best(self._source, self, order, worst, slack)

    def rates(self, objective: str | int) -> dict[str | int, np.ndarray]:
        """`Result.rates` for each point."""
        return _rates.rates(self, objective, self.converged | (self.error <= self.accuracy))

    def __repr__(self) -> str:
        of = "" if self.names is None else f" for {', '.join(self.names)}"
        return (
            f"Front of {len(self)} points{of}, {self.status}. {self.message}\n"
            f"  {self.n_solves} solves, {self.n_fun} evaluations, {self.n_jac} Jacobians"
        )

    def to_dict(self, *, error: bool = False) -> dict[str, np.ndarray]:
        """Columns for a data frame: the objectives, the variables, `aux`, `error` if that is
        asked for, and `converged`.

        Objectives without names are f1, f2, …, and a vector of variables is x1, x2, …. The entries
        of a pytree are named by their paths, as in "layer.bias[0]". A name that is taken already
        gets an underscore.

        Example:
            >>> front = Front(np.eye(2), np.eye(2), "complete", 0, 0, 0, 0)
            >>> list(front.to_dict())
            ['f1', 'f2', 'x1', 'x2', 'converged']
        """
        names = self.names or [f"f{i + 1}" for i in range(self.fun.shape[1])]
        items = [*zip(names, self.fun.T, strict=True), *columns_of(self.x, "x")]
        items += columns_of(self.aux, "aux") + [("error", self.error)] * error
        columns: dict[str, np.ndarray] = {}
        for name, column in [*items, ("converged", self.converged)]:
            while name in columns:
                name += "_"
            columns[name] = column
        return columns

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front to an .npz file, without pickle."""
        _file.save(path, self.__getstate__())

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


def with_source(front: Front, source: Source | None) -> Front:
    if source is not None:
        object.__setattr__(front, "_source", source)
    return front


def columns_of(tree: Any, root: str) -> list[tuple[str, np.ndarray]]:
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
