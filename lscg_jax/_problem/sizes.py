"""The limits on the size of a problem."""

from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.memory import check_memory

_JACOBIAN_COPIES = 4  # a solve holds at least so many at once
_HESSIAN_COPIES = 6


def check_jacobian(rows: int, layout: Layout) -> None:
    check_memory(
        _JACOBIAN_COPIES * rows * layout.size * layout.dtype.itemsize,
        f"The dense Jacobian of {rows:,} objectives and constraints in {layout.size:,} variables",
        "Give simple limits as `bounds`, or use fewer constraints or variables.",
    )


def check_history(rows: int, starts: int, layout: Layout) -> None:
    """A row holds x, at least one value, θ, α and β."""
    check_memory(
        starts * rows * (layout.size + 4) * layout.dtype.itemsize,
        f"`history` of {rows:,} rows and {layout.size:,} variables for {starts:,} start(s)",
        "Lower `max_iter`, or record what you need in your own loop over `solver`.",
    )


def check_hessian(n: int) -> None:
    check_memory(
        _HESSIAN_COPIES * n * n * 8,
        f"With this many constraints, the dense Hessian in {n:,} variables",
        "Give simple limits as `bounds`, or use fewer constraints or variables.",
    )
