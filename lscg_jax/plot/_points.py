"""What figures and pages show of a front, whichever form it has."""

import dataclasses
from typing import Any

import jax
import numpy as np

from lscg_jax.front import Front
from lscg_jax.result import Result


def as_front(points: Any) -> Front:
    """The finite rows of a `Front`, of the successes of a batch's `Result`, or of values."""
    shape = np.shape(getattr(points, "fun", points))
    if len(shape) != 2 and not (isinstance(points, Result) and len(shape) > 2):
        raise ValueError(f"`points` has values of shape {shape}; give a row for each point.")
    if isinstance(points, Result):
        shared = {field.name for field in dataclasses.fields(Front)} - {"status", "message"}
        solved = jax.tree.map(lambda leaf: leaf[np.asarray(points.success)], jax.device_get(points))
        fields = {name: value for name, value in vars(solved).items() if name in shared}
        points = Front(**fields, status="", n_solves=0)
    elif not isinstance(points, Front):
        points = Front(None, np.asarray(getattr(points, "fun", points), float), "", 0, 0, 0, 0)
    return points[np.isfinite(points.fun).all(axis=1)]


def are_accurate(front: Front) -> np.ndarray:
    return front.converged | (front.error <= front.accuracy)


def marked(front: Any, mark: Any, m: int) -> np.ndarray:
    """The values of the chosen designs, with a row for each."""
    if mark is None:
        return np.zeros((0, m))
    if isinstance(mark, list | tuple) and any(isinstance(item, Result) for item in mark):
        return np.concatenate([marked(front, item, m) for item in mark])
    values = np.asarray(getattr(mark, "fun", mark))
    if values.ndim == 0 and values.dtype.kind in "iu":
        values = np.asarray(getattr(front, "fun", front))[values]
    if values.shape[-1:] != (m,):
        raise ValueError(f"`mark` got {mark!r}; give a Result, a row's index, or {m} values.")
    return values.reshape(-1, m).astype(float)


def log_threshold(values: np.ndarray) -> float | None:
    """For a logarithmic axis: zero if all values suit it, or else the size below which it must be
    linear, so that an end at zero does not take it up. None if it should be linear throughout."""
    sizes = np.sort(np.abs(values))
    if len(sizes) > 2 and (values.min() <= 0 or sizes[0] < 1e-3 * sizes[1]) and sizes[1] > 0:
        return float(sizes[1])
    return 0.0 if len(sizes) and values.min() > 0 else None
