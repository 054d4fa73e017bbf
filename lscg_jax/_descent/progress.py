"""Whether the values still fall, and how noisy they have proved."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search import Line

_SIGNIFICANT = 2  # times the noise: a fall that errors in two values cannot explain
_JUMP_MARGIN = 4  # one jump is only a sample of the noise


class Progress(NamedTuple):
    """Values are those of the cone-mapped objectives, in the user's units."""

    lowest: Array  # the values when one of them last fell
    stalls: Array  # since then
    roughness: Array  # noise beyond what the size of the values suggests

    def has_fallen(self, values: Array, noise: Array) -> Array:
        return jnp.any(self.lowest - values > _SIGNIFICANT * noise)

    def after_step(self, values: Array, fell: Array) -> "Progress":
        lowest = jnp.where(fell, values, self.lowest)
        return self._replace(lowest=lowest, stalls=jnp.where(fell, 0, self.stalls))

    def after_stall(self, stalled: Array) -> "Progress":
        return self._replace(stalls=self.stalls + stalled.astype(self.stalls.dtype))

    def after_failed_search(self, line: Line, scale: Array, decrease: Array) -> "Progress":
        """Values that jump across a bracket of no width are that noisy. The slack which this buys
        never exceeds the `decrease` since the start."""
        jump = _JUMP_MARGIN * jnp.abs(line.too_long.rises - line.too_short.rises) * scale
        roughness = jnp.where(jump <= decrease, jnp.maximum(jump, self.roughness), self.roughness)
        return self._replace(stalls=self.stalls + 1, roughness=roughness)
