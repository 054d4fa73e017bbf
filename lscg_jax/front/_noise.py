"""What differences of values tell: how noisy the objectives are, and what stands out from that."""

import math
from collections.abc import Callable

import numpy as np

Evaluate = Callable[[np.ndarray], np.ndarray]

_ORDER, _SAMPLES = 6, 9  # of the differences, and of the table; as in ECNoise
_SPACING = 0.01  # of the way, or of x
_PAIRS = 16
_ZERO = 0.75  # the power of eps below which a share is rounding


def of_rounding(evaluate: Evaluate, x: np.ndarray, values: np.ndarray, eps: float) -> np.ndarray:
    """How far the values move when x moves by its own rounding error, in either direction."""
    signs = 2 * eps * _signs(x.shape[1])
    moved = evaluate(np.vstack([x * (1 + signs), x * (1 - signs)])).reshape(2, *values.shape)
    values = np.where(np.isfinite(values), values, 0)
    shifts = np.where(np.isfinite(moved), np.abs(moved - values), 0).max(axis=0)
    return shifts + eps * np.abs(values)


def are_zeros(evaluate: Evaluate, x: np.ndarray, values: np.ndarray, eps: float) -> np.ndarray:
    """Which values are the rounding of a zero, beside their change over a short step. A step of one
    length alone may end on a plateau."""
    lengths = (np.max(np.abs(x)) or 1) * _SPACING ** np.arange(1, 5)
    changes = np.abs(evaluate(x + np.outer(lengths, _signs(len(x)))) - values)
    return np.any((np.abs(values) < eps**_ZERO * changes) & (changes < np.inf), axis=0)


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


def on_the_way(evaluate: Evaluate, x: np.ndarray, toward: np.ndarray) -> np.ndarray:
    """The noise that only longer steps show, such as that of an adaptive solver. High differences
    of a smooth function vanish (Moré and Wild, SIAM J. Sci. Comput. 33(3), 2011)."""
    values = evaluate(x + _SPACING * np.arange(1, _SAMPLES + 1)[:, None] * (toward - x))
    if not np.isfinite(values).all():
        return np.zeros(values.shape[1])
    differences = np.diff(values, _ORDER, axis=0)
    return np.sqrt(np.mean(differences**2, axis=0) / math.comb(2 * _ORDER, _ORDER))
