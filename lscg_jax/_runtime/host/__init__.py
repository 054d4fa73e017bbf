"""The driver of eager calls on a CPU: Python passes each query and its answer between two programs.

Only the user's values and Jacobian are compiled for a new function. The engine's programs depend
on sizes and options alone, so they are shared, and kept on disk.
"""

from lscg_jax._runtime.host.driver import Driver, can_drive, driven, trials_left
from lscg_jax._runtime.host.many import evaluate_many, solve_many, work
from lscg_jax._runtime.host.one import solve_one

__all__ = [
    "Driver",
    "can_drive",
    "driven",
    "evaluate_many",
    "solve_many",
    "solve_one",
    "trials_left",
    "work",
]
