"""A batch on an accelerator: a fixed number of members, each in its own *lane*, take their steps
together under `vmap`. A lane whose member has finished takes the next one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._runtime.arrays import select, when, while_loop
from lscg_jax._runtime.job import Axes, Job
from lscg_jax._runtime.xla import vary_like

DEFAULT_LANES = 4096
_NARROWING = 8
_STATE_BYTES = 256 << 20  # of all lanes together. A step holds a few copies of that


class _Pool(NamedTuple):
    members: Array  # the member in each lane; past the last one, the lane is idle
    states: Any
    queued: Array  # the first member that has not begun
    outputs: Any
    tables: Any  # each member's log
    useful_steps: Array
    lane_steps: Array


def run_in_lanes(job: Job, axes: Axes, inputs: Any, lanes: int) -> tuple[Any, Array]:
    """The outputs of all members, and the share of lane-steps that advanced a running one.

    Once the queue is empty the slowest members would keep all lanes waiting, so the last few move
    to a narrower pool. That compiles the loop twice, which pays only if there was a queue.
    """
    count, log, first = axes.count, job.log, axes.member(inputs, jnp.int32(0))
    shapes = jax.eval_shape(job.begin, first)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    width = max(min(lanes, count, _STATE_BYTES // size), 1)

    def each(fun: Any, members: Array, *states: Any) -> Any:
        def one(member: Array, *state: Any) -> Any:
            return fun(axes.member(inputs, jnp.minimum(member, count - 1)), *state)

        return jax.vmap(one)(members, *states)

    def advance(inputs: Any, state: Any) -> Any:
        return select(job.running(state), job.advance(inputs, state), state)

    def refill(pool: _Pool, finished: Array) -> _Pool:
        rows = jnp.where(finished, pool.members, count)
        outputs = jax.tree.map(
            lambda kept, new: kept.at[rows].set(new, mode="drop"),
            pool.outputs,
            each(job.finish, pool.members, pool.states),
        )
        taken = jnp.cumsum(finished, dtype=jnp.int32)
        members = jnp.where(finished, pool.queued + taken - 1, pool.members)
        begun = jax.vmap(select)(
            finished & (members < count), each(job.begin, members), pool.states
        )
        return pool._replace(
            members=members, states=begun, queued=pool.queued + taken[-1], outputs=outputs
        )

    def tick(pool: _Pool) -> _Pool:
        busy = pool.members < count
        pool = pool._replace(
            states=each(advance, pool.members, pool.states),
            useful_steps=pool.useful_steps + jnp.sum(busy, dtype=jnp.float32),
            lane_steps=pool.lane_steps + len(busy),
        )
        tables = pool.tables
        if log:
            index, rows = each(log.entry, pool.members, pool.states)
            tables = jax.tree.map(
                lambda table, row: table.at[pool.members, index].set(row, mode="drop"), tables, rows
            )
        finished = busy & ~jax.vmap(job.running)(pool.states)
        pool = when(jnp.any(finished), lambda p: refill(p, finished), pool._replace(tables=None))
        return pool._replace(tables=tables)

    def run(pool: _Pool, until: int) -> _Pool:
        return while_loop(lambda now: jnp.sum(now.members < count) > until, tick, pool)

    members, zero = jnp.arange(width, dtype=jnp.int32), jnp.zeros((), jnp.float32)
    outputs = axes.blank_outputs(
        jax.eval_shape(lambda i: job.finish(i, job.begin(i)), first), inputs
    )
    tables = log and log.blank(first, job.begin(first), count)
    pool = _Pool(members, each(job.begin, members), jnp.int32(width), outputs, tables, zero, zero)
    pool, narrow = vary_like(pool, inputs), width // _NARROWING
    if count > width and narrow:
        pool = run(pool, until=narrow)
        keep = jnp.argsort(pool.members)[:narrow]
        states = jax.tree.map(lambda leaf: leaf[keep], pool.states)
        pool = pool._replace(members=pool.members[keep], states=states)
    pool = run(pool, until=0)
    return axes.unravel((pool.outputs, pool.tables)), pool.useful_steps / pool.lane_steps
