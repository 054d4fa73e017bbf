"""The stage that measures curvature, when the descent thinks it is done, or is stuck or slow."""

from lscg_jax._descent.check.probe import Site
from lscg_jax._descent.check.stage import Check, advance, blank_check

__all__ = ["Check", "Site", "advance", "blank_check"]
