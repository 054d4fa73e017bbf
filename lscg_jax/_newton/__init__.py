"""The engine for constraints and kinks: a primal-dual interior-point method with a filter search.

It follows Wächter and Biegler, Math. Program. 106 (2006), whose equations the docstrings cite.
"""

from lscg_jax._newton.engine import Newton

__all__ = ["Newton"]
