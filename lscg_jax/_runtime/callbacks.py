"""Calling Python from a compiled program, whichever thread XLA does that on.

`jax.enable_x64` holds for one thread, and on another JAX would round a callback's float64 arrays to
float32. So they travel as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from lscg_jax._runtime import xla


def compute(fun: Callable[..., list[np.ndarray]], shapes: list[Any], *operands: Any) -> list[Array]:
    """As `jax.pure_callback`, for a function of NumPy arrays."""
    words, restore = _as_words(operands)

    def on_words(*words: np.ndarray) -> list[np.ndarray]:
        results = fun(*restore(words))
        return [a[..., None].view(np.uint32) if a.itemsize == 8 else a for a in results]

    results = xla.numpy_callback(on_words, jax.eval_shape(lambda s: _as_words(s)[0], shapes), words)
    return [
        lax.bitcast_convert_type(a, shape.dtype) if shape.dtype.itemsize == 8 else a
        for a, shape in zip(results, shapes, strict=True)
    ]


def report(listener: Callable[[Any], None], operand: Any) -> None:
    """As `jax.debug.callback`, for a function of NumPy arrays."""
    words, restore = _as_words(operand)
    jax.debug.callback(lambda *words: listener(restore(words)), *words)


def _as_words(tree: Any) -> tuple[list[Array], Callable[[Any], Any]]:
    """The leaves as they travel, and a function that gives the tree back in NumPy."""
    leaves, structure = jax.tree.flatten(tree)
    dtypes = [leaf.dtype for leaf in leaves]

    def restore(words: Any) -> Any:
        pairs = zip(map(np.array, words), dtypes, strict=True)
        arrays = [a.view(dtype)[..., 0] if dtype.itemsize == 8 else a for a, dtype in pairs]
        return jax.tree.unflatten(structure, arrays)

    words = [lax.bitcast_convert_type(a, np.uint32) if a.dtype.itemsize == 8 else a for a in leaves]
    return words, restore
