"""Normalized coordinates, in which a front fills the unit cube and its spacing is measured."""

from typing import NamedTuple

import numpy as np

from lscg_jax.front._arrays import Array, divided, namespace

SPACINGS = ("linear", "log")
_NOTICEABLE = 0.01  # of the other objectives' ends: a change by which the logarithm is cut off
_VARIES = 10  # times the noise: a range that is not just that
_CLEAR_OF_ZERO = 0.01  # of that cut: an end above it needs none


class Scale(NamedTuple):
    """For each ordered objective, u = (warp(value) − low) / extent."""

    low: Array
    extent: Array
    varies: Array  # or else its extent is only a guess
    sign: Array = None  # with log spacing, the warp is sign·log(sign·(value − pole)), or none for 0
    pole: Array = None

    @classmethod
    def around(cls, values: Array, noise: Array, log: bool, guess: Array) -> "Scale":
        """An objective that varies by no more than its noise gets the guessed extent."""
        xp, low, high = namespace(values), values.min(axis=0), values.max(axis=0)
        scale = cls(low, guess, high - low > _VARIES * noise.min(axis=0))
        if log:
            sign = (xp.where(high <= 0, -1, 1) * scale.varies).astype(values.dtype)
            pole = xp.stack([_pole(values, i, sign[i]) for i in range(len(sign))])
            scale = scale._replace(sign=sign, pole=pole)
        return scale.between(low, high)

    def between(self, low: Array, high: Array) -> "Scale":
        """The same warp, with these values at zero and at one."""
        low, high = self._warp(low), self._warp(high)
        extent = namespace(low).where(self.varies & (high > low), high - low, self.extent)
        return self._replace(low=low, extent=extent)

    def __call__(self, values: Array) -> Array:
        return (self._warp(values) - self.low) / self.extent

    def inverse(self, points: Array) -> Array:
        warped = self.low + points * self.extent
        if self.sign is None:
            return warped
        xp, most = namespace(warped), float(np.log(np.finfo(warped.dtype).max)) - 1
        unwarped = self.pole + self.sign * xp.exp(xp.minimum(self.sign * warped, most))
        return xp.where(self.sign == 0, warped, unwarped)

    def ranges(self, values: Array) -> Array:
        """The change of each value that one normalized unit stands for, at these values."""
        xp = namespace(values, self)
        if self.sign is None:
            return xp.broadcast_to(self.extent, values.shape)
        return self.extent * xp.where(self.sign == 0, 1, self._distance(values))

    def _warp(self, values: Array) -> Array:
        if self.sign is None:
            return values
        xp = namespace(values, self)
        return xp.where(self.sign == 0, values, self.sign * xp.log(self._distance(values)))

    def _distance(self, values: Array) -> Array:
        limits = np.finfo(values.dtype)
        least = float(limits.tiny / limits.eps)
        return namespace(values, self).maximum(self.sign * (values - self.pole), least)


def guessed_ranges(values: Array) -> Array:
    """Before there is a front: the spread of these values, or else their size, or else one."""
    xp, size = namespace(values), abs(values).max(axis=0)
    spread = values.max(axis=0) - values.min(axis=0)
    return xp.where(spread > 0, spread, xp.where(size > 0, size, 1))


def projected(points: Array) -> Array:
    """The projection along the diagonal, which is the direction in which a point is corrected."""
    return points - points.mean(axis=-1, keepdims=True)


def _pole(values: Array, i: int, sign: Array) -> Array:
    """Where the logarithm of objective i has its pole: at zero, if the front stays clear of that.

    An end at zero is infinitely far. So the pole moves beyond it, by as much as the objective
    has left once the others have all but stopped changing.
    """
    xp, sizes = namespace(values), sign * values[:, i]
    end, others = sizes.argmin(), xp.delete(values, i, axis=1)
    least = xp.minimum(sizes[end], 0)
    sizes, spreads = sizes - least, xp.ptp(others, axis=0)
    units = xp.where(others[end] != 0, xp.minimum(abs(others[end]), spreads), spreads)
    changes = divided(abs(others - others[end]), units).max(axis=1, initial=0) / _NOTICEABLE
    clear = (changes > 1) & (sizes > sizes[end])
    floor = xp.where(clear, sizes / xp.maximum(changes, 1) ** 2, sizes.max()).min()
    floor = xp.maximum(floor, float(np.finfo(values.dtype).eps) * sizes.max())
    return sign * (least - xp.where(_CLEAR_OF_ZERO * floor > sizes[end], floor, 0))
