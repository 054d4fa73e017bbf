"""What the rules share: their checks, and room for a number of losses that `init` is not told."""

import numbers
import traceback
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from lscg_jax._runtime.xla import is_tracer

ROOM = 128


def check_count(m: Any) -> None:
    if m is not None and (not isinstance(m, numbers.Integral) or int(m) < 1):
        raise ValueError(f"`n_objectives` got {m!r}; give the number of objectives.")


def check_fits(rows: int, m: int | None) -> None:
    if rows != m and (m is not None or rows > ROOM):
        room = f"{m}" if m else f"{ROOM} at most, unless it is given `n_objectives`"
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
    return jnp.zeros(m or ROOM, jnp.result_type(jnp.float32, *jax.tree.leaves(params)))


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
    wrappers = callers & {"MultiSteps", "apply_if_finite", "conditionally_mask", "masked"}
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if "partition" in callers or not any(isinstance(node, optax.MaskedNode) for node in nodes):
        wrappers.discard("masked")  # every leaf gets a transformation
    for name in wrappers:
        raise ValueError(
            f"`optax.{name}` cannot wrap `{rule}`, whose input is a Jacobian. Put the "
            f"wrapper after it in the chain: optax.chain({rule}(), optax.{name}(...))."
        )
