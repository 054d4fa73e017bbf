"""Real fronts beside the sweeps that a user would otherwise write, with SciPy or with Adam."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import lscg_jax as lscg
from benchmarks import jobs
from benchmarks.measure import geometric_mean, header, row, seconds
from benchmarks.suites import hypervolume_ratio

POINTS = 100


def scipy_sweep(job: jobs.Job, method: str) -> tuple[np.ndarray, int]:
    """Weighted sums, each begun where the last one ended, and the gradients that they took.

    The sweep is given what a user would find by trial: the objectives' ranges, and the variables'
    units where there is a box. The count leaves out the two solves that give the ranges.
    """
    first = np.average(job.bounds, 0, [0.49, 0.51]) if job.starts is None else job.starts[0]
    units = np.ones(first.size) if job.bounds is None else np.ptp(job.bounds, axis=0)
    box = job.bounds and scipy.optimize.Bounds(*(job.bounds / units))
    values = jax.jit(lambda z: jnp.stack(job.fun((z * units).reshape(first.shape))))
    total = jax.jit(jax.value_and_grad(lambda z, weights: weights @ values(z)))

    def solve(z: np.ndarray, weights: np.ndarray, tol: float) -> Any:
        def both(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = total(z, weights)
            return float(value), np.array(gradient)

        options = {"maxiter": 2000}
        return scipy.optimize.minimize(
            both, z, (), method, True, bounds=box, tol=tol, options=options
        )

    z = first.ravel() / units
    ends = [solve(z, weights / np.abs(values(z)), 1e-14).x for weights in np.eye(2)]
    ranges = np.ptp([values(end) for end in ends], axis=0)
    z, found, gradients = ends[0], [], 0
    for share in np.linspace(0, 1, POINTS):
        result = solve(z, np.array([1 - share, share]) ** 2 / ranges, 1e-10)
        z, gradients = result.x, gradients + result.njev
        found.append(values(z))
    return np.array(found), gradients


def _exact_deblurring(fun: Any) -> np.ndarray:
    """Each weighted sum is diagonal in the Fourier basis."""
    blur, seen = jobs.blurred_image()
    edges = 4 * np.sin(np.pi * np.fft.fftfreq(64)) ** 2
    filters = [
        blur / (blur**2 + 1e-4 + weight * (edges[:, None] + edges))
        for weight in np.geomspace(1e-8, 1e5, POINTS)
    ]
    return np.array([fun(np.fft.ifft2(gains * np.fft.fft2(seen)).real) for gains in filters])


def real_jobs() -> None:
    """The reference is the better of SLSQP and L-BFGS-B, and the count that of the cheaper one
    among those within 0.5% of it. Deblurring has a closed form."""
    header(
        *("job", "dtype", "status", "hypervolume", "Jacobians", "SciPy's", "values"),
        *("warm s", "SciPy's s", "first call s"),
    )
    ratios = []
    for make in (*jobs.SMALL, jobs.deblurring):
        job, methods = make(), ("L-BFGS-B", "SLSQP") if make in jobs.SMALL else ("L-BFGS-B",)
        sweeps = [
            (*found, t) for found, t in (seconds(partial(scipy_sweep, job, m)) for m in methods)
        ]
        fronts = [sweep[0] for sweep in sweeps]
        if make is jobs.deblurring:
            fronts.append(_exact_deblurring(job.fun))
        good = [s for s in sweeps if min(hypervolume_ratio(s[0], [f]) for f in fronts) > 0.995]
        _, count, time = min(good or sweeps, key=lambda sweep: sweep[1])
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                job = make()
                trace = partial(lscg.pareto_front, job.fun, job.bounds, starts=job.starts)
                (_, first), (front, warm) = seconds(trace), seconds(trace)
            ratio = min(hypervolume_ratio(front.fun, [other]) for other in fronts)
            work = front.n_jac, count, front.n_fun, warm, time, first
            row(make.__name__, dtype, front.status, f"{ratio:.4f}", *work)
            if make in jobs.SMALL and dtype == "float64":
                ratios.append(front.n_jac / count)
    print(f"\nJacobians over SciPy's gradients, n ≤ 100, float64: {geometric_mean(ratios):.2f}.")


def network() -> None:
    """In float32. Adam gets two gradients for each of our Jacobians, spread over 20 weights."""
    with jax.enable_x64(False):
        job = jobs.two_tasks()
        front, time = seconds(partial(lscg.pareto_front, job.fun, starts=job.starts, n_points=20))
        steps = 2 * front.n_jac // 20
        optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

        @jax.jit
        def train(share: jax.Array) -> jax.Array:
            def loss(layers: Any) -> jax.Array:
                first, second = job.fun(layers)
                return share * first + 30 * (1 - share) * second

            def step(_: Any, carry: Any) -> Any:
                updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
                return optax.apply_updates(carry[0], updates), state

            layers = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), job.starts)
            return jnp.stack(
                job.fun(jax.lax.fori_loop(0, steps, step, (layers, optimizer.init(layers)))[0])
            )

        adam, their_time = seconds(lambda: np.array([*map(train, np.linspace(0.02, 0.98, 20))]))
    header("points", "status", "Jacobians", "hypervolume over Adam's", "s", "Adam's s")
    ratio = hypervolume_ratio(front.fun, [adam])
    row(len(front), front.status, front.n_jac, ratio, time, their_time)
