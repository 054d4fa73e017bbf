"""A study's summary, and the paper's figures."""

import itertools
import re
from typing import Any

import numpy as np

from lscg_jax.metrics import performance_profile
from lscg_jax.study.table import COUNTS, Table

_TITLES = ("iterations", "function evaluations", "Jacobian evaluations", "steepest directions")


def summary(table: Table) -> str:
    """Markdown: each method's successes and work, the front metrics, and every failure."""
    methods, instances = table.methods, table.instances()
    wins = [performance_profile(table.costs(count), 1).shares[0] for count in COUNTS]
    lines = [
        f"{len(table['start'])} runs on {len(instances)} instances. Work is the geometric mean, "
        "over the instances, of the mean for a start. In brackets is the share of runs on which "
        "the method is the cheapest, ties included.",
        "",
        *_header("method", "converged", *_TITLES),
    ]
    for k, method in enumerate(methods):
        runs = [instance.where(method=method) for instance in instances]
        means = np.array([[run[count].mean() for count in COUNTS] for run in runs])
        work = np.prod(means ** (1 / len(means)), axis=0)
        success = table.where(method=method)["success"]
        cells = (f"{mean:.1f} ({won[k]:.0%})" for mean, won in zip(work, wins, strict=True))
        lines.append(_row(method, f"{success.sum()} of {len(success)}", *cells))

    if _pairs(table):
        lines += ["", "Instances on which each of a pair has the higher Purity.", ""]
        lines += _header("pair", "first", "second", "tie")
    for pair in _pairs(table):
        first, second = table.front_costs("purity", pair).T
        counts = (np.sum(first < second), np.sum(first > second), np.sum(first == second))
        lines.append(_row(", ".join(pair), *counts))

    failures = table.where(success=False)
    if len(failures["start"]):
        lines += ["", "Runs that did not converge.", "", *_header("instance", "method", "runs")]
    for instance in failures.instances():
        label = f"{instance['problem'][0]}(n={instance['n'][0]}, m={instance['m'][0]})"
        for method in instance.methods:
            found = np.unique(instance.where(method=method)["status"], return_counts=True)
            cell = ", ".join(f"{count} {status}" for status, count in zip(*found, strict=True))
            lines.append(_row(label, method, cell))
    return "\n".join(lines) + "\n"


def figures(table: Table) -> dict[str, Any]:
    """The paper's figures for these runs, as matplotlib figures by name.

    "figure1" has the profiles (a) to (d) of the four counts, with each run as a problem.
    "figure2" has the Purity profiles, in pairs, and "figure3" those of Γ and Δ.
    """
    from lscg_jax import plot

    made = {}
    made["figure1"], axes = _grid(4, columns=2)
    for letter, count, title, ax in zip("abcd", COUNTS, _TITLES, axes, strict=True):
        plot.profile(table.costs(count), table.methods, ax).set_title(f"({letter}) {title}")

    pairs = _pairs(table)
    if pairs:
        made["figure2"], axes = _grid(len(pairs), columns=min(len(pairs), 4))
        for pair, ax in zip(pairs, axes, strict=True):
            plot.profile(table.front_costs("purity", pair), pair, ax).set_title("Purity")

    made["figure3"], axes = _grid(2, columns=2)
    methods = _front_methods(table)
    for metric, title, ax in zip(("gamma", "delta"), ("Spread Γ", "Spread Δ"), axes, strict=True):
        plot.profile(table.front_costs(metric, methods), methods, ax).set_title(title)
    return made


def _front_methods(table: Table) -> list[str]:
    """As in the paper, `armijo-ls+` stands for both Armijo methods."""
    methods = table.methods
    return [name for name in methods if name != "armijo-ls" or "armijo-ls+" not in methods]


def _pairs(table: Table) -> list[tuple[str, str]]:
    """All pairs of a few methods. Of many, the first against each other one."""
    methods = _front_methods(table)
    return list(itertools.combinations(methods, 2))[
        : None if len(methods) <= 5 else len(methods) - 1
    ]


def _grid(count: int, columns: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    rows, width = -(-count // columns), 5 if columns < 3 else 3.2
    figure = Figure(figsize=(width * columns, 0.75 * width * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _header(*cells: str) -> list[str]:
    return [_row(*cells), "|" + "---|" * len(cells)]


def _row(*cells: Any) -> str:
    return "| " + " | ".join(_as_text(str(cell)) for cell in cells) + " |"


def _as_text(cell: str) -> str:
    """With a backslash before what Markdown would read as markup, and on one line."""
    cell = re.sub(r"[\\|$*`<\[~&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", cell)
    return "<br>".join(cell.splitlines())
