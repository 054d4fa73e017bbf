"""The tidy table of a study, and its CSV form."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lscg_jax import metrics
from lscg_jax.study import _csv
from lscg_jax.study._csv import COLUMNS

COUNTS = ("n_iter", "n_fun", "n_jac", "n_subproblem")


class Table(Mapping[str, np.ndarray]):
    """A row for each run, as a mapping from column names to arrays.

    `pandas.DataFrame(dict(table))` makes it a data frame. The columns are `problem`, `n`, `m`,
    `method`, `start` (its index), `status`, `success`, `n_iter`, `n_fun`, `n_jac`, `n_subproblem`,
    `theta` and `fun` (a vector of m values in each row).
    """

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self._columns = {name: np.asarray(columns[name], kind) for name, kind in COLUMNS.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"Table of {len(self['start'])} runs of {', '.join(self.methods)}"

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(self["method"].tolist()))

    @classmethod
    def join(cls, tables: Sequence["Table"]) -> "Table":
        return cls({name: np.concatenate([table[name] for table in tables]) for name in COLUMNS})

    def where(self, **values: Any) -> "Table":
        """The rows with these values, as in `table.where(method="ls+", problem="FDS", n=50)`."""
        keep = np.ones(len(self["start"]), bool)
        for name, value in values.items():
            keep &= self[name] == value
        return Table({name: column[keep] for name, column in self.items()})

    def instances(self) -> list["Table"]:
        """The rows of each problem instance apart."""
        keys = dict.fromkeys(
            zip(*(self[name].tolist() for name in ("problem", "n", "m")), strict=True)
        )
        return [self.where(problem=problem, n=n, m=m) for problem, n, m in keys]

    def costs(self, count: str) -> np.ndarray:
        """A column such as "n_iter", as runs × methods costs for a profile. A failure costs inf."""
        if count not in COUNTS:
            raise ValueError(f"`count` got {count!r}; give one of {list(COUNTS)}.")
        costs = np.where(self["success"], self[count], np.inf)
        order = np.lexsort([self[name] for name in ("start", "m", "n", "problem")])
        return np.stack([costs[order][self["method"][order] == name] for name in self.methods], 1)

    def front_costs(self, metric: str, methods: Sequence[str]) -> np.ndarray:
        """Instances × methods costs by "purity" (its inverse), "gamma" or "delta".

        The reference front of an instance is that of these methods' converged runs together.
        """
        measures = {"purity": _inverse_purity, "gamma": metrics.gamma, "delta": metrics.delta}
        if metric not in measures:
            raise ValueError(f"`metric` got {metric!r}; give one of {list(measures)}.")
        rows = []
        for runs in self.instances():
            found = (runs["fun"][(runs["method"] == name) & runs["success"]] for name in methods)
            fronts = [np.array([*values]).reshape(-1, runs["m"][0]) for values in found]
            best = metrics.reference_front(fronts)
            rows.append(
                [measures[metric](front, best) if len(best) else np.inf for front in fronts]
            )
        return np.array(rows)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table. The values in `fun` are separated by spaces, and read back exactly."""
        _csv.write(self, path)

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], encoding: str | None = None) -> "Table":
        """Read what `to_csv` wrote, also after a spreadsheet has saved it in its own way.

        Without an `encoding`, the file must be in UTF-8, UTF-16 or Windows-1252.
        """
        return cls(_csv.read(path, encoding))


def vectors(rows: Any) -> np.ndarray:
    """A column that holds a vector in each row."""
    return np.fromiter(rows, object, len(rows))


def _inverse_purity(front: np.ndarray, reference: np.ndarray) -> float:
    purity = metrics.purity(front, reference)
    return 1 / purity if purity else np.inf
