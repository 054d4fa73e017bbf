"""A batch on an accelerator: a fixed number of members, each in its own *lane*, take their steps
together under `vmap`. A lane whose member has finished takes the next one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime import memory
from lscg_jax._runtime.arrays import in_lockstep, select, while_loop
from lscg_jax._runtime.job import Axes, Job
from lscg_jax._runtime.xla import vary_like

DEFAULT_LANES = 1 << 19
# The last members move to a pool that is so many times narrower, and has at most so many lanes.
_NARROWING, _NARROW = 8, 8192
# Between two tests of whether lanes have finished. The host waits for each test, and a member that
# has finished idles until the next.
_STEPS = 4


class _Pool(NamedTuple):
    members: Array  # the member in each lane; past the last one, the lane is idle
    states: Any
    queued: Array  # the first member that has not begun
    outputs: Any
    tables: Any  # each member's log
    useful_steps: Array
    lane_steps: Array


@in_lockstep()
def run_in_lanes(job: Job, axes: Axes, inputs: Any, lanes: int) -> tuple[Any, Array]:
    """The outputs of all members, and the share of lane-steps that advanced a running one.

    Once the queue is empty the slowest members would keep all lanes waiting, so the last few move
    to a narrower pool. That compiles the loop twice, which pays only for a queue or many lanes.
    """
    count, log, first = axes.count, job.log, axes.member(inputs, jnp.int32(0))

    def each(fun: Any, members: Array, *states: Any, inputs: Any = inputs) -> Any:
        def one(member: Array, *state: Any) -> Any:
            return fun(axes.member(inputs, jnp.minimum(member, count - 1)), *state)

        return jax.vmap(one)(members, *states)

    @jax.jit
    def advance(inputs: Any, members: Array, states: Any) -> Any:
        def if_running(inputs: Any, state: Any) -> Any:
            return select(job.running(state), job.advance(inputs, state), state)

        return each(if_running, members, states, inputs=inputs)

    def step(_: Array, pool: _Pool) -> _Pool:
        busy = (pool.members < count) & jax.vmap(job.running)(pool.states)
        pool = pool._replace(
            states=advance(inputs, pool.members, pool.states),
            useful_steps=pool.useful_steps + jnp.sum(busy, dtype=jnp.float32),
            lane_steps=pool.lane_steps + len(busy),
        )
        if log:
            index, rows = each(log.entry, pool.members, pool.states)
            tables = jax.tree.map(
                lambda table, row: table.at[pool.members, index].set(row, mode="drop"),
                pool.tables,
                rows,
            )
            pool = pool._replace(tables=tables)
        return vary_like(pool, inputs)

    def refilled(pool: _Pool) -> _Pool:
        finished = (pool.members < count) & ~jax.vmap(job.running)(pool.states)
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

    def run(pool: _Pool, until: int) -> _Pool:
        return while_loop(
            lambda pool: jnp.sum(pool.members < count) > until,
            lambda pool: refilled(lax.fori_loop(0, _STEPS, step, pool)),
            pool,
        )

    width = min(lanes, count)
    while True:
        members = jnp.arange(width, dtype=jnp.int32)
        members, states = vary_like((members, each(job.begin, members)), inputs)
        needed = memory.scratch(advance.trace(inputs, members, states).jaxpr)
        needed += memory.bytes_of(states)
        if width == 1 or needed <= (budget := memory.for_lanes()):
            break
        width = max(int(0.9 * width * budget / needed), 1)

    zero = jnp.zeros((), jnp.float32)
    outputs = axes.blank_outputs(
        jax.eval_shape(lambda i: job.finish(i, job.begin(i)), first), inputs
    )
    tables = log and log.blank(first, job.begin(first), count)
    pool = _Pool(members, states, jnp.int32(width), outputs, tables, zero, zero)
    pool, narrow = vary_like(pool, inputs), min(width // _NARROWING, _NARROW)
    if (count > width or width > _NARROW) and narrow:
        pool = run(pool, until=narrow)
        keep = jnp.argsort(pool.members)[:narrow]
        states = jax.tree.map(lambda leaf: leaf[keep], pool.states)
        pool = pool._replace(members=pool.members[keep], states=states)
    pool = run(pool, until=0)
    return axes.unravel((pool.outputs, pool.tables)), pool.useful_steps / pool.lane_steps
