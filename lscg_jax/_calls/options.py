"""The options that shape a compiled solver, checked in one place."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from lscg_jax._descent.method import Method
from lscg_jax._descent.states import SCALINGS
from lscg_jax._problem.call import Form, Jac
from lscg_jax._problem.outputs import checked_maximize, positional


@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    scaling: str = "auto"
    max_iter: int = 5000
    jac: Jac = "auto"
    has_aux: bool = False
    history: bool = False
    hold_weights: bool = False
    maximize: Any = False
    kinks: bool = True
    max_objectives: int | None = None
    verbose: bool = False
    hessian: bool = False
    on_front: bool = False
    limited: bool = False

    @property
    def history_rows(self) -> int:
        return self.max_iter + 1 if self.history else 0

    @property
    def form(self) -> Form:
        by_flags = isinstance(self.maximize, tuple) and not isinstance(self.maximize[0], str)
        by_position = positional("maximize", self.maximize) if by_flags else ()
        kinks = self.kinks and self.scaling == "auto"
        rest = by_position, self.max_objectives, self.hessian, self.on_front, self.limited
        return Form(str(self.jac), self.has_aux, self.maximize, kinks, *rest)

    def __post_init__(self) -> None:
        object.__setattr__(self, "maximize", checked_maximize(self.maximize))
        if not isinstance(self.scaling, str) or self.scaling not in SCALINGS:
            raise ValueError(f"`scaling` got {self.scaling!r}; give one of {list(SCALINGS)}.")
        if not isinstance(self.max_iter, numbers.Integral) or not 0 <= self.max_iter < 2**31:
            raise ValueError(
                f"`max_iter` got {self.max_iter!r}; give a Python integer from 0 to 2**31 - 1."
            )
        object.__setattr__(self, "max_iter", int(self.max_iter))
        for name in ("kinks", "verbose"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise TypeError(f"`{name}` got {flag!r}; give True or False.")
        if callable(self.jac):  # it goes with `fun`, and is traced with it
            object.__setattr__(self, "jac", "auto")
        if str(self.jac) not in ("auto", "forward", "reverse"):
            raise ValueError(
                f"`jac` got {self.jac!r}; give 'auto', 'forward', 'reverse' or a function."
            )
