"""Starting a solve with the metric that a neighbour has measured."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._descent.auto.curvature import Curvature
from lscg_jax._descent.metric import Dense, Diagonal, first_metric
from lscg_jax._problem.variables import Box


class WarmStart(NamedTuple):
    metric: Diagonal | Dense
    curvature: Curvature

    @classmethod
    def blank(cls, x: Array, n_goals: int, box: Box | None = None) -> "WarmStart":
        return cls(first_metric(x, box), Curvature.blank(x, n_goals))

    @property
    def scale(self) -> Array:
        """The one scale for all objectives under which the curvature's weights are convex."""
        weights = self.curvature.weights
        return jnp.full_like(weights, jnp.where(self.curvature.exists, 1 / jnp.sum(weights), 1))
