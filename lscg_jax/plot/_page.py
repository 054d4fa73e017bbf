"""A front as one interactive HTML file. `page.js` draws it."""

import base64
import json
import os
from importlib import resources
from typing import Any

import numpy as np

from lscg_jax._runtime.files import replacing
from lscg_jax.front import Front
from lscg_jax.front._front import columns_of
from lscg_jax.plot._points import are_accurate, as_front, log_threshold, marked

_MOST_NUMBERS = 30_000_000  # a browser cannot hold a text of many more


def html(
    points: Any, path: str | os.PathLike[str], *, title: str = "Pareto front", mark: Any = None
) -> None:
    """Write a page that works offline, and holds the points' values and variables.

    Hovering over a point shows its values, variables and rates. Brushing a range of an objective
    filters the other views and a table.

    Args:
        points: as for `front`, as is `mark`.
    """
    from plotly.offline import get_plotlyjs  # the figures work without it

    front = as_front(points)
    m = front.fun.shape[1]
    groups = {"Variables": columns_of(front.x, "x"), "Outputs": columns_of(front.aux, "aux")}
    numbers = len(front) * sum(map(len, groups.values()))
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"The page would hold {numbers:,} numbers; the limit is {_MOST_NUMBERS:,}. "
            "Give fewer points, as in `front[::10]`."
        )
    names = front.names or [f"f{k + 1}" for k in range(m)]
    data = {
        "title": title,
        "note": " ".join(
            filter(None, [front.status and f"Status: {front.status}.", front.message])
        ),
        "count": len(front),
        "objectives": _table([*zip(names, front.fun.T, strict=True)]),
        "maximize": [*map(bool, front.maximize)],
        "log": [front.spacing == "log" and log_threshold(column) == 0 for column in front.fun.T],
        "groups": [[name, _table(columns)] for name, columns in groups.items() if columns],
        "prices": _prices(front),
        "error": _encoded(front.error),
        "accurate": _encoded(are_accurate(front)),
        "marks": _encoded(marked(points, mark, m)),
    }
    # With no "<" in it, no name can end the script element.
    parts = json.dumps(data).replace("<", "\\u003c"), get_plotlyjs(), _read("page.js")
    scripts = '<script id="data" type="application/json">{}</script>' + 2 * "\n<script>{}</script>"
    with replacing(path) as partial:
        page = _read("page.html").replace("<!-- scripts -->", scripts.format(*parts))
        partial.write_text(page, encoding="utf-8")


def _prices(front: Front) -> dict[str, Any]:
    """The weights, and the multipliers of the constraints that are active at some point. The page
    divides them into rates, and one that is not unique is NaN."""
    names = [
        f"{f'constraint {name}' if isinstance(name, int) else name}{list(index) or ''}"
        for name, shape in front.constraint_names
        for index in np.ndindex(shape)
    ]
    m, prices = front.fun.shape[1], np.hstack([front.weights, front.multipliers])
    active = m + np.flatnonzero(front.multipliers[:, : len(names)].any(axis=0))
    prices = np.where(front.unique & are_accurate(front)[:, None], prices, np.nan)
    return _table([("" if k < m else names[k - m], prices[:, k]) for k in [*range(m), *active]])


def _table(columns: list[tuple[str, np.ndarray]]) -> dict[str, Any]:
    real = [(name, column) for name, column in columns if column.dtype.kind != "c"]
    return {"names": [name for name, _ in real], "numbers": _encoded([c for _, c in real])}


def _encoded(numbers: Any) -> str:
    return base64.b64encode(np.array(numbers, "<f8").tobytes()).decode()


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
