"""The methods. Pass a name, or the result of one of these factories, as `method`.

Defaults are the constants of the paper, or of the source that a docstring names. Equation numbers
are those of Gonçalves, Lima and Prudente.
"""

from lscg_jax._descent.line_search import Wolfe
from lscg_jax._descent.method import Method
from lscg_jax.methods._conjugate import Slopes
from lscg_jax.methods._factories import (
    NAMES,
    armijo_ls,
    barzilai_borwein,
    conjugate_descent,
    conjugate_gradient,
    dai_yuan,
    fletcher_reeves,
    hager_zhang,
    hestenes_stiefel,
    lbfgs,
    modified_dai_yuan,
    modified_ls,
    nonnegative_ls,
    polak_ribiere,
    steepest_descent,
)

__all__ = [
    "NAMES",
    "Method",
    "Slopes",
    "Wolfe",
    "armijo_ls",
    "barzilai_borwein",
    "conjugate_descent",
    "conjugate_gradient",
    "dai_yuan",
    "fletcher_reeves",
    "hager_zhang",
    "hestenes_stiefel",
    "lbfgs",
    "modified_dai_yuan",
    "modified_ls",
    "nonnegative_ls",
    "polak_ribiere",
    "steepest_descent",
]
