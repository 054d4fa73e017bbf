"""Quality measures for fronts, and performance profiles. All objectives are minimized.

A front is a `Front`, the `Result` of a batch, or an array with a row of m values for each point.
Failed runs and rows that are not finite are ignored. `nondominated`, `igd`, `igd_plus` and, for up
to three objectives, `hypervolume` also take traced values, and the last three have gradients.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax import _traced_metrics
from lscg_jax._runtime.xla import is_tracer

__all__ = [
    "Profile",
    "delta",
    "gamma",
    "hypervolume",
    "igd",
    "igd_plus",
    "nondominated",
    "performance_profile",
    "purity",
    "reference_front",
]


def nondominated(front: Any) -> Any:
    """A mask of the finite rows that no other dominates. Of equal rows, the first is kept."""
    if _is_traced(front):
        return _traced_metrics.nondominated(_matrix(front, "front", jnp))
    points = _matrix(front, "front")
    mask = np.isfinite(points).all(axis=1)
    if mask.any() and points.shape[1] == 1:
        return np.arange(len(points)) == np.argmin(np.where(mask, points[:, 0], np.inf))
    if mask.any():
        import moocore

        mask[mask] = moocore.is_nondominated(points[mask])
    return mask


def reference_front(fronts: Sequence[Any]) -> np.ndarray:
    """The paper's PF_p: the nondominated points of several solvers' fronts together."""
    tables = [_matrix(front, "fronts") for front in fronts] or [np.empty((0, 0))]
    joined = np.concatenate([table for table in tables if table.size] or tables[:1])
    return joined[nondominated(joined)]


def purity(front: Any, reference: Any) -> float:
    """The share of the reference front's points that `front` holds, as the paper defines it.

    A performance profile takes its inverse as the cost.
    """
    shared, target = _shared(front, reference)
    return len(shared) / len(target)


def gamma(front: Any, reference: Any) -> float:
    """Γ: the widest gap, in any objective, between the points that `front` has on the reference.

    The reference front's extremes are the ends. Without such points, Γ is infinite.
    """
    gaps = _gaps(front, reference)
    return float(gaps.max()) if len(gaps) > 1 else np.inf


def delta(front: Any, reference: Any) -> float:
    """Δ: how unevenly those points are spread, in the worst objective. Zero is perfectly even.

    As in Custódio et al. (SIAM J. Optim. 21(3), 2011), the sum runs over the N − 1 inner gaps.
    """
    gaps = _gaps(front, reference)
    if len(gaps) == 1:
        return np.inf
    ends, inner = gaps[0] + gaps[-1], gaps[1:-1]
    uneven = np.abs(inner - inner.mean(axis=0)).sum(axis=0) if len(inner) else 0
    total = gaps.sum(axis=0)
    return float(np.max((ends + uneven) / np.where(total > 0, total, 1)))


def hypervolume(front: Any, reference_point: Any) -> Any:
    """The volume that the front dominates, up to the reference point. Zero for an empty front."""
    if _is_traced(front, reference_point):
        return _traced_metrics.hypervolume(_matrix(front, "front", jnp), reference_point)
    corner = np.asarray(reference_point, float)
    points = _finite(front, "front", corner.size if corner.ndim else None)
    if corner.ndim > 1 or not np.isfinite(corner).all():
        raise ValueError(f"`reference_point` got {corner}; give one finite value per objective.")
    return _measure("hypervolume", points, corner) if len(points) else 0.0


def igd(front: Any, reference: Any) -> Any:
    """The mean distance from a reference point to the front. Infinite for an empty front."""
    if _is_traced(front, reference):
        both = _matrix(front, "front", jnp), _matrix(reference, "reference", jnp)
        return _traced_metrics.igd(*both, plus=False)
    points, target = _pair(front, reference)
    return _measure("igd", points, target) if len(points) else np.inf


def igd_plus(front: Any, reference: Any) -> Any:
    """IGD that counts only the objectives in which the front is worse."""
    if _is_traced(front, reference):
        both = _matrix(front, "front", jnp), _matrix(reference, "reference", jnp)
        return _traced_metrics.igd(*both, plus=True)
    points, target = _pair(front, reference)
    return _measure("igd_plus", points, target) if len(points) else np.inf


class Profile(NamedTuple):
    """`shares[k, s]` of the problems are solved by solver s within `ratios[k]` times the best."""

    ratios: np.ndarray
    shares: np.ndarray


def performance_profile(costs: Any, ratios: Any = None) -> Profile:
    """The profile of Dolan and Moré (Math. Program. 91, 2002), from problems × solvers costs.

    An infinite or NaN cost is a failure. Where the best cost is zero, solvers that reach it have
    the ratio one, and the others are measured as if it were half the least positive cost of the
    table. By default the profile is given at every ratio where it steps.

    Example:
        >>> performance_profile([[1, 2], [3, float("inf")]]).shares.tolist()
        [[1.0, 0.0], [1.0, 0.5]]
    """
    costs = np.asarray(costs, float)
    if costs.ndim != 2 or not costs.size or (costs < 0).any():
        raise ValueError(
            f"`costs` has shape {costs.shape}; give a row for each problem and a column for each "
            "solver, with no negative entry."
        )
    solved = np.isfinite(costs)
    least = np.min(costs, where=solved & (costs > 0), initial=np.finfo(float).max)
    costs = np.where(solved, np.maximum(costs, least / 2), np.inf)
    best = costs.min(axis=1, keepdims=True)
    relative = np.sort(costs / np.where(np.isfinite(best), best, 1), axis=0)
    if ratios is None:
        ratios = np.unique(np.append(relative[np.isfinite(relative)], 1))
    ratios = np.atleast_1d(np.asarray(ratios, float))
    counts = [np.searchsorted(own[np.isfinite(own)], ratios, side="right") for own in relative.T]
    return Profile(ratios, np.stack(counts, axis=1) / len(costs))


def _measure(name: str, points: np.ndarray, reference: np.ndarray) -> float:
    """By moocore, which needs two objectives. A second one that is constant changes nothing."""
    import moocore

    if points.shape[1] == 1:
        points = np.pad(points, ((0, 0), (0, 1)))
        corner = reference.ndim < 2
        reference = np.append(reference, 1) if corner else np.pad(reference, ((0, 0), (0, 1)))
    return float(getattr(moocore, name)(points, ref=reference))


def _is_traced(*arguments: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(arguments)))


def _matrix(front: Any, name: str, xp: Any = np) -> Any:
    if hasattr(front, "fun") and hasattr(front, "maximize"):
        dual = getattr(front, "dual", None)
        ordered = dual is not None and not np.array_equal(dual, np.eye(len(dual)))
        if ordered or np.any(front.maximize):
            raise ValueError(
                f"`{name}` has objectives to maximize, or a cone. Give values to be minimized: "
                "`front.fun @ front.dual.T`, and likewise for the reference."
            )
        solved = xp.asarray(getattr(front, "success", [True]))
        front = xp.where(solved[..., None], front.fun, np.nan)
    try:
        points = np.asarray(front, float) if xp is np else jnp.asarray(front)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` got {front!r}; give a Front, or rows of values.") from error
    if points.ndim == 1:
        points = points.reshape(min(points.size, 1), points.size)
    if points.ndim != 2:
        raise ValueError(f"`{name}` has shape {points.shape}; give one row of values per point.")
    return points


def _finite(front: Any, name: str, m: int | None = None) -> np.ndarray:
    points = _matrix(front, name)
    if m is not None and points.shape[1] != m:
        if points.size:
            raise ValueError(f"`{name}` has {points.shape[1]} objectives; its reference has {m}.")
        return np.empty((0, m))
    return points[np.isfinite(points).all(axis=1)]


def _pair(front: Any, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    target = _finite(reference, "reference")
    if not target.size:
        raise ValueError("`reference` has no finite point; give a front with at least one.")
    return _finite(front, "front", target.shape[1]), target


def _shared(front: Any, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    points, target = _pair(front, reference)
    target, own = np.unique(target, axis=0), set(map(tuple, points))
    return target[[tuple(point) in own for point in target]], target


def _gaps(front: Any, reference: Any) -> np.ndarray:
    """δ₀ to δ_N, with a column for each objective."""
    shared, target = _shared(front, reference)
    return np.diff([target.min(axis=0), *np.sort(shared, axis=0), target.max(axis=0)], axis=0)
