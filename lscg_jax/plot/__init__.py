"""Figures, and a page to share. They need the extra `plot`.

Each function but `html` draws on the matplotlib axes that it is given, or on new ones, and returns
them.
"""

try:
    from lscg_jax.plot._figures import as_text, front, parallel_coordinates  # noqa: F401
    from lscg_jax.plot._page import html
    from lscg_jax.plot._runs import convergence, profile
except ModuleNotFoundError as error:
    error.add_note('Plots need this package\'s extra: pip install ".[plot]"')
    raise

__all__ = ["convergence", "front", "html", "parallel_coordinates", "profile"]
