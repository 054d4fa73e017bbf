"""Optax transformations for several objectives.

Here a Jacobian is a pytree like the parameters, whose leaves have a leading axis of length m. It
must be turned into one update first in a chain: `optax.apply_updates` would broadcast it silently.
"""

from lscg_jax.optax._conjugate import DescentState, conjugate_gradient
from lscg_jax.optax._famo import FamoState, famo
from lscg_jax.optax._jacobians import value_and_jacobian
from lscg_jax.optax._transformations import (
    RuleState,
    aligned_mtl,
    cagrad,
    common_descent,
    config,
    imtl_g,
    nash_mtl,
    pcgrad,
    upgrad,
)

__all__ = [
    "DescentState",
    "FamoState",
    "RuleState",
    "aligned_mtl",
    "cagrad",
    "common_descent",
    "config",
    "conjugate_gradient",
    "famo",
    "imtl_g",
    "nash_mtl",
    "pcgrad",
    "upgrad",
    "value_and_jacobian",
]

for _state in (DescentState, FamoState, RuleState):
    _state.__module__ = __name__  # the name that pickles hold
