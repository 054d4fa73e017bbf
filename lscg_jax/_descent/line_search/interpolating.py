"""A Wolfe search that is exact on a quadratic, as conjugate gradients need."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.line_search.line import CLEAR, MAX_DETOUR, Line, Trial, quadratic_minimizers
from lscg_jax._descent.line_search.wolfe import Wolfe

_EXACT = 1e-3  # a first trial that is this near the minimizer, relatively, is kept


@dataclasses.dataclass(frozen=True)
class InterpolatingWolfe(Wolfe):
    """The first trial only fits a parabola to each objective, and the next is the first of their
    minimizers: the QuadStep of Hager and Zhang (ACM Trans. Math. Softw. 32(1), 2006).

    The Wolfe conditions alone accept a step of up to twice that length. After one, the earlier
    directions are conjugate no more.
    """

    def detour(self, line: Line, rises: Array, noise: Array) -> Line:
        step = line.step_size
        share = jnp.min(quadratic_minimizers(line.too_short, Trial(step, rises, line.slopes)))
        clear = jnp.all(-step * line.slopes > CLEAR * noise)
        worthwhile = (line.trials == 0) & clear & (jnp.abs(share - 1) > _EXACT)
        step = jnp.where(worthwhile, step * jnp.minimum(share, MAX_DETOUR), step)
        return line._replace(trials=line.trials + 1).at(step)
