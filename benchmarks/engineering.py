"""Design problems in raw units, as the arguments of `pareto_front`. All data are synthetic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal

import lscg_jax as lscg


def exchanger() -> dict[str, Any]:
    """An oil cooler by Kern's method (Process Heat Transfer, 1950), under six design rules."""

    def fun(x: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        outer, length, shell, baffles, water, pitch = x
        inner, tubes = 0.8 * outer, 0.249 * (1.25 * shell / (outer * pitch)) ** 2.207
        gap = 1.1 * outer * (pitch**2 - 0.917)
        inside = 8 * water / (995 * np.pi * inner**2 * tubes)
        outside = 20 * pitch / (850 * shell * baffles * (pitch - 1))
        reynolds = 995 / 8e-4 * inside * inner, 850 / 2.4e-3 * outside * gap
        films = 0.02775 * reynolds[0] ** 0.8 / inner, 0.1587 * reynolds[1] ** 0.55 / gap
        area, resistance = np.pi * outer * length * tubes, 1.25 / films[0] + 1 / films[1] + 5.5e-4
        oil, coolant = 1 / 42_000, 1 / (4180 * water)
        both = jnp.sqrt(oil**2 + coolant**2)
        watts = 190 / (oil + coolant + both / jnp.tanh(area * both / (2 * resistance)))
        in_tubes = 995 * inside**2 * (2.5 + 0.316 * length / inner / reynolds[0] ** 0.25)
        in_shell = 612 * outside**2 * length * shell / (baffles * gap * reynolds[1] ** 0.15)
        power = (water * in_tubes / 995 + in_shell / 42.5) / 700
        rules = inside, outside, in_shell, length / shell, baffles / shell, 25 + watts * coolant
        values = {"capital": 8000 + 259 * area**0.91, "pumping": power, "duty": watts / 1e3}
        return values, dict(zip(sides, rules, strict=True))

    sides = {"tube speed": (1, 2.5), "shell speed": (0.3, 1.2), "shell drop": (0, 7e4)}
    sides |= {"slenderness": (3, 12), "spacing": (0.2, 1), "outlet": (0, 45)}
    lower, upper = ({name: pair[k] for name, pair in sides.items()} for k in (0, 1))
    return {
        "fun": fun,
        "bounds": tuple(
            np.array([[0.016, 1.5, 0.25, 0.08, 10, 1.25], [0.038, 7.3, 1.3, 1, 80, 1.5]])
        ),
        "constraints": lscg.Constraint(lambda rules: rules, lower, upper, on_aux=True),
        "has_aux": True,
        "maximize": ["duty"],
    }


def gantry(bays: int = 20, stress_limit: float | None = None) -> dict[str, Any]:
    """A cantilever of 13 bars for each bay, under three loads: its mass against its mean sag."""
    nodes = np.array([(i, j) for i in range(bays + 1) for j in range(4)], float)
    offsets = nodes[:, None] - nodes
    joined = np.triu(np.abs(offsets).max(axis=2) == 1) & (nodes[:, 0] > 0)
    first, second = np.nonzero(joined)
    lengths = np.linalg.norm(offsets[first, second], axis=1)
    ends = np.eye(len(nodes))[first] - np.eye(len(nodes))[second]
    strains = ends[:, 4:, None] * (offsets[first, second] / lengths[:, None] ** 2)[:, None]
    strains, loads = strains.reshape(len(lengths), -1), np.zeros((bays, 4, 2, 3))
    loads[-1, 0, 1, 0], loads[bays // 2 - 1, 0, 1, 1] = -5e4, -1e5
    loads[3 * bays // 4 - 1, 3, :, 2] = 8e4, -3e4
    loads = loads.reshape(-1, 3)

    def fun(areas: Array) -> tuple[dict[str, Array], Array]:
        stiffness = strains.T * (2.1e11 * areas * lengths) @ strains
        moves = jax.scipy.linalg.solve(stiffness, loads, assume_a="pos")
        sag = jnp.mean(jnp.sum(loads * moves, axis=0) / np.linalg.norm(loads, axis=0))
        return {"sag": 1e3 * sag, "mass": 7850 * lengths @ areas}, 2.1e11 * strains @ moves

    given = {"fun": fun, "bounds": (np.full(len(lengths), 1e-4), 1e-2), "has_aux": True}
    if stress_limit is not None:
        sides = -stress_limit, stress_limit
        given["constraints"] = lscg.Constraint(lambda stresses: stresses, *sides, on_aux=True)
    return given


def holdings(n: int = 120) -> tuple[np.ndarray, ...]:
    """A root of the covariance, mean returns, present weights, and a matrix with its two sides."""
    rng = np.random.default_rng(11)
    sectors = np.eye(8)[rng.integers(8, size=n)].T
    factors = np.vstack([rng.normal(0.15, 0.04, n), 0.08 * sectors, rng.normal(0, 0.04, (3, n))])
    root = np.linalg.cholesky(factors.T @ factors + np.diag(rng.uniform(0.1, 0.3, n) ** 2)).T
    returns, held = 0.01 + 0.35 * factors[0] + rng.normal(0, 0.015, n), rng.dirichlet([8] * n)
    rows = np.vstack([np.ones(n), sectors, rng.lognormal(4.5, 0.9, n)])
    now, room = rows @ held, np.r_[0, [0.03] * 8, 0]
    return (
        root,
        returns,
        held,
        rows,
        np.r_[(now - room)[:-1], 0],
        (now + room) * np.r_[[1] * 9, 0.8],
    )


def pension() -> dict[str, Any]:
    """Volatility, return and turnover of 120 holdings, with limits on sectors and on carbon."""
    root, returns, held, rows, lower, upper = holdings()

    def fun(w: Array) -> dict[str, Array]:
        risk, traded = jnp.sqrt(w @ (root.T @ root) @ w), jnp.abs(w - held).sum() / 2
        return {"volatility": risk, "return": returns @ w, "turnover": traded}

    limits = lscg.Constraint(lambda w: rows @ w, lower, upper)
    return {"fun": fun, "bounds": (0 * held, 0.05), "constraints": limits, "maximize": ["return"]}


def _smoothed(x: Array) -> Array:
    """A density filter over each cell's eight neighbours."""
    kernel = np.outer([1.0, 2, 1], [1.0, 2, 1]).astype(x.dtype)
    total = jax.scipy.signal.convolve2d(x, kernel, "same")
    return total / signal.convolve2d(np.ones(x.shape), kernel, "same")


def _by_rows(diagonals: Array, couplings: Array, loads: Array) -> Array:
    """Solve a symmetric system of tridiagonal blocks, by elimination from row to row."""

    def forward(last: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
        (inverse, solved), (diagonal, coupling, load) = last, row
        inverse = jnp.linalg.inv(diagonal - coupling @ inverse @ coupling.T)
        return [(inverse, inverse @ (load - coupling @ solved))] * 2

    def backward(pull: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, solved, coupling = row
        solved = solved - inverse @ pull
        return coupling.T @ solved, solved

    def times(u: Array) -> Array:
        below = jnp.einsum("rij,rj->ri", couplings, jnp.roll(u, 1, 0))
        above = jnp.roll(jnp.einsum("rji,rj->ri", couplings, u), -1, 0)
        return jnp.einsum("rij,rj->ri", diagonals, u) + below + above

    def solve(_: Any, loads: Array) -> Array:
        blank = 0 * diagonals[0], 0 * loads[0]
        parts = jax.lax.scan(lambda *a: tuple(forward(*a)), blank, (diagonals, couplings, loads))[1]
        return jax.lax.scan(backward, blank[1], (*parts, couplings), reverse=True)[1]

    return jax.lax.custom_linear_solve(times, loads, solve, symmetric=True)


def heat(n: int = 24) -> dict[str, Any]:
    """Metal on a heated plate of n × n cells with one sink, by SIMP: mean temperature against the
    share of metal, which is at least a quarter."""
    sink = np.outer(np.arange(n) == 0, np.abs(np.arange(n) - (n - 1) / 2) < n / 12)

    def fun(x: Array) -> dict[str, Array]:
        resistance = 1 / (1e-3 + (density := _smoothed(x)) ** 3)
        down = jnp.pad(2 / (resistance[1:] + resistance[:-1]), ((1, 0), (0, 0)))
        across = 2 / (resistance[:, 1:] + resistance[:, :-1])
        differences = np.diff(np.eye(n), axis=0)
        own = down + jnp.roll(down, -1, 0) + 2 * sink / resistance
        diagonals = (differences.T * across[:, None]) @ differences + own[:, None] * np.eye(n)
        kelvin = _by_rows(diagonals, -down[:, None] * np.eye(n), jnp.full((n, n), 1 / n**2))
        return {"temperature": kelvin.mean(), "metal": density.mean()}

    enough = lscg.Constraint(lambda x: _smoothed(x).mean(), lower=0.25)
    return {"fun": fun, "bounds": (np.zeros((n, n)), 1.0), "constraints": enough}


def beam(columns: int = 48, rows: int = 16) -> dict[str, Any]:
    """Half a simply supported beam in plane stress, by SIMP: compliance against the share of
    material, which lies between 20% and 70%."""
    corners, law = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]), np.diag([0.7, 0.7, 0.35])
    law[:2, :2] += 0.3
    cell = np.zeros((8, 8))
    for point in corners / 3**0.5:  # Gauss's rule for a bilinear square
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 2).T
        strain = np.array([[dx, 0 * dx], [0 * dy, dy], [dy, dx]]).transpose(0, 2, 1).reshape(3, 8)
        cell += strain.T @ law @ strain / (4 * 0.91)
    size = 2 * rows + 2  # the displacements of one column of nodes
    places = np.eye(size)[2 * np.arange(rows)[:, None] + np.arange(4)]
    parts = np.einsum("rai,pasb,rbj->psrij", places, cell.reshape(2, 4, 2, 4), places)
    free, loads = np.ones((columns + 1, size)), np.zeros((columns + 1, size))
    free[0, ::2], free[-1, 1], loads[0, -1] = 0, 0, -1

    def fun(x: Array) -> dict[str, Array]:
        stiffness = 1e-3 + (density := _smoothed(x)) ** 3
        left, right = jnp.pad(stiffness, ((1, 0), (0, 0))), jnp.pad(stiffness, ((0, 1), (0, 0)))
        diagonals = jnp.tensordot(left, parts[1, 1], 1) + jnp.tensordot(right, parts[0, 0], 1)
        diagonals = free[:, None] * diagonals * free[..., None] + (1 - free[:, None]) * np.eye(size)
        couplings = (
            jnp.tensordot(left, parts[1, 0], 1) * free[..., None] * np.roll(free, 1, 0)[:, None]
        )
        moves = _by_rows(diagonals, couplings, jnp.asarray(loads))
        return {"compliance": jnp.sum(loads * moves), "material": density.mean()}

    share = lscg.Constraint(lambda x: _smoothed(x).mean(), 0.2, 0.7)
    return {"fun": fun, "bounds": (np.zeros((columns, rows)), 1.0), "constraints": share}
