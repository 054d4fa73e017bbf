"""The one subproblem behind every direction: minimize max(b + J·d) + ½‖d‖²."""

from lscg_jax._descent.subproblem.steepest import solve, steepest_direction

__all__ = ["solve", "steepest_direction"]
