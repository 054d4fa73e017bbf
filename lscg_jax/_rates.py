"""Weights and multipliers by name: the rates at which one objective trades against the rest."""

import collections
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._runtime.xla import is_tracer

ConstraintNames = tuple[tuple[str | int, tuple[int, ...]], ...]
"""The name and the shape of each part of the constraints. One without a name has its place."""

_MOST_LISTED = 8  # active entries, in a message


def index_of(objective: Any, names: tuple[str, ...] | None, m: int, argument: str) -> int:
    if isinstance(objective, str) and objective in (names or ()):
        return (names or ()).index(objective)
    if isinstance(objective, numbers.Integral) and 0 <= int(objective) < m:
        return int(objective)
    known = f"are {list(names)}" if names else f"have no names, so give an index from 0 to {m - 1}"
    raise ValueError(f"`{argument}` got the name {objective!r}, but the objectives {known}.")


def rates(solved: Any, objective: Any, valid: Any = True) -> dict[str | int, Any]:
    """Of a `Result` or a `Front`. By the envelope theorem, Σ weightsᵢ·dFᵢ + Σ multipliersⱼ·dsideⱼ
    is zero along the front."""
    m, names = np.shape(solved.fun)[-1], solved.names
    own, parts = index_of(objective, names, m, "objective"), (solved.weights, solved.multipliers)
    xp: Any = jnp if any(map(is_tracer, (*parts, valid))) else np
    prices = xp.concatenate([*map(xp.asarray, parts)], axis=-1)
    known = xp.zeros(prices.shape, bool) if solved.unique is None else xp.asarray(solved.unique)
    with jax.numpy_rank_promotion("allow"):
        usable = (xp.asarray(valid) & known[..., own] & (prices[..., own] != 0))[..., None]
        ratios = (0 - prices) / xp.where(usable, prices[..., own, None], 1) + 0
        ratios = xp.where(known & usable, ratios, xp.nan)

    # JAX cannot sort a plain dict whose keys are both names and numbers.
    found: dict[Any, Any] = collections.OrderedDict()
    found.update((key, ratios[..., k][()]) for k, key in enumerate(names or range(m)))
    for name, part in _by_name(ratios[..., m:], solved.constraint_names):
        name = f"constraint {name}" if isinstance(name, int) and names is None else name
        while name in found:
            name = f"{name}_"
        found[name] = part[()]
    del found[own if names is None else names[own]]
    return found


def active_constraints(multipliers: Any, names: ConstraintNames) -> str:
    """Those of one point, each with its active side."""
    listed = []
    for name, part in _by_name(np.asarray(multipliers), names):
        name = f"constraint {name}" if isinstance(name, int) else name
        for index in np.argwhere(part != 0).tolist():
            listed.append(f"{name}{index or ''} ({'upper' if part[*index] > 0 else 'lower'})")
    more = len(listed) - _MOST_LISTED
    return ", ".join(listed[:_MOST_LISTED]) + (f", and {more} more" if more > 0 else "")


def _by_name(entries: Any, names: ConstraintNames) -> Iterator[tuple[str | int, Any]]:
    first = 0
    for name, shape in names:
        part = entries[..., first : (first := first + math.prod(shape))]
        yield name, part.reshape(part.shape[:-1] + shape)
