"""Test problems: the paper's Table 1, and the ZDT and DTLZ suites."""

from lscg_jax.problems._catalogue import NAMES, TABLE1, Problem, get

__all__ = ["NAMES", "TABLE1", "Problem", "get"]
