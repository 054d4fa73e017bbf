"""A pytree as a few arrays. A call costs about a microsecond for each array that it passes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LONG = 4096  # entries, above which a leaf stays by itself, so that it is not copied


class Packing:
    """The short leaves of each dtype are joined into one vector."""

    def __init__(self, example: Any) -> None:
        self._leaves, self._tree = jax.tree.flatten(example)
        groups: dict[Any, list[int]] = {}
        for k, leaf in enumerate(self._leaves):
            long = math.prod(leaf.shape) > _LONG
            dtype = np.dtype(np.int32 if leaf.dtype == bool and not long else leaf.dtype)
            groups.setdefault((dtype, k if long else -1), []).append(k)
        self._groups = [(dtype, members) for (dtype, _), members in groups.items()]

    def shapes(self) -> list[Any]:
        return [
            jax.ShapeDtypeStruct((sum(map(self._size, members)),), dtype)
            for dtype, members in self._groups
        ]

    def pack(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            jnp.concatenate([jnp.asarray(leaves[k], dtype).reshape(-1) for k in members])
            for dtype, members in self._groups
        ]

    def unpack(self, vectors: list[Array]) -> Any:
        leaves = list(self._leaves)
        for vector, (_, members) in zip(vectors, self._groups, strict=True):
            parts = jax.lax.split(vector, [self._size(k) for k in members])
            for k, part in zip(members, parts, strict=True):
                leaves[k] = part.reshape(leaves[k].shape).astype(leaves[k].dtype)
        return jax.tree.unflatten(self._tree, leaves)

    def _size(self, k: int) -> int:
        return math.prod(self._leaves[k].shape)
