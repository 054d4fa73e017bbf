"""Sizes that cannot work, which are refused before anything is compiled or allocated."""

import os

import jax

from lscg_jax._problem.variables import Layout

_JACOBIAN_COPIES = 4  # a solve holds at least so many at once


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


def check_memory(size: int, subject: str, advice: str) -> None:
    if size > (limit := memory()):
        raise ValueError(
            f"{subject} needs {size / 2**30:,.0f} GiB, but the limit is the {limit / 2**30:,.0f} "
            f"GiB of memory that this process can have. {advice}"
        )


def memory() -> float:
    """The bytes of all accelerators together, or those of the machine and of `ulimit -v`."""
    if jax.default_backend() != "cpu":
        stats = jax.local_devices()[0].memory_stats() or {}
        return float(stats.get("bytes_limit", "inf")) * jax.device_count()
    if not hasattr(os, "sysconf"):  # Windows
        return float("inf")
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return total if cap == resource.RLIM_INFINITY else min(total, cap)
