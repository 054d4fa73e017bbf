"""What a user waits for: a new function in a new process, beside other tools."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.measure import header, row

_SCRIPT = """
import time
began = time.perf_counter()
import jax, jax.numpy as jnp, numpy as np
with_jax = time.perf_counter()
{imports}
imported = time.perf_counter()
jax.config.update("jax_enable_x64", True)
x = jnp.array([3.0, -2.0]).block_until_ready()
def fun(x):
    return jnp.sum((x - {edit}) ** 2) + x[0] ** 4, jnp.sum((x + 1) ** 2)
def zdt3(x):
    g = 1 + 9 * jnp.mean(x[1:])
    return x[0], {edit} * (g - jnp.sqrt(x[0] * g) - x[0] * jnp.sin(10 * jnp.pi * x[0]))
ready = time.perf_counter()
jax.block_until_ready({call})
print([with_jax - began, imported - with_jax, time.perf_counter() - ready])
"""
_PEERS = {
    "Optimistix": (
        "import optimistix as optx",
        "optx.minimise(lambda x, _: fun(x)[0], optx.NonlinearCG(1e-8, 1e-8), x, throw=False)",
    ),
    "NSGA-II": (
        "from pymoo.algorithms.moo.nsga2 import NSGA2; from pymoo.optimize import minimize; "
        "from pymoo.problems import get_problem; problem = get_problem('zdt3')",
        "minimize(problem, NSGA2(pop_size=100), ('n_gen', 250), seed=0).F",
    ),
}
CALLS = {
    "minimize(fun, x)": "Optimistix",
    "minimize(fun, x, scaling='paper')": "Optimistix",
    "minimize(fun, x, constraints=Constraint(jnp.sum, 1))": "Optimistix",
    "jax.jit(lambda x: minimize(fun, x))(x)": "Optimistix",
    "pareto_front(zdt3, (np.zeros(30), np.ones(30)))": "NSGA-II",
}


def fresh(imports: str, call: str, cache: str, edit: float = 1.0) -> list[float]:
    """The seconds of importing JAX, of the other imports, and of the call."""
    script = _SCRIPT.format(imports=imports, call=call, edit=edit)
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))


def ours(call: str) -> list[list[float]]:
    """With an empty cache, and then after an edit of the function."""
    names = "pareto_front" if "front" in call else "Constraint, minimize"
    with tempfile.TemporaryDirectory() as cache:
        return [fresh(f"from lscg_jax import {names}", call, cache, edit) for edit in (1.0, 1.01)]


def compare(rounds: int = 3) -> None:
    """The best of some rounds, in each of which every call takes its turn."""
    with tempfile.TemporaryDirectory() as unused:
        runs = [
            ([fresh(*peer, unused) for peer in _PEERS.values()], [*map(ours, CALLS)])
            for _ in range(rounds)
        ]
    theirs, mine = (np.min(side, axis=0) for side in zip(*runs, strict=True))
    peers = dict(zip(_PEERS, theirs[:, 2], strict=True))
    header("call", "empty cache, s", "after an edit, s", "peer", "its s", "the latter over it")
    for (call, peer), (empty, edited) in zip(CALLS.items(), mine[..., 2], strict=True):
        row(f"`{call}`", empty, edited, peer, peers[peer], edited / peers[peer])
    with_jax, plain, front = mine[0, 0, 0], mine[0, 0, 1], mine[-1, 0, 1]
    print(f"\nImports: JAX {with_jax:.2f} s, ours {plain:.2f} s, and with fronts {front:.2f} s.")
