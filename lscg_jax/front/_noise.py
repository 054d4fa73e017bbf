"""What differences of values tell: how noisy the objectives are, and what stands out from that."""

import math
from collections.abc import Callable

import numpy as np

Evaluate = Callable[[np.ndarray], np.ndarray]

_ORDER, _SAMPLES, _ZOOMS = 6, 64, 3  # of the differences. Each zoom is ten times closer
# A jump keeps this share of its high difference from one zoom to the next. A kink keeps at most a
# fifth.
_PERSISTS = 0.4
_VIOLATION = 1e-11  # of a value: how far the violation that a success may have can move it
_PAIRS = 16
_ZERO = 0.75  # the power of eps below which a share is round-off


def of_round_off(evaluate: Evaluate, x: np.ndarray, values: np.ndarray, eps: float) -> np.ndarray:
    """How far the values move when x moves by its own rounding error, in either direction."""
    signs = 2 * eps * _signs(x.shape[1])
    moved = evaluate(np.vstack([x * (1 + signs), x * (1 - signs)])).reshape(2, *values.shape)
    values = np.where(np.isfinite(values), values, 0)
    shifts = np.where(np.isfinite(moved), np.abs(moved - values), 0).max(axis=0)
    return shifts + eps * np.abs(values)


def of_tolerance(values: np.ndarray, eps: float) -> np.ndarray:
    """How far the values may move within the violation that a success may have."""
    return np.where(np.isfinite(values), max(_VIOLATION, eps) * np.abs(values), 0)


def are_zero(evaluate: Evaluate, x: np.ndarray, values: np.ndarray, eps: float) -> np.ndarray:
    """Which values of a sole start are the round-off of a zero: a short step changes them by far
    more than their size."""
    if len(x) > 1:
        return np.zeros(values.shape, bool)
    moved = evaluate(x + eps**0.5 * _signs(x.shape[1]) * np.where(x == 0, 1, np.abs(x)))
    return np.isfinite(moved) & (np.abs(values) < eps**0.25 * np.abs(moved - values))


def borders_on_undefined(evaluate: Evaluate, x: np.ndarray, eps: float) -> bool:
    """Whether the values are not finite right next to one of these points."""
    steps = eps**0.5 * _signs(x.shape[1]) * np.abs(x).max(axis=1, keepdims=True)
    return not np.isfinite(evaluate(np.vstack([x + steps, x - steps]))).all()


def are_coupled(evaluate: Evaluate, x: np.ndarray, eps: float) -> bool:
    """Whether most pairs of variables interact, so that the Hessians are dense."""
    pairs = np.random.default_rng(0).choice(len(x), (2, _PAIRS, 1), replace=False)
    first, second = (np.arange(len(x)) == pairs) * (np.abs(x) + np.abs(x).mean())
    corners = np.vstack([x + first + second, x + 0 * first, x + first, x + second])
    both, none, one, other = values = evaluate(corners).reshape(4, _PAIRS, -1)
    with np.errstate(invalid="ignore"):
        mixed = np.abs(both + none - one - other) > eps**_ZERO * np.abs(values).max(axis=0)
    return bool(mixed.any(axis=1).mean() > 0.5)


def _signs(n: int) -> np.ndarray:
    """Without a pattern that a symmetry of the problem could meet."""
    return np.where(np.sin(np.arange(1.0, n + 1) ** 2) > 0, 1, -1)


def largest_jump(evaluate: Evaluate, x: np.ndarray, toward: np.ndarray, i: int) -> float:
    """Of value i on this segment. An adaptive solver's is smooth but for a few jumps, which are
    about as large as its error.

    High differences of a smooth function vanish (Moré and Wild, SIAM J. Sci. Comput. 33(3), 2011).
    The largest is looked at ever more closely: a kink's then shrinks, and a jump's does not.
    """
    low, high, sizes = 0.0, 1.0, []
    for _ in range(_ZOOMS):
        shares = np.linspace(low, high, _SAMPLES)
        values = evaluate(x + shares[:, None] * (toward - x))[:, i]
        if not np.isfinite(values).all():
            return 0.0
        jumps = np.abs(np.diff(values, _ORDER)) / math.comb(_ORDER - 1, _ORDER // 2)
        low, high = shares[jumps.argmax()], shares[jumps.argmax() + _ORDER]
        sizes.append(jumps.max())
    return sizes[-1] if sizes[-1] > _PERSISTS * sizes[-2] else 0.0
