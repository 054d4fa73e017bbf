"""A loop to run for each member of a batch, and the batch of its inputs."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime import xla
from lscg_jax._runtime.arrays import while_loop


class Log(NamedTuple):
    """A table that gets a row after each step. It is no part of the state, which lanes copy."""

    length: int
    entry: Callable[[Any, Any], tuple[Array, Any]]  # the index and the row, for inputs and a state

    def blank(self, inputs: Any, state: Any, *leading: int) -> Any:
        def rows(leaf: Any) -> Array:
            return jnp.full((*leading, self.length, *leaf.shape), jnp.nan, leaf.dtype)

        return jax.tree.map(rows, self.entry(inputs, state)[1])

    def write(self, table: Any, inputs: Any, state: Any) -> Any:
        index, row = self.entry(inputs, state)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), table, row
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`advance(inputs, state)` for as long as `running(state)`. Its outputs are
    `finish(inputs, state)`, and the log's table or None."""

    begin: Callable[[Any], Any]
    advance: Callable[[Any, Any], Any]
    running: Callable[[Any], Array]
    finish: Callable[[Any, Any], Any]
    log: Log | None = None

    def on_leaves(self, inputs: Any) -> tuple["Job", list[Any]]:
        """The same job for a list of leaves. JAX's caches keep the structure of any argument for
        good, and with that of these inputs they would keep the user's data."""
        leaves, tree = jax.tree.flatten(inputs)

        def flat(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda leaves, *rest: function(jax.tree.unflatten(tree, leaves), *rest)

        log = self.log and self.log._replace(entry=flat(self.log.entry))
        return Job(
            flat(self.begin), flat(self.advance), self.running, flat(self.finish), log
        ), leaves

    def loop(
        self, inputs: Any, state: Any, table: Any, go_on: Callable[[Any, Array], Array]
    ) -> tuple[Any, Any]:
        """The state and the table, after steps for as long as `go_on(state, steps so far)`."""

        def step(now: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
            state = self.advance(inputs, now[0])
            return state, now[1] + 1, self.log and self.log.write(now[2], inputs, state)

        return while_loop(lambda now: go_on(*now[:2]), step, (state, jnp.int32(0), table))[::2]

    @functools.cached_property
    def alone(self) -> Any:
        """The whole loop for one member. It is jitted so that it is traced only once."""

        def loop(inputs: Any) -> Any:
            state = self.begin(inputs)
            table = self.log and self.log.blank(inputs, state)
            state, table = self.loop(inputs, state, table, lambda state, _: self.running(state))
            return self.finish(inputs, state), table

        return jax.jit(loop)


@dataclasses.dataclass(frozen=True)
class Axes:
    """The nested axes of a batch, outermost first, and which of them each input leaf has.

    Leaves are indexed, not broadcast, so data that all members share is never copied.
    """

    sizes: tuple[int, ...]
    present: tuple[tuple[bool, ...], ...]

    @classmethod
    def none(cls, inputs: Any) -> "Axes":
        return cls((), ((),) * len(jax.tree.leaves(inputs)))

    @classmethod
    def of_rows(cls, inputs: Any, batched: list[Array]) -> "Axes":
        """One axis, which these leaves of the inputs have."""
        flags = [any(leaf is rows for rows in batched) for leaf in jax.tree.leaves(inputs)]
        return cls.none(inputs).nest(len(batched[0]), flags)

    def nest(self, size: int, batched: Any) -> "Axes":
        """Add an outer axis, which the leaves marked in the pytree `batched` have."""
        flags = jax.tree.leaves(batched)
        present = tuple((flag, *rest) for flag, rest in zip(flags, self.present, strict=True))
        return Axes((size, *self.sizes), present)

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def member(self, inputs: Any, index: Array) -> Any:
        """The inputs of one member, counted in row-major order."""
        leaves, tree = jax.tree.flatten(inputs)
        for axis, size in enumerate(self.sizes):
            inner = math.prod(self.sizes[axis + 1 :])
            position = index if inner == 1 else lax.div(index, jnp.int32(inner))
            position = position if axis == 0 else lax.rem(position, jnp.int32(size))
            leaves = [
                lax.dynamic_index_in_dim(leaf, position, keepdims=False) if present[axis] else leaf
                for leaf, present in zip(leaves, self.present, strict=True)
            ]
        return jax.tree.unflatten(tree, leaves)

    def member_shapes(self, inputs: Any) -> Any:
        leaves, tree = jax.tree.flatten(inputs)
        return jax.tree.unflatten(
            tree,
            [
                jax.ShapeDtypeStruct(jnp.shape(leaf)[sum(present) :], jax.typeof(leaf).dtype)
                for leaf, present in zip(leaves, self.present, strict=True)
            ],
        )

    def blank_outputs(self, shapes: Any, like: Any) -> Any:
        blank = jax.tree.map(lambda leaf: jnp.zeros((self.count, *leaf.shape), leaf.dtype), shapes)
        return xla.vary_like(blank, like)

    def unravel(self, outputs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(self.sizes + leaf.shape[1:]), outputs)
