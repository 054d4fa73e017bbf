"""Moving arrays between NumPy and devices in an eager call."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from lscg_jax._runtime.sharded import is_spread, on_its_mesh
from lscg_jax._runtime.xla import is_tracer

P = ParamSpec("P")
T = TypeVar("T")


def allows_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose transfers are deliberate, so that `jax.transfer_guard` ignores them."""

    @functools.wraps(function)
    def allowed(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return allowed


def near(tree: Any, others: Any = ()) -> contextlib.AbstractContextManager[Any]:
    """A context in which new work runs where this data is: on its mesh, or on the device that it
    or the `others` are committed to."""
    if any(map(is_spread, jax.tree.leaves(tree))):
        return on_its_mesh(tree)
    tree = tree, others
    arrays = (leaf for leaf in jax.tree.leaves(tree) if not is_tracer(leaf))
    homes = [leaf.device for leaf in arrays if getattr(leaf, "committed", False)]
    single = homes and all(isinstance(home, jax.Device) for home in homes)
    return jax.default_device(homes[0]) if single else contextlib.nullcontext()


def on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def gathered(tree: Any, mesh: Any, keeps_spread: bool = False) -> Any:
    """Without a mesh, arrays that were laid out for one become NumPy arrays."""

    def gather(leaf: Any) -> Any:
        on_mesh = isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)
        return np.asarray(leaf) if on_mesh and not (keeps_spread and is_spread(leaf)) else leaf

    return jax.tree.map(gather, tree) if mesh is None else tree
