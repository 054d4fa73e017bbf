"""A Wolfe search that spends values to save Jacobians."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search.line import CLEAR, MAX_DETOUR, Line
from lscg_jax._descent.line_search.wolfe import Wolfe
from lscg_jax._descent.points import Move

_DETOURS = 6  # values that a search may spend: a Jacobian costs about as many
_CLOSE = 0.03  # a trial this near the predicted best, relatively, is worth a Jacobian
_OVERSHOOT = 1.9  # a parabola is back at its first value at twice its minimizer
_LEAST_SHARE = (
    0.25  # of the way from a trial that is too short: how far back a parabola is believed
)


class _Samples(NamedTuple):
    """The last two samples of φ, as divided differences. The origin, with its slope, is two."""

    earlier: Array
    latest: Array
    rises: Array
    slopes: Array
    weights: Array


@dataclasses.dataclass(frozen=True)
class ScoutingWolfe(Wolfe):
    """Before it asks for a Jacobian, it moves to where the weighted sum of the objectives looks
    lowest, by parabolas through the values, as far as every objective still falls."""

    def init(self, like: Array) -> _Samples:
        return _Samples(like[0], like[0], like, like, like)

    def begin(self, move: Move, direction: Array, guess: Array, memory: Any) -> Line:
        line = super().begin(move, direction, guess, None)
        origin = line.too_short
        samples = _Samples(
            origin.step_size, origin.step_size, origin.rises, origin.slopes, move.point.weights
        )
        return line._replace(memory=samples)

    def detour(self, line: Line, rises: Array, noise: Array) -> Line:
        step, seen = line.step_size, line.memory
        secants = (rises - seen.rises) / (step - seen.latest)
        bends = (secants - seen.slopes) / (step - seen.earlier)
        slopes = secants + bends * (step - seen.latest)
        own = jnp.min(jnp.where(bends > 0, step - slopes / (2 * bends), jnp.inf))
        bend = jnp.sum(seen.weights * bends)
        joint = jnp.where(bend > 0, step - jnp.sum(seen.weights * slopes) / (2 * bend), jnp.inf)
        best = jnp.minimum(joint, _OVERSHOOT * own)
        best = jnp.minimum(best, MAX_DETOUR * step)
        best = jnp.minimum(best, (step + line.too_long.step_size) / 2)
        short = line.too_short.step_size
        best = jnp.maximum(best, short + _LEAST_SHARE * (step - short))
        clear = jnp.all(jnp.abs(rises - seen.rises) > CLEAR * noise)
        worthwhile = clear & (line.trials < _DETOURS) & (jnp.abs(best - step) > _CLOSE * step)
        samples = _Samples(seen.latest, step, rises, secants, seen.weights)
        line = line._replace(trials=line.trials + 1, memory=samples)
        return line.at(jnp.where(worthwhile, best, step))
