"""The order on a problem's values, and on the rows of their Jacobian. It evaluates nothing.

The values are the m objectives, followed by the entries of any constraints. They map to *rows*:
first the objectives, which are to be lowered, and then the inequalities, which must not be above
zero.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem.constraints import Block
from lscg_jax._problem.matrices import Matrix, Sparse, full, scale_rows, stacked
from lscg_jax._problem.variables import Box
from lscg_jax._runtime.arrays import dot


@dataclasses.dataclass(frozen=True)
class Shape:
    """All that an engine's program knows of a problem."""

    n: int
    m: int
    size: int  # of the values, with the constraints' entries
    maximize: tuple[bool, ...]
    blocks: tuple[Block, ...]
    eps: float  # of the coarsest floating type among the variables and the values
    repeats: tuple[int, ...] | None = None  # into how many each entry of a constraint is split
    storage: str | None = None  # of the Hessian, for a problem with constraints or kinks
    products: int = 0  # that a Hessian takes
    abs_terms: int = 0  # of the copy with smoothed kinks
    norms: bool = False  # some of them are the tips of norms
    # And some are measured from an epigraph variable, as those of a long maximum are.
    epigraphs: bool = False
    derivatives: tuple[Any, ...] = ()  # the Jacobian's and the Hessian's structure and shape
    quasi: bool = False  # the Hessian is costly, so the Newton engine begins without it
    screened: bool = False  # and so are the many constraints, of which only some get gradients
    limited: bool = False  # the last m inequalities are limits on the objectives
    tests_kinks: bool = False  # the engine asks whether it is on one, and knows no more of them

    def for_descent(self) -> "Shape":
        return Shape(
            self.n, self.m, self.size, self.maximize, self.blocks, self.eps, tests_kinks=True
        )

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.maximize, -1, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """F as the solver sees it: W·(F − reference), which is minimized in the orthant's order."""

    shape: Shape = dataclasses.field(metadata={"static": True})
    sides: Array | None = None  # of the inequalities
    box: Box | None = None
    order: Array | None = None  # W; None is the identity
    reference: Array | None = None  # set when the largest objective is minimized, not all of them
    repeated: Array | None = None  # rows of W that are copies of an earlier one, to fill its shape
    unweighted: Array | None = None  # W before the weights of a preference, which may be zero
    held: Array | None = None  # variables whose slopes are ignored, so that they stay put

    @property
    def constrained(self) -> bool:
        return self.sides is not None

    @property
    def n_objectives(self) -> int:
        return self.shape.m if self.order is None else len(self.order)

    @property
    def n_rows(self) -> int:
        return self.n_objectives + (0 if self.sides is None else len(self.sides))

    @property
    def inequalities(self) -> np.ndarray:
        """Which rows are inequalities."""
        return np.arange(self.n_rows) >= self.n_objectives

    @property
    def live(self) -> Array:
        """Which rows count. The others are constant, and below zero."""
        assert self.sides is not None
        return jnp.concatenate([jnp.ones(self.n_objectives, bool), ~jnp.isinf(self.sides)])

    @property
    def equalities(self) -> Array:
        """Which rows are the two sides of an equality."""
        flags, first, blocks = [jnp.zeros(self.n_objectives, bool)], 0, self.shape.blocks
        for block in blocks:
            assert self.sides is not None
            size, paired = block.stop - block.start, block._replace(sign=-block.sign) in blocks
            other = first + block.sign * size * paired
            flags.append((self.sides[first:][:size] == self.sides[other:][:size]) & paired)
            first += size
        return jnp.concatenate(flags)

    @property
    def signs(self) -> np.ndarray:
        """+1 for the row of an upper side, −1 for that of a lower one, and 0 for an objective."""
        sizes = [self.n_objectives, *(block.stop - block.start for block in self.shape.blocks)]
        return np.repeat([0, *(block.sign for block in self.shape.blocks)], sizes)

    def is_inside_front(self, weights: Array) -> Array:
        """Whether enough of these weights on the rows are positive. If not, the point is on an edge
        of the front, where the slope differs between directions. Under limits that does not
        matter, as an objective without an active limit is free to move."""
        return (
            jnp.count_nonzero(weights[: self.n_objectives]) >= self.shape.m
        ) | self.shape.limited

    def opposite(self, rows: Array) -> Array:
        """What the upper sides have, at the rows of the same entries' lower sides."""
        parts, first, blocks = (
            [jnp.zeros_like(rows[: self.n_objectives])],
            self.n_objectives,
            self.shape.blocks,
        )
        for block in blocks:
            size, paired = (
                block.stop - block.start,
                block.sign < 0 and block._replace(sign=1) in blocks,
            )
            parts.append(rows[first - size : first] if paired else jnp.zeros(size, rows.dtype))
            first += size
        return jnp.concatenate(parts)

    def ordered(self, fun: Array) -> Array:
        """The rows."""
        objectives = fun[: self.shape.m]
        objectives = self._objectives(
            objectives if self.reference is None else objectives - self.reference
        )
        if self.sides is None:
            return objectives
        return jnp.where(self.live, jnp.concatenate([objectives, self.excess(fun)]), -1)

    def excess(self, fun: Any, xp: Any = jnp) -> Any:
        """The inequalities alone; −inf for an infinite side. With `xp=np`, `fun` may have rows."""
        blocks = self.shape.blocks
        signs = np.concatenate([np.full(b.stop - b.start, b.sign, fun.dtype) for b in blocks])
        entries = xp.concatenate([fun[..., b.start : b.stop] for b in blocks], axis=-1)
        return signs * (entries - xp.asarray(self.sides))

    def violation(self, fun: Array) -> Array:
        return jnp.maximum(jnp.max(self.excess(fun)), 0)

    def mapped(self, values: Array) -> Array:
        """The linear part of `ordered`, for a vector or a matrix."""
        objectives = self._objectives(values[: self.shape.m])
        if self.sides is None:
            return objectives
        live = self.live.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(live, jnp.concatenate([objectives, *self._inequalities(values)]), 0)

    def transposed(self, weights: Array) -> Array:
        """Weights on the rows, as weights on the values."""
        objectives, rest = weights[: self.n_objectives], weights[self.n_objectives :]
        total = objectives if self.order is None else dot(objectives, self.order)
        total = jnp.pad(total, (0, self.shape.size - self.shape.m))
        for start, stop, sign in self.shape.blocks:
            total += sign * jnp.pad(rest[: stop - start], (start, self.shape.size - stop))
            rest = rest[stop - start :]
        return total

    def multipliers(self, weights: Array) -> Array:
        """Weights on the values, as a multiplier for each entry of the user's constraints."""
        entries, repeats = weights[self.shape.m :], self.shape.repeats
        if repeats is None:
            return entries
        owners = np.repeat(np.arange(len(repeats), dtype=np.int32), repeats)
        return jax.ops.segment_sum(entries, owners, len(repeats))

    def magnitudes(self, fun: Array) -> Array:
        """The sizes of the terms in `ordered`, to which its rounding error is proportional."""
        sizes = jnp.abs(fun[: self.shape.m])
        sizes = sizes if self.reference is None else sizes + jnp.abs(self.reference)
        sizes = sizes if self.order is None else dot(jnp.abs(self.order), sizes)
        if self.sides is None:
            return sizes
        inequalities = jnp.abs(jnp.concatenate(self._inequalities(fun))) + jnp.abs(self.sides)
        return jnp.where(self.live, jnp.concatenate([sizes, inequalities]), 0)

    def gradients(self, rows: Array) -> Array:
        """The Jacobian of `ordered`, from that of the values."""
        if self.box is not None:
            rows = jnp.where(self.box.lower < self.box.upper, rows, 0)
        return self.mapped(rows if self.held is None else jnp.where(self.held, 0, rows))

    def rows_of(self, jacobian: Matrix) -> Matrix:
        """`mapped`, for a Jacobian that may be sparse below its objectives."""
        if not isinstance(jacobian, Sparse):
            return self.mapped(jacobian)
        objectives = self._objectives(
            jacobian.block(0, self.shape.m).entries.reshape(self.shape.m, -1)
        )
        inequalities = [
            (jacobian.block(start, stop), sign) for start, stop, sign in self.shape.blocks
        ]
        signed = [Sparse(sign * block.entries, block.pattern) for block, sign in inequalities]
        return scale_rows(stacked([full(objectives), *signed]), self.live.astype(objectives.dtype))

    def just_inside(self, x: Array) -> Array:
        return x if self.box is None else self.box.just_inside(x)

    def project(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)

    def beside(self, x: Array, step: Array) -> Array:
        """x + step, with the step turned round in each variable that would leave the box."""
        return self.project(x + jnp.where(self.project(x + step) == x + step, step, -step))

    def _objectives(self, values: Array) -> Array:
        return values if self.order is None else dot(self.order, values)

    def _inequalities(self, values: Array) -> list[Array]:
        return [sign * values[start:stop] for start, stop, sign in self.shape.blocks]
