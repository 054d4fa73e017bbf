"""Coordinates in which a front fills the unit cube, and its spacing is measured."""

from typing import NamedTuple

import numpy as np

SPACINGS = ("linear", "log")
_NOTICEABLE = 0.01  # of the other objectives' ends: a change by which the logarithm is cut off
_VARIES = 10  # times the noise: a range that is not just that
_CLEAR_OF_ZERO = 0.01  # of that cut: an end above it needs none
_TINY, _MOST_EXPONENT = 1e-300, 700  # within the range of float64


class Normalization(NamedTuple):
    """For each ordered objective, u = (warp(value) − low) / extent."""

    sign: np.ndarray  # 0: no warp; ±1: sign·log(sign·(value − pole))
    pole: np.ndarray
    low: np.ndarray
    extent: np.ndarray
    varies: np.ndarray | bool = True  # or else its extent is a spare one

    @classmethod
    def linear(cls, low: np.ndarray, extent: np.ndarray) -> "Normalization":
        return cls(np.zeros_like(low), np.zeros_like(low), low, extent)

    @classmethod
    def around(
        cls, values: np.ndarray, noise: np.ndarray, log: bool, spare: np.ndarray
    ) -> "Normalization":
        """An objective that varies by no more than its noise gets the `spare` extent."""
        low, extent = values.min(axis=0), np.ptp(values, axis=0)
        varies = extent > _VARIES * noise.min(axis=0)
        normalize = cls.linear(low, np.where(varies, extent, spare))._replace(varies=varies)
        if not log:
            return normalize
        sign = np.where(varies, np.where(values.max(axis=0) <= 0, -1.0, 1.0), 0)
        pole = np.array([_pole(values, i, s) if s else 0 for i, s in enumerate(sign)])
        warped = normalize._replace(sign=sign, pole=pole)._warp(values)
        extent = np.where(varies, np.ptp(warped, axis=0), spare)
        return cls(sign, pole, warped.min(axis=0), extent, varies)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self._warp(values) - self.low) / self.extent

    def inverse(self, points: np.ndarray) -> np.ndarray:
        warped = self.low + points * self.extent
        if not self.sign.any():
            return warped
        unwarped = self.pole + self.sign * np.exp(np.minimum(self.sign * warped, _MOST_EXPONENT))
        return np.where(self.sign == 0, warped, unwarped)

    def ranges(self, values: np.ndarray) -> np.ndarray:
        """The change of each value that one normalized unit stands for, there."""
        return self.extent * np.where(self.sign == 0, 1, self._distance(values))

    def _warp(self, values: np.ndarray) -> np.ndarray:
        if not self.sign.any():
            return values
        return np.where(self.sign == 0, values, self.sign * np.log(self._distance(values)))

    def _distance(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.sign * (values - self.pole), _TINY)


def _pole(values: np.ndarray, i: int, sign: float) -> float:
    """Where the logarithm of objective i has its pole: at zero, if the front stays clear of that.

    An end at zero is infinitely far. So the pole moves beyond it, by as much as the objective
    has left once the others have all but stopped changing.
    """
    sizes = sign * values[:, i]
    end, others = np.argmin(sizes), np.delete(values, i, axis=1)
    least = min(sizes[end], 0)
    sizes = sizes - least
    scales = np.minimum(np.abs(others[end]), np.ptp(others, axis=0))
    scales = np.where(scales > 0, scales, np.ptp(others, axis=0) + _TINY)
    changes = np.max(np.abs(others - others[end]) / scales, axis=1, initial=0) / _NOTICEABLE
    clear = (changes > 1) & (sizes > sizes[end])
    floor = np.min(sizes[clear] / changes[clear] ** 2, initial=sizes.max())
    floor = max(floor, np.finfo(float).eps * sizes.max())
    return float(sign * (least - (floor if _CLEAR_OF_ZERO * floor > sizes[end] else 0)))
