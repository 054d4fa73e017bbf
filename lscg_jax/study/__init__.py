"""Comparing methods on problems from the same starts, as section 4 of the paper does."""

from lscg_jax.study.report import figures, summary
from lscg_jax.study.runs import PAPER_METHODS, run
from lscg_jax.study.table import Table

__all__ = ["PAPER_METHODS", "Table", "figures", "run", "summary"]
