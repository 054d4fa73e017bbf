"""What the rules share: their checks, and room for a number of losses that `init` is not told."""

import traceback
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from lscg_jax._runtime.xla import is_tracer
from lscg_jax.optax._jacobians import real_dtype

ROOM = 128
_WRAPPERS = "MultiSteps", "apply_if_finite", "conditionally_mask", "conditionally_transform"


def checked_count(m: Any) -> int | None:
    """`optax.inject_hyperparams` makes the number an array, which `update` then gets as a tracer.
    By then the state has its size."""
    if m is None or is_tracer(m):
        return None
    if np.ndim(m) or np.asarray(m).dtype.kind not in "iu" or m < 1:
        raise ValueError(f"`n_objectives` got {m!r}; give the number of objectives.")
    return int(m)


def check_fits(rows: int, m: int | None, slots: Array) -> None:
    if rows > len(slots) or m not in (None, rows):
        room = f"{m}" if m else f"{len(slots)} at most, unless it is given `n_objectives`"
        raise ValueError(f"The Jacobian has {rows} losses, but the rule was built for {room}.")


def checked_preferences(preferences: Any, m: int | None) -> Any:
    if not any(map(is_tracer, jax.tree.leaves(preferences))):
        given = np.asarray(preferences)
        numeric = given.dtype.kind in "iuf" and given.ndim == 1 and m in (None, len(given))
        if not (numeric and np.all((given >= 0) & (given < np.inf)) and given.any()):
            raise ValueError(
                f"`preferences` got {preferences!r}; give a number for each loss, in order. "
                "None may be negative, and not all zero."
            )
    return preferences


def blank(m: int | None, params: Any) -> Array:
    return jnp.zeros(m or ROOM, real_dtype(params))


def filled(slots: Array, values: Array) -> Array:
    return jnp.pad(values.astype(slots.dtype), (0, len(slots) - len(values)))


def in_use(slots: Array, count: Array) -> Array:
    return slots if is_tracer(count) else slots[..., : int(np.max(count))]


def check_wrappers(rule: str, params: Any) -> None:
    """Some wrappers assume that an update has the shape of its gradient. They would fail later, in
    their own code, or pass a Jacobian on as an update. Only the callers of `init` tell of them."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    callers = {
        frame.f_code.co_qualname.partition(".")[0]
        for frame in frames
        if frame.f_globals.get("__name__", "").startswith("optax.")
    }
    wrappers = [name for name in _WRAPPERS if name in callers]
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):  # other leaves bypass the rule
        wrappers.append("partition" if "partition" in callers else "masked")
    for name in wrappers:
        raise ValueError(
            f"`optax.{name}` cannot wrap `{rule}`, whose input is a Jacobian. Put the "
            f"wrapper after it in the chain: optax.chain({rule}(), optax.{name}(...))."
        )
