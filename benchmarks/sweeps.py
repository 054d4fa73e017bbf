"""What a user would write in place of `pareto_front`. Each gives points, and its gradients."""

import itertools
from typing import Any

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

POINTS = 25
Swept = tuple[list[np.ndarray], int]


class _Sums:
    """L-BFGS-B on weighted sums, with the variables in units of their box."""

    def __init__(self, job: Any) -> None:
        box, self.gradients = job.arguments.get("bounds"), 0
        self.unit = 1.0 if box is None else box[1] - box[0]
        self.box = box and optimize.Bounds(*np.divide(box, self.unit))
        self.values = jax.jit(lambda x: jnp.stack(job.fun(x)))
        self.total = jax.jit(jax.value_and_grad(lambda z, w: w @ self.values(z * self.unit)))

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        def both(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.total(z, weights)
            return float(value), np.asarray(gradient)

        options = {"maxiter": 1000, "ftol": 1e-9, "gtol": 0}
        found = optimize.minimize(
            both, x / self.unit, (), "L-BFGS-B", True, bounds=self.box, options=options
        )
        self.gradients += found.njev
        return found.x * self.unit

    def ends(self, x: np.ndarray) -> list[np.ndarray]:
        sizes = np.abs(self.values(x))
        return [self(x, (weights + 1e-6) / sizes) for weights in np.eye(len(sizes))]


def weighted_sums(job: Any) -> Swept:
    """The widest stretch gets the weights that are normal to it, from its middle."""
    solve = _Sums(job)
    points = solve.ends(job.arguments["x0"])
    while len(points) < POINTS:
        values = np.array([solve.values(x) for x in points])
        ranges, across = np.ptp(values, axis=0), np.abs(np.diff(values, axis=0))
        k = np.linalg.norm(across / ranges, axis=1).argmax()
        weights = across[k, ::-1] / (across[k, ::-1] @ ranges)
        points.insert(k + 1, solve((points[k] + points[k + 1]) / 2, weights))
    return points, solve.gradients


def grid_of_weights(job: Any) -> Swept:
    """For three objectives: the ends, and a logarithmic grid, each point from the last."""
    solve, grid = _Sums(job), np.geomspace(0.05, 20, 5)
    points = solve.ends(job.arguments["x0"])
    ranges = np.ptp([solve.values(x) for x in points], axis=0)
    for pair in [*itertools.product(grid, grid)][: POINTS - 3]:
        points.append(solve(points[-1], np.array([1, *pair]) / ranges))
    return points, solve.gradients


def limited(job: Any) -> Swept:
    """Ipopt with exact derivatives: the ends, and then the second objective under limits on the
    first, which crowd toward its best. The job's constraints are equalities."""
    from benchmarks import ipopt

    x, equalities = np.append(job.arguments["x0"], 0), job.arguments["constraints"].g
    box = np.array([np.broadcast_to(side, len(x) - 1) for side in job.arguments["bounds"]])
    solver = ipopt.solver(  # the last variable is fixed, and weighs the objectives
        lambda x: jnp.stack(job.fun(x[:-1])) @ jnp.stack([x[-1], 1 - x[-1]]),
        lambda x: jnp.append(equalities(x[:-1]), job.fun(x[:-1])[0]),
        x,
        np.c_[box, [0, 1]],
    )
    zeros, found = np.zeros(jax.eval_shape(equalities, x[:-1]).size), []

    def solve(x: np.ndarray, share: float, limit: float = np.inf) -> float:
        sides = np.c_[[zeros, zeros], [-np.inf, limit]]
        found.append(solver(x, np.c_[box, [share, share]], sides))
        return float(job.fun(found[-1].x[:-1])[0])

    low, high = solve(x, 1), solve(x, 0)
    for share in np.linspace(1, 0, POINTS)[1:-1]:
        solve(found[-1].x, 0, low + share**2 * (high - low))
    return [run.x[:-1] for run in found if run.success], sum(run.n_iter for run in found)


def by_clarabel(seen: np.ndarray, differences: Any, _: Any) -> Swept:
    """‖x − seen‖² + λ‖differences @ x‖₁, on a logarithmic grid of λ."""
    (k, n), settings = differences.shape, clarabel.DefaultSettings()
    settings.verbose, less = False, -sparse.eye_array(k)
    rows = sparse.block_array([[differences, less], [-differences, less]]).tocsc()
    squares = sparse.diags_array(np.r_[np.full(n, 2.0), np.zeros(k)]).tocsc()
    limits, points = (rows, np.zeros(2 * k), [clarabel.NonnegativeConeT(2 * k)]), [seen]
    for weight in np.geomspace(0.05, 300, POINTS - 1):
        linear = np.r_[-2 * seen, np.full(k, weight)]
        points.append(
            np.array(clarabel.DefaultSolver(squares, linear, *limits, settings).solve().x[:n])
        )
    return points, 0
