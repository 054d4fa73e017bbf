"""Refusing what cannot fit in memory, before it is compiled or allocated."""

import os

import jax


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
