"""The preconditioner P = C·Cᵀ in which the methods run: a step u in its coordinates moves x by C·u.

The second-order test fits C to the curvature H of Σλᵢ·Fᵢ, so that Cᵀ·H·C is near the identity. Only
the factor is kept, since P itself would square its condition number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import cond, dot, each_row, eps, inner, nonzero, safe_norm, while_loop

ALWAYS_DENSE = 32  # variables, up to which every second-order test measures the whole Hessian
MAX_DENSE = 128  # and up to which a test does so once the solve has proved hard
_ROUND_OFFS = 4  # on the way from a bound to a step in the preconditioner, and back


class Identity(NamedTuple):
    """The preconditioner of the paper."""

    def whiten(self, rows: Array) -> Array:
        """Gradients in the preconditioner's coordinates: rows·C."""
        return rows

    def expand(self, u: Array) -> Array:
        """A step in the user's variables: C·u."""
        return u

    def room(self, box: Box, x: Array) -> Box:
        """The bounds on u, for a step from x."""
        return Box(*box.room(x))

    def displacement(self, moved: Array, intended: Array) -> Array:
        """The u of a step that was meant to be `intended`, and moved x by `moved`."""
        return moved

    def path(self, box: Box, x: Array, move: Array, direction: Array) -> tuple[Array, Array]:
        """The projection of x + move, and the variables that a bound has held back. The move
        is along the direction, and may be of no length."""
        reached = box.project(x + move)
        return reached, reached != x + move


class Diagonal(NamedTuple):
    """A scale factor for each variable."""

    scales: Array  # 1/√Hⱼⱼ

    def whiten(self, rows: Array) -> Array:
        return rows * each_row(self.scales, rows)

    def expand(self, u: Array) -> Array:
        return u * self.scales

    def room(self, box: Box, x: Array) -> Box:
        return Box(*(side / self.scales for side in box.room(x)))

    def displacement(self, moved: Array, intended: Array) -> Array:
        return moved / self.scales

    def path(self, box: Box, x: Array, move: Array, direction: Array) -> tuple[Array, Array]:
        """A step that was aimed at a bound must not end short of it by the round-off of C·u."""
        further = x + move + _ROUND_OFFS * eps(x) * move
        hits = box.blocks(further, direction) & (direction != 0)
        return box.project(jnp.where(hits, further, x + move)), hits

    def stretched(self, factor: Array) -> "Diagonal":
        return Diagonal(factor * self.scales)


class Dense(NamedTuple):
    """Conjugate axes for the `coupled` variables, and a scale factor for each of the others.

    A box is no box along oblique axes. So the subproblem bounds only the other variables, and a
    coupled one that meets its bound ends the step and is uncoupled.
    """

    scales: Array
    axes: Array  # Cᵀ. Only the rows and columns of coupled variables count
    coupled: Array

    def whiten(self, rows: Array) -> Array:
        def along_axes() -> Array:
            inside = jnp.where(self.coupled, rows, 0)
            return dot(self.axes, inside) if rows.ndim == 1 else inner(inside, self.axes)

        return self._mixed(along_axes, rows * each_row(self.scales, rows))

    def expand(self, u: Array) -> Array:
        return self._mixed(lambda: dot(jnp.where(self.coupled, u, 0), self.axes), u * self.scales)

    def room(self, box: Box, x: Array) -> Box:
        lower, upper = Diagonal(self.scales).room(box, x)
        return Box(
            jnp.where(self.coupled, -jnp.inf, lower), jnp.where(self.coupled, jnp.inf, upper)
        )

    def displacement(self, moved: Array, intended: Array) -> Array:
        return jnp.where(self.coupled, intended, moved / self.scales)

    def path(self, box: Box, x: Array, move: Array, direction: Array) -> tuple[Array, Array]:
        return Diagonal(self.scales).path(box, x, move, direction)

    def stretched(self, factor: Array) -> "Dense":
        return Dense(factor * self.scales, factor * self.axes, self.coupled)

    def longest_step(self, box: Box, x: Array, step: Array) -> Array:
        """The α at which x + α·step takes a coupled variable to its bound."""
        return jnp.min(jnp.where(self.coupled, box.reach(x, step), jnp.inf))

    def couple(self, variables: Array) -> "Dense":
        """The diagonal of this preconditioner, with an axis for each of these variables."""
        axes = jnp.where(jnp.eye(len(variables), dtype=bool), self.scales, 0)
        return Dense(self.scales, axes, variables)

    def uncouple(self, variables: Array) -> "Dense":
        """The preconditioner of the face on which these variables stay put.

        For each, a reflection turns the axes so that only its own one moves it. They stay
        conjugate, and that one is dropped.
        """

        def drop_one(preconditioner: Dense) -> Dense:
            j = jnp.argmax(preconditioner.coupled & variables)
            own = jnp.arange(len(variables), dtype=j.dtype) == j
            column = jnp.where(preconditioner.coupled, preconditioner.axes[:, j], 0)
            column = column / nonzero(safe_norm(column))
            mirror = column + jnp.where(own, jnp.where(column < 0, -1, 1), 0).astype(column.dtype)
            image = dot(mirror, preconditioner.axes) * (2 / jnp.sum(mirror * mirror))
            return Dense(
                preconditioner.scales,
                preconditioner.axes - jnp.outer(mirror, image),
                preconditioner.coupled & ~own,
            )

        return while_loop(
            lambda preconditioner: jnp.any(preconditioner.coupled & variables), drop_one, self
        )

    def _mixed(self, dense: Callable[[], Array], diagonal: Array) -> Array:
        def mixed() -> Array:
            return jnp.where(self.coupled, dense(), diagonal)

        if len(self.scales) <= ALWAYS_DENSE:
            return mixed()
        return cond(jnp.any(self.coupled), mixed, lambda: diagonal)


Preconditioner = Identity | Diagonal | Dense


def first_preconditioner(x: Array, box: Box | None) -> Diagonal | Dense:
    """The identity, but for variables whose box is narrower than one."""
    scales = jnp.ones_like(x)
    if box is not None:
        width = box.upper - box.lower
        scales = jnp.where((width > 0) & (width < 1), width, scales)
    if x.size > MAX_DENSE:
        return Diagonal(scales)
    return Dense(scales, jnp.zeros((x.size, x.size), x.dtype), jnp.zeros(x.size, bool))
