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
from lscg_jax._runtime.arrays import cond, while_loop, zeros


class Log(NamedTuple):
    """A table that gets a row after each step. It is kept outside the state, since the accelerator
    path copies the whole state at each step."""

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
    optional: bool = False  # the last input is a flag, without which the outputs mean nothing

    def only_if(self) -> "Job":
        """The job for pairs of inputs and a flag. It takes no step where the flag is false."""
        log = self.log
        return Job(
            lambda pair: (self.begin(pair[0]), pair[1]),
            lambda pair, now: (self.advance(pair[0], now[0]), now[1]),
            lambda now: self.running(now[0]) & now[1],
            lambda pair, now: self.finish(pair[0], now[0]),
            log and Log(log.length, lambda pair, now: log.entry(pair[0], now[0])),
            optional=True,
        )

    def on_leaves(self, inputs: Any) -> tuple["Job", list[Any]]:
        """The same job for a list of leaves. JAX's caches keep the structure of any argument for
        good, and with that of these inputs they would keep the user's data."""
        leaves, tree = jax.tree.flatten(inputs)

        def flat(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda leaves, *rest: function(jax.tree.unflatten(tree, leaves), *rest)

        log = self.log and self.log._replace(entry=flat(self.log.entry))
        parts = flat(self.begin), flat(self.advance), self.running, flat(self.finish)
        return Job(*parts, log, self.optional), leaves

    def loop(
        self, inputs: Any, state: Any, table: Any, go_on: Callable[[Any, Array], Array]
    ) -> tuple[Any, Array, Any]:
        """The state, the number of steps and the table, once `go_on(state, steps)` is false."""

        def step(now: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
            state = self.advance(inputs, now[0])
            return state, now[1] + 1, self.log and self.log.write(now[2], inputs, state)

        return while_loop(lambda now: go_on(*now[:2]), step, (state, jnp.int32(0), table))

    @functools.cached_property
    def alone(self) -> Any:
        """The whole loop for one member. It is jitted so that it is traced only once."""

        @jax.jit
        def loop(inputs: Any) -> Any:
            state = self.begin(inputs)
            table = self.log and self.log.blank(inputs, state)
            state, _, table = self.loop(inputs, state, table, lambda state, _: self.running(state))
            return self.finish(inputs, state), table

        def if_wanted(inputs: Any) -> Any:
            def skip() -> Any:
                return xla.vary_like(zeros(loop.eval_shape(inputs)), inputs)

            return cond(inputs[-1], lambda: xla.vary_like(loop(inputs), inputs), skip)

        return jax.jit(if_wanted) if self.optional else loop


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
        return xla.vary_like(zeros(shapes, self.count), like)

    def unravel(self, outputs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(self.sizes + leaf.shape[1:]), outputs)
