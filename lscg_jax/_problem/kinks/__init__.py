"""Kinks such as those of `abs` and `max`: where a traced function has them, and a smooth copy."""

from lscg_jax._problem.kinks.finding import find
from lscg_jax._problem.kinks.smoothing import Copy
from lscg_jax._problem.kinks.splitting import split

__all__ = ["Copy", "find", "split"]
