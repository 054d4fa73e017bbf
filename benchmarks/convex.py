"""Random linear, quadratic and cone programs, written with kinks, in any units, beside Clarabel.

Each family is one function of its data. So a family compiles once for each precision.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

import lscg_jax as lscg
from benchmarks.measure import header, row

N, TERMS, ROWS = 8, 12, 5
ACCURACY = {"float64": 1e-7, "float32": 1e-4}  # of the values' size, as the manual states


class Data(NamedTuple):
    """In its true units. The goal is c·z + ½‖Q·z‖² + weight·kinks(A·z − b), and the limits are
    sides of G·z, and a budget on kinks(B·z − d)."""

    c: Any
    q: Any
    a: Any
    b: Any
    g: Any
    limited: Any  # B and d
    units: Any  # x = units·z
    sizes: Any  # of the goal, and of each constraint


def _pairs(u: Any) -> Any:
    return jnp.linalg.norm(u.reshape(-1, 2), axis=1).sum()


KINKS: dict[str, Callable[[Array], Array]] = {
    "l1": lambda u: jnp.abs(u).sum(),
    "worst": lambda u: jnp.abs(u).max(),
    "hinge": lambda u: jnp.maximum(u, 0).sum(),
    "norms": _pairs,
}
FAMILIES = [("l1", "worst"), ("worst", "l1"), ("hinge", "norms"), ("norms", "hinge")]


def _goal(kind: str, x: Array, data: Data) -> Array:
    z = x / data.units
    smooth = data.c @ z + jnp.sum((data.q @ z) ** 2) / 2
    return data.sizes[0] * (smooth + KINKS[kind](data.a @ z - data.b))


def _limits(kind: str, x: Array, data: Data) -> Array:
    z = x / data.units
    return data.sizes[1:] * jnp.append(
        data.g @ z, KINKS[kind](data.limited[0] @ z - data.limited[1])
    )


_FUNCTIONS = {
    kind: (lambda x, data, k=kind: _goal(k, x, data), lambda x, data, k=kind: _limits(k, x, data))
    for kind in KINKS
}


def draw(seed: int, family: tuple[str, str]) -> tuple[Data, np.ndarray, np.ndarray, np.ndarray]:
    """The data, the sides, the box and the start, all but the first in true units."""
    rng = np.random.default_rng(seed)
    inside, spread = rng.normal(size=N), rng.choice([0, 1.5, 3])
    a, b = (rng.normal(size=(TERMS, N)) * (rng.random((TERMS, N)) < 0.7) for _ in range(2))
    offsets = rng.normal(size=(2, TERMS)) * rng.choice([0, 1, 1], (2, 1))
    q = rng.normal(size=(N, N)) * (np.arange(N)[:, None] < rng.choice([0, 0, 3, N]))
    g = rng.normal(size=(ROWS, N))
    if rng.random() < 0.3:
        g[1] = 2 * g[0]
    slack = rng.choice([0.3, 1, np.inf], (2, ROWS + 1))
    slack[:, :2] = np.where(rng.random(2) < 0.5, 0, slack[:, :2])
    slack[0, -1], slack[1, -1] = np.inf, rng.choice([0.1, 3, np.inf])
    values = np.append(g @ inside, _exactly(family[1], b @ inside - offsets[1]))
    box = inside + np.array([[-1], [1]]) * rng.choice([0.5, 3, 30], (2, N))
    units, sizes = 10 ** (spread * rng.normal(size=N)), 10 ** (spread * rng.normal(size=ROWS + 2))
    data = Data(rng.normal(size=N), q, a, offsets[0], g, (b, offsets[1]), units, sizes)
    start = rng.normal(size=N) * rng.choice([0, 1, 10])
    return data, values + np.array([[-1], [1]]) * slack, box, start


def _exactly(kind: str, u: np.ndarray) -> float:
    terms = {"hinge": np.maximum(u, 0), "norms": np.hypot(u[::2], u[1::2])}.get(kind, np.abs(u))
    return float(terms.max() if kind == "worst" else terms.sum())


def _epigraph(kind: str, a: np.ndarray, b: np.ndarray, t: np.ndarray) -> tuple[Any, Any, list[Any]]:
    """Rows, offsets and cones for offsets − rows·v ∈ cones. The rows of t pick its variables."""
    a = np.pad(a, ((0, 0), (0, t.shape[1] - N)))
    if kind == "norms":
        rows = np.stack([-t[: TERMS // 2], a[::2], a[1::2]], axis=1).reshape(-1, t.shape[1])
        offsets = np.stack([0 * b[::2], b[::2], b[1::2]], axis=1).ravel()
        return rows, offsets, [clarabel.SecondOrderConeT(3)] * (TERMS // 2)
    t, other = t[np.zeros(TERMS, int)] if kind == "worst" else t, 0 if kind == "hinge" else -1
    rows, offsets = np.vstack([a - t, other * a - t]), np.append(b, other * b)
    return rows, offsets, [clarabel.NonnegativeConeT(2 * TERMS)]


def least(family: tuple[str, str], data: Data, sides: np.ndarray, box: np.ndarray) -> float:
    """By Clarabel, in true units."""
    z, first, second = np.split(np.eye(N + 2 * TERMS), [N, N + TERMS])
    plain = np.vstack([data.g @ z, second.sum(axis=0), z])
    lower, upper = np.hstack([sides, box])
    rows, offsets = (
        np.vstack([plain, -plain, -first, -second]),
        np.r_[upper, -lower, [0] * 2 * TERMS],
    )
    finite = np.isfinite(offsets)
    parts = [
        (rows[finite], offsets[finite], [clarabel.NonnegativeConeT(int(finite.sum()))]),
        _epigraph(family[0], data.a, data.b, first),
        _epigraph(family[1], *data.limited, second),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    settings.tol_feas = 1e-10
    rows, offsets, cones = zip(*parts, strict=True)
    quadratic = sparse.csc_matrix(np.triu((data.q @ z).T @ data.q @ z))
    program = data.c @ z + first.sum(axis=0), sparse.csc_matrix(np.vstack(rows)), np.hstack(offsets)
    return clarabel.DefaultSolver(quadratic, *program, sum(cones, []), settings).solve().obj_val


class Outcome(NamedTuple):
    result: lscg.Result
    error: float  # of the value, as a share of its terms
    violation: float  # in true units


def solve(seed: int, family: tuple[str, str], dtype: str) -> Outcome:
    data, sides, box, start = draw(seed, family)
    with jax.enable_x64(dtype == "float64"):
        given = jax.tree.map(lambda part: np.asarray(part, dtype), data)
        limits = lscg.Constraint(_FUNCTIONS[family[1]][1], *(sides * data.sizes[1:]))
        options = {"args": (given,), "bounds": tuple(box * data.units), "constraints": limits}
        result = lscg.minimize(_FUNCTIONS[family[0]][0], start * data.units, **options)
    z = np.asarray(result.x, float) / data.units
    terms = data.c * z, [np.sum((data.q @ z) ** 2) / 2, _exactly(family[0], data.a @ z - data.b)]
    terms = np.concatenate(terms)
    values = np.append(data.g @ z, _exactly(family[1], data.limited[0] @ z - data.limited[1]))
    error = abs(terms.sum() - least(family, data, sides, box)) / max(np.abs(terms).sum(), 1)
    return Outcome(result, error, max(*values - sides[1], *sides[0] - values, 0))


def compare(seeds: range = range(250)) -> None:
    header("goal", "limit", "dtype", "statuses", "most error", "most violation", "median steps")
    for dtype in ACCURACY:
        for family in FAMILIES:
            found = [solve(seed, family, dtype) for seed in seeds]
            counts = Counter(lscg.Status(int(o.result.status)).name for o in found).most_common()
            worst = np.max([o[1:] for o in found if o.result.success], axis=0)
            steps = np.median([o.result.n_iter for o in found])
            row(*family, dtype, ", ".join(f"{n} {name}" for name, n in counts), *worst, steps)
