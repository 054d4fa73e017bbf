"""The options that shape a compiled solver, checked in one place."""

import dataclasses
import numbers
from typing import Any

from lscg_jax._xla import is_tracer
from lscg_jax.methods import Method
from lscg_jax.objective import Jac
from lscg_jax.scaling import SCALINGS


@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    scaling: str = "auto"
    max_iter: int = 5000
    jac: Jac = "auto"
    has_aux: bool = False
    history: bool = False
    hold_weights: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.scaling, str) or self.scaling not in SCALINGS:
            raise ValueError(f"`scaling` got {self.scaling!r}; give one of {list(SCALINGS)}.")
        if not isinstance(self.max_iter, numbers.Integral) or not 0 <= self.max_iter < 2**31:
            raise ValueError(
                f"`max_iter` got {self.max_iter!r}; give a Python integer from 0 to 2**31 - 1."
            )
        if not callable(self.jac) and str(self.jac) not in ("auto", "forward", "reverse"):
            raise ValueError(
                f"`jac` got {self.jac!r}; give 'auto', 'forward', 'reverse' or a function."
            )


def checked_tol(tol: Any) -> Any:
    if tol is None or (is_tracer(tol) and tol.shape == ()):
        return tol
    scalar = isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()
    if not scalar or not tol >= 0:
        raise ValueError(f"`tol` got {tol!r}; give one number that is at least zero, or None.")
    return tol
