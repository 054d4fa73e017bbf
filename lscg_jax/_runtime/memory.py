"""What fits in memory, as far as that can be told before anything is compiled or allocated."""

import os
from typing import Any

import jax
from jax.extend.core import Var, jaxprs_in_params

from lscg_jax._runtime import jaxprs

_LANES_SHARE = 0.25  # of the device. XLA may hold more at once than the order of the jaxpr does
_COMMON_DEVICE = 16 << 30  # what is assumed of an accelerator that is not there to be asked


def check_memory(size: int, subject: str, advice: str) -> None:
    if size > (limit := memory()):
        raise ValueError(
            f"{subject} needs {size / 2**30:,.0f} GiB, but the limit is the {limit / 2**30:,.0f} "
            f"GiB of memory that this process can have. {advice}"
        )


def device(mesh: Any = None) -> Any:
    """The one on which new work runs, or the first of a mesh."""
    if mesh is not None:
        return mesh.devices.flat[0]
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def memory() -> float:
    """The bytes of that device. On a CPU they are those of the machine and of `ulimit -v`."""
    if device().platform != "cpu":
        return float((device().memory_stats() or {}).get("bytes_limit", _COMMON_DEVICE))
    if not hasattr(os, "sysconf"):  # Windows
        return float("inf")
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return total if cap == resource.RLIM_INFINITY else min(total, cap)


def stated() -> str | None:
    return os.environ.get("LSCG_JAX_DEVICE_GIB")


def for_lanes() -> float:
    """The bytes that the lanes of a batch may take."""
    if gib := stated():
        return _LANES_SHARE * float(gib) * 2**30
    return _LANES_SHARE * (
        min(memory(), _COMMON_DEVICE) if device().platform == "cpu" else memory()
    )


def scratch(jaxpr: Any) -> int:
    """The most bytes that are in use at once, apart from the inputs, if each equation runs in turn
    and each array is freed after its last use."""
    jaxpr = jaxprs.opened(jaxpr)
    readers = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last = {var: k for k, atoms in enumerate(readers) for var in atoms if isinstance(var, Var)}
    freed, now, most = [0] * len(readers), 0, 0
    for k, equation in enumerate(jaxpr.eqns):
        for var in equation.outvars:
            size = bytes_of(var.aval)
            now, freed[last.get(var, k)] = now + size, freed[last.get(var, k)] + size
        most = max(most, now + max(map(scratch, jaxprs_in_params(equation.params)), default=0))
        now -= freed[k]
    return most


def bytes_of(tree: Any) -> int:
    """Of a pytree of arrays or their shapes. A token has none."""
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree) if hasattr(a, "dtype"))
