"""How much a first-order method has left to gain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._runtime.arrays import select

_WINDOW = 1.5  # the growth of the count of steps from one mark to the next


class Trend(NamedTuple):
    """The decrease over the last third to half of the steps estimates what is left to gain, as in
    Hestenes and Stiefel's delayed estimate for conjugate gradients. It does so even where the error
    falls only as one over their number."""

    lowest: Array  # of what is minimized
    marked: Array  # its value at the last mark
    earlier: Array  # and at the one before
    due: Array  # the step of the next mark

    @classmethod
    def begin(cls, dtype: Any) -> "Trend":
        far = jnp.full((), jnp.inf, dtype)
        return cls(far, far, far, jnp.zeros((), jnp.int32))

    @property
    def left(self) -> Array:
        return self.earlier - self.lowest

    def after_step(self, value: Array, n_iter: Array) -> "Trend":
        lowest, marks = jnp.minimum(self.lowest, value), n_iter >= self.due
        due = (_WINDOW * n_iter.astype(lowest.dtype)).astype(jnp.int32) + 1
        return select(marks, Trend(lowest, lowest, self.marked, due), self._replace(lowest=lowest))
