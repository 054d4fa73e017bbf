"""Compile a step once, though it is called eagerly with a function that is new at every call.

A training loop's loss closes over the batch, or reads it from a global. So the loss is traced at
every step, its arrays become arguments, and the step is recognized by the program that remains.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._runtime import jaxprs, xla

_PROGRAMS = 8


class Recognizer:
    """Runs `step(fun, *operands)` under `jit`.

    `probe(fun, *operands)` must compute all that the step takes from `fun`, derivatives included.
    """

    def __init__(self, step: Callable[..., Any], probe: Callable[..., Any]) -> None:
        self._step, self._probe = step, probe
        self._slot: Callable[..., list[Any]] = functools.lru_cache(_PROGRAMS)(lambda *key: [])

    def __call__(self, fun: Callable[[Any], Any], x: Any, *operands: Any) -> Any:
        pure, arrays = xla.without_arrays(fun, x)

        def jitted(function: Callable[..., Any]) -> Any:
            return jax.jit(lambda arrays, *rest: function(functools.partial(pure, arrays), *rest))

        traced = jitted(self._probe).trace(arrays, x, *operands)
        probed = traced.lower()
        text = probed.as_text()
        # The text may leave out arrays that an inner `jit` or a derivative rule closes over.
        hashed = hashlib.sha256(text.encode())
        for constant in jaxprs.constants(traced.jaxpr):
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            hashed.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
        digest = hashed.digest()
        # The text does not say which Python function a callback runs.
        slot = [] if "callback" in text else self._slot(digest, probed.in_tree, probed.out_tree)
        if not slot:
            slot.append(jitted(self._step))
        return slot[0](arrays, x, *operands)
