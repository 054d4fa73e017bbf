"""The named problems, with their sizes and boxes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax.problems import _bounded as bounded
from lscg_jax.problems import _formulas as formulas


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function of n variables with m objectives, and a box.

    For Table 1 the box only says where starts are drawn. ZDT and DTLZ are `bounded`, which is
    to say defined on their box alone: pass it as `bounds`.
    """

    __module__ = "lscg_jax.problems"  # the name that pickles hold

    fun: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray
    n: int
    m: int
    name: str = "problem"
    bounded: bool = False

    @property
    def label(self) -> str:
        """The name with the sizes, such as "FDS(n=50, m=3)"."""
        return f"{self.name}(n={self.n}, m={self.m})"

    def starts(self, count: int = 300, seed: int = 0) -> np.ndarray:
        """Uniform random points of the box. The defaults give the starts of the recorded runs."""
        shares = np.random.RandomState(seed).random_sample((count, self.n))
        return self.lower + np.subtract(self.upper, self.lower) * shares


class _Family(NamedTuple):
    fun: Callable[..., Array]
    sizes: list[tuple[int, int]]  # (n, m); the first is the default
    box: Any  # h for ±h, a pair, or a function of n that gives a pair
    min_n: int | None = None  # set where n may be chosen
    m_is_free: bool = False


_TABLE1 = {
    "AP1": _Family(formulas.ap1, [(2, 3)], 10),
    "AP2": _Family(formulas.ap2, [(1, 2)], 100),
    "AP3": _Family(formulas.ap3, [(2, 2)], 100),
    "AP4": _Family(formulas.fds, [(3, 3)], 10),
    "DD1": _Family(formulas.dd1, [(5, 2)], 20),
    "DGO1": _Family(formulas.dgo1, [(1, 2)], (-10, 13)),
    "Far1": _Family(formulas.far1, [(2, 2)], 1),
    "FDS": _Family(formulas.fds, [(5, 3), (50, 3), (100, 3), (200, 3)], 2, min_n=1),
    "FF1": _Family(formulas.ff1, [(2, 2)], 1),
    "Hil1": _Family(formulas.hil1, [(2, 2)], (0, 1)),
    "JOS1": _Family(formulas.jos1, [(2, 2), (50, 2), (100, 2), (200, 2)], 100, min_n=1),
    "KW2": _Family(formulas.kw2, [(2, 2)], 3),
    "Lov1": _Family(formulas.lov1, [(2, 2)], 10),
    "Lov3": _Family(formulas.lov3, [(2, 2)], 20),
    "Lov4": _Family(formulas.lov4, [(2, 2)], 20),
    "Lov5": _Family(formulas.lov5, [(3, 2)], 2),
    "MGH16": _Family(
        formulas.mgh16, [(4, 5), (4, 20), (4, 50)], np.array([25, 5, 5, 1]), m_is_free=True
    ),
    "MGH26": _Family(formulas.mgh26, [(4, 4)], 1, min_n=1),
    "MGH33": _Family(formulas.mgh33, [(10, 10)], 1, min_n=1),
    "MLF2": _Family(formulas.mlf2, [(2, 2)], 100),
    "MMR1": _Family(formulas.mmr1, [(2, 2)], ([0.1, 0], 1)),
    "MOP2": _Family(formulas.mop2, [(2, 2)], 1, min_n=1),
    "MOP3": _Family(formulas.mop3, [(2, 2)], math.pi),
    "MOP5": _Family(formulas.mop5, [(2, 3)], 1),
    "MOP7": _Family(formulas.mop7, [(2, 3)], 400),
    "PNR": _Family(formulas.pnr, [(2, 2)], 2),
    "QV1": _Family(formulas.qv1, [(10, 2)], 5, min_n=1),
    "SK1": _Family(formulas.sk1, [(1, 2)], 100),
    "SK2": _Family(formulas.sk2, [(4, 2)], 10),
    "SLCDT1": _Family(formulas.slcdt1, [(2, 2)], 1.5),
    "SLCDT2": _Family(formulas.slcdt2, [(10, 3)], 1, min_n=3),
    "SP1": _Family(formulas.sp1, [(2, 2)], 100),
    "SSFYY2": _Family(formulas.ssfyy2, [(1, 2)], 100),
    "Toi4": _Family(formulas.toi4, [(4, 2)], (-2, 5)),
    "Toi8": _Family(formulas.toi8, [(3, 3)], 1, min_n=2),
    "Toi9": _Family(formulas.toi9, [(4, 4), (50, 50), (100, 100)], 1, min_n=2),
    "Toi10": _Family(formulas.toi10, [(4, 3), (10, 9), (30, 29)], 2, min_n=2),
    "VU1": _Family(formulas.vu1, [(2, 2)], 3),
}
_FAMILIES = _TABLE1 | {
    "ZDT1": _Family(bounded.zdt1, [(30, 2)], (0, 1), min_n=2),
    "ZDT2": _Family(bounded.zdt2, [(30, 2)], (0, 1), min_n=2),
    "ZDT3": _Family(bounded.zdt3, [(30, 2)], (0, 1), min_n=2),
    "ZDT4": _Family(
        bounded.zdt4, [(10, 2)], lambda n: ([0] + [-5] * (n - 1), [1] + [5] * (n - 1)), min_n=2
    ),
    "ZDT6": _Family(bounded.zdt6, [(10, 2)], (0, 1), min_n=2),
    "DTLZ1": _Family(bounded.dtlz1, [(7, 3)], (0, 1), min_n=2, m_is_free=True),
    "DTLZ2": _Family(bounded.dtlz2, [(12, 3)], (0, 1), min_n=2, m_is_free=True),
    "DTLZ7": _Family(bounded.dtlz7, [(22, 3)], (0, 1), min_n=2, m_is_free=True),
}
NAMES = tuple(_FAMILIES)
"""The names that `get` takes."""


def get(name: str, n: int | None = None, m: int | None = None) -> Problem:
    """A problem by name, in any letter case. `n` and `m` choose its size where that is free.

    Example:
        >>> get("Toi10", n=10).label
        'Toi10(n=10, m=9)'
    """
    known = {key.lower(): key for key in _FAMILIES}.get(str(name).lower())
    if known is None:
        raise ValueError(f"`name` got {name!r}; give one of {', '.join(NAMES)}.")
    family = _FAMILIES[known]
    (usual_n, usual_m), asked = family.sizes[0], (n, m)
    if known in ("MGH26", "MGH33", "Toi8", "Toi9", "Toi10"):  # m follows n
        n = (usual_n if m is None else m + usual_n - usual_m) if n is None else n
        usual_m += n - usual_n
    elif known.startswith("DTLZ") and m is not None:  # as many distance variables as usual
        usual_n += m - usual_m
    n, m = usual_n if n is None else n, usual_m if m is None else m

    n_fits = n == usual_n if family.min_n is None else n >= family.min_n
    m_fits = m >= 1 if family.m_is_free else m == usual_m
    if not (n_fits and m_fits) or (known.startswith("DTLZ") and not 2 <= m <= n):
        raise ValueError(
            f"{known} has no instance with `n`, `m` = {asked}; sizes that work include "
            f"(n, m) = {', '.join(map(str, family.sizes))}."
        )
    return _instance(known, n, m)


@functools.cache  # the same function object each time, so that its compiled solvers are found again
def _instance(name: str, n: int, m: int) -> Problem:
    family = _FAMILIES[name]

    def fun(x: Array) -> Array:
        x = jnp.asarray(x)
        if x.shape != (n,):
            raise ValueError(f"`x` has shape {x.shape}; {name} takes a vector of length {n}.")
        x = x.astype(jnp.result_type(x, float))
        return family.fun(x, m) if family.m_is_free else family.fun(x)

    box = family.box(n) if callable(family.box) else family.box
    sides = box if isinstance(box, tuple) else (-box, box)
    lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    return Problem(fun, lower, upper, n, m, name, bounded=name not in _TABLE1)


TABLE1 = tuple(_instance(name, n, m) for name, family in _TABLE1.items() for n, m in family.sizes)
"""The 50 instances of Table 1, in the paper's order."""
