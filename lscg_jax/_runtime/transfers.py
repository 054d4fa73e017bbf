"""Moving arrays between NumPy and devices in an eager call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def allows_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose transfers are deliberate, so that `jax.transfer_guard` ignores them."""

    @functools.wraps(function)
    def allowed(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return allowed


def on_device(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)


def gathered(tree: Any, mesh: Any) -> Any:
    """Without a mesh, arrays that were laid out for one become NumPy arrays."""

    def gather(leaf: Any) -> Any:
        spread = isinstance(getattr(leaf, "sharding", None), jax.sharding.NamedSharding)
        return np.asarray(leaf) if spread else leaf

    return jax.tree.map(gather, tree) if mesh is None else tree
