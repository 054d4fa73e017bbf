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
    entry: Callable[[Any], tuple[Array, Any]]  # the index and the row, for a state
    attach: Callable[[Any, Any], Any]  # the outputs, with the table in them

    def blank(self, state: Any, *leading: int) -> Any:
        def rows(leaf: Any) -> Array:
            return jnp.full((*leading, self.length, *leaf.shape), jnp.nan, leaf.dtype)

        return jax.tree.map(rows, self.entry(state)[1])

    def write(self, table: Any, state: Any) -> Any:
        index, row = self.entry(state)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), table, row
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`finish(inputs, state)`, after `advance(inputs, state)` for as long as `running(state)`."""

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

        job = Job(flat(self.begin), flat(self.advance), self.running, flat(self.finish), self.log)
        return job, leaves

    @functools.cached_property
    def alone(self) -> Any:
        """The whole loop for one member. It is jitted so that it is traced only once."""

        def loop(inputs: Any) -> Any:
            def step(now: tuple[Any, Any]) -> tuple[Any, Any]:
                state = self.advance(inputs, now[0])
                return state, log and log.write(now[1], state)

            log, state = self.log, self.begin(inputs)
            start = state, log and log.blank(state)
            state, table = while_loop(lambda now: self.running(now[0]), step, start)
            outputs = self.finish(inputs, state)
            return log.attach(outputs, table) if log else outputs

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
