"""Large constrained and kinked problems for one preference, beside Ipopt and Clarabel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

import lscg_jax as lscg
from benchmarks.measure import header, in_fresh_process, peak_gib, row, seconds

_GOAL = np.array([1.0, np.pi, 0, 0])


def _cart_pole(z: Any, force: Any, xp: Any) -> list[Any]:
    """As in Kelly, SIAM Rev. 59(4), 2017: a cart of 1 kg, with 0.3 kg on a pole of 0.5 m."""
    sine, cosine, spin = xp.sin(z[1]), xp.cos(z[1]), z[3]
    mass, swing = 1 + 0.3 * sine**2, 0.15 * sine * spin**2 + force
    cart = (swing + 0.3 * 9.81 * cosine * sine) / mass
    return [z[2], spin, cart, -(swing * cosine + 1.3 * 9.81 * sine) / (0.5 * mass)]


def swing_up(intervals: int) -> dict[str, Any]:
    """The time and the energy of a swing-up, by trapezoidal collocation."""

    def fun(p: Any) -> dict[str, Array]:
        return {"time": p["T"], "energy": jnp.trapezoid(p["u"] ** 2, dx=p["T"] / intervals)}

    def defects(p: Any) -> Any:
        z, rates = p["z"], jnp.stack(_cart_pole(p["z"].T, p["u"], jnp), axis=1)
        means = (rates[1:] + rates[:-1]) / 2
        return z[1:] - z[:-1] - p["T"] / intervals * means, z[0], z[-1] - _GOAL

    most = np.tile([2.0, np.inf, np.inf, np.inf], (intervals + 1, 1))
    return {
        "fun": fun,
        "x0": {"T": 2.0, "u": np.zeros(intervals + 1), "z": np.linspace(0, _GOAL, intervals + 1)},
        "bounds": ({"T": 0.5, "u": -20.0, "z": -most}, {"T": 2.5, "u": 20.0, "z": most}),
        "constraints": lscg.Constraint(defects, 0, 0),
    }


def collocation(intervals: int = 500) -> tuple[Callable[[], Any], Callable[[], float]]:
    """Ours and Ipopt's solve of 50·time + energy. Ipopt gets CasADi's own sparse derivatives."""
    import casadi

    job = swing_up(intervals)
    both = job.pop("fun")

    def fun(p: Any) -> Array:
        return 50 * both(p)["time"] + both(p)["energy"]

    def theirs() -> float:
        time, u, z = (
            casadi.SX.sym("x", n, k) for n, k in ((1, 1), (1, intervals + 1), (4, intervals + 1))
        )
        rates = casadi.vertcat(*_cart_pole(casadi.vertsplit(z), u, casadi))
        defects = z[:, 1:] - z[:, :-1] - time / intervals * (rates[:, 1:] + rates[:, :-1]) / 2
        energy = time / intervals * (casadi.sumsqr(u) - (u[0] ** 2 + u[-1] ** 2) / 2)
        program = {"x": casadi.vertcat(time, u.T, casadi.vec(z)), "f": 50 * time + energy}
        program["g"] = casadi.vertcat(casadi.vec(defects), z[:, 0], z[:, -1] - casadi.DM(_GOAL))
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        start, lower, upper = (
            np.r_[p["T"], np.broadcast_to(p["u"], intervals + 1), p["z"].ravel()]
            for p in (job["x0"], *job["bounds"])
        )
        solver = casadi.nlpsol("ipopt", "ipopt", program, quiet)
        return float(solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)["f"])

    return lambda: lscg.minimize(fun, **job), theirs


def total_variation(side: int = 64) -> tuple[Callable[[], Any], Callable[[], float]]:
    """Ours and Clarabel's denoising of a disc and a bar, by isotropic total variation."""
    import clarabel

    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    clean = 1.0 * (np.hypot(u + 0.3, v) < 0.5) + 0.5 * (abs(u - 0.6) < 0.15)
    noisy = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)

    def fun(x: Array) -> Array:
        down, across = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return jnp.sum((x - noisy) ** 2) / 2 + 0.2 * jnp.sum(jnp.sqrt(down**2 + across**2))

    def theirs() -> float:
        n, k = side**2, (side - 1) ** 2
        first, second = (sparse.eye_array(side - 1, side, k=shift) for shift in (0, 1))
        steps = sparse.kron(second - first, first), sparse.kron(first, second - first)
        rows = sparse.block_array([[None, sparse.eye_array(k)], *([step, None] for step in steps)])
        rows = -rows.tocsr()[np.arange(3 * k).reshape(3, k).T.ravel()].tocsc()
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        goal = (
            sparse.diags_array(np.r_[np.ones(n), np.zeros(k)]).tocsc(),
            np.r_[-noisy.ravel(), [0.2] * k],
        )
        cones = [clarabel.SecondOrderConeT(3)] * k
        found = clarabel.DefaultSolver(*goal, rows, np.zeros(3 * k), cones, settings).solve()
        return found.obj_val + np.sum(noisy**2) / 2

    return lambda: lscg.minimize(fun, noisy), theirs


def allocation(n: int = 100_000) -> tuple[Callable[[], Any], Callable[[], float]]:
    """Weighted squares in a box, with one sum fixed. The peer finds the multiplier by bisection."""
    rng = np.random.default_rng(0)
    weights, targets = rng.uniform(1, 100, n), rng.normal(0.5, 0.5, n)
    total = lscg.Constraint(jnp.sum, 0.3 * n, 0.3 * n)

    def fun(x: Array) -> Array:
        return jnp.sum(weights * (x - targets) ** 2)

    def theirs() -> float:
        def best(price: float) -> np.ndarray:
            return np.clip(targets - price / weights, 0, 1)

        price = optimize.brentq(lambda price: best(price).sum() - 0.3 * n, -1e3, 1e3, xtol=1e-14)
        return float(weights @ (best(price) - targets) ** 2)

    return lambda: lscg.minimize(fun, np.zeros(n), bounds=(0, 1), constraints=total), theirs


def _measure(name: str) -> list[Any]:
    ours, theirs = globals()[name]()
    (result, first), (_, warm) = seconds(ours), seconds(ours)
    memory, (value, time) = peak_gib(), min((seconds(theirs) for _ in range(2)), key=lambda r: r[1])
    excess = float(result.fun[0]) / value - 1
    return [
        lscg.Status(int(result.status)).name,
        int(result.n_iter),
        excess,
        first,
        warm,
        time,
        memory,
    ]


def compare() -> None:
    header("problem", "status", "steps", "excess", "first s", "warm s", "the peer's s", "GiB")
    for problem in (collocation, total_variation, allocation):
        row(problem.__name__, *in_fresh_process(_measure, problem.__name__))
        jax.clear_caches()
