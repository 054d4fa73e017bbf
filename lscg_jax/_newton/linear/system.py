"""The linear system of a Newton step, for the variables v = (x, t) and the multipliers y:

    ⎡ H + diagonal + δ_w·delta_scales     Aᵀ     ⎤ ⎡ v ⎤   ⎡ pull − Aᵀ·weights ⎤
    ⎣               A                 −softness  ⎦ ⎣ y ⎦ = ⎣     residuals     ⎦

A is [rows, −epigraph], and δ_w the inertia correction. The softness of an inequality is its slack
over its multiplier, and that of an equality a small regularization. Every solver eliminates y, and
refines against the system as it stands. The condensed matrix is positive definite exactly if the
Hessian is so along the constraints.
"""

from typing import Any, NamedTuple

from jax import Array

from lscg_jax._problem.matrices import Matrix

REFINEMENTS = 4
ROUND_OFF = 1e-14  # of its diagonal, which is added to the condensed matrix


class System(NamedTuple):
    rows: Matrix
    epigraph: Array
    hessian: Matrix  # in x alone
    diagonal: Array
    sizes: Array  # of each variable's terms and curvature
    delta_scales: (
        Array  # the same without the stiffness of kinks, which would damp steps along them
    )
    softness: Array
    live: Array  # the other rows take no part, but for their weights
    weights: Array
    pull: Array
    residuals: Array


class Step(NamedTuple):
    variables: Array
    multipliers: Array
    definite: Array
    done: Array
    accurate: Array
    lacking: Array  # an inertia correction that is known to be too small


def least_softness(dtype: Any) -> float:
    """δ_c, relative to a row's entry in the Schur complement. The condensed matrix loses that many
    digits, and the multipliers of redundant rows drift by the round-off of the values over it."""
    return 1e-9 if dtype.itemsize == 8 else 1e-7


def hardness(system: System, complement: Any, least: float, xp: Any) -> Any:
    """1/softness, given the diagonal of the Schur complement. It is zero for a row of zeros, which
    no step can mend."""
    counts = system.live & (complement > 0)
    return xp.where(
        counts, 1 / xp.where(counts, xp.maximum(system.softness, least * complement), 1), 0
    )
