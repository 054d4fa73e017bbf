"""Ipopt, through CasADi, on JAX functions and their exact derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
from scipy import sparse


class Found(NamedTuple):
    x: np.ndarray
    fun: float
    success: bool
    n_iter: int


class _Function(casadi.Callback):
    """Each output holds the entries of its pattern, column by column."""

    def __init__(self, name: str, fun: Any, sizes: list[int], patterns: list[Any]) -> None:
        super().__init__()
        self._fun, self._sizes, self._patterns = fun, sizes, patterns
        self._places = [tuple(map(np.array, pattern.get_triplet())) for pattern in patterns]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._patterns)

    def get_sparsity_in(self, k: int) -> Any:
        return casadi.Sparsity.dense(self._sizes[k])

    def get_sparsity_out(self, k: int) -> Any:
        return self._patterns[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        given = zip(inputs, self._sizes, strict=True)
        found = self._fun(*(np.frombuffer(part).copy() if n else np.zeros(0) for part, n in given))
        for into, value, places in zip(outputs, found, self._places, strict=True):
            if into is not None and len(places[0]):
                matrix = value if np.ndim(value) == 2 else np.reshape(value, (-1, 1))
                np.frombuffer(into)[:] = matrix[places]
        return 0


def _pattern(matrices: list[Any]) -> Any:
    nonzero = sparse.csc_array(np.any([np.asarray(matrix) != 0 for matrix in matrices], axis=0))
    return casadi.Sparsity(*nonzero.shape, nonzero.indptr.tolist(), nonzero.indices.tolist())


def solver(
    fun: Any, g: Any, start: np.ndarray, box: np.ndarray, **options: Any
) -> Callable[..., Found]:
    """`solve(start, box, sides)`. The matrices' patterns are read at points near the start."""
    n, rng, dense = len(start), np.random.default_rng(0), casadi.Sparsity.dense
    compiled = (
        jax.jit(lambda x: (fun(x), g(x))),
        jax.jit(jax.jacfwd(lambda x: (fun(x), g(x)))),
        jax.jit(jax.hessian(lambda x, own, weights: own[0] * fun(x) + weights @ g(x))),
    )
    values, slopes, hessian = (lambda *given, f=f: jax.device_get(f(*given)) for f in compiled)
    p = len(values(start)[1])
    moves = (abs(start) + 1) * rng.normal(size=(5, n)) * np.array([[0, 0.1, 0.5, 1, 1]]).T
    near = np.clip(start + moves, *box)
    rows = _pattern([slopes(x)[1] for x in near])
    upper = _pattern([np.triu(hessian(x, np.ones(1), rng.normal(size=p))) for x in near])
    described = {
        "nlp": (lambda x, _: values(x), [n, 0], [dense(1), dense(p)]),
        "grad_f": (lambda x, _: (values(x)[0], slopes(x)[0]), [n, 0], [dense(1), dense(n)]),
        "jac_g": (lambda x, _: (values(x)[1], slopes(x)[1]), [n, 0], [dense(p), rows]),
        "hess_lag": (lambda x, _, *weights: [hessian(x, *weights)], [n, 0, 1, p], [upper]),
    }
    functions = {name: _Function(name, *parts) for name, parts in described.items()}
    x = casadi.MX.sym("x", n)
    nlp = dict(zip("xfg", (x, *functions["nlp"](x, [])), strict=True))
    settings = {name: functions[name] for name in ("grad_f", "jac_g", "hess_lag")}
    settings |= {
        "print_time": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "show_eval_warnings": False,
    }
    settings["ipopt"] = {"print_level": 0, "sb": "yes", **options}
    ipopt = casadi.nlpsol("ipopt", "ipopt", nlp, settings)

    def solve(
        start: np.ndarray, box: np.ndarray, sides: np.ndarray, alive: Any = functions
    ) -> Found:
        found = ipopt(x0=start, lbx=box[0], ubx=box[1], lbg=sides[0], ubg=sides[1])
        stats = ipopt.stats()
        return Found(
            found["x"].full().ravel(),
            float(found["f"]),
            stats["success"],
            stats.get("iter_count", 0),
        )

    return solve
