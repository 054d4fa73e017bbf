"""The host's loop as a program: many trials in one call.

It calls the very kernels that the host does, so a solve can change over in the middle.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime.arrays import select
from lscg_jax._runtime.host import stages
from lscg_jax._runtime.host.stages import EngineStages, Lanes, News, Plan


def compile_slice(plan: Plan, functions: Any, aux: Any, parameters: Any, shared: Any) -> Any:
    """`program(parameters, shared, steps, lanes)` returns what a trial does, and the steps made."""
    engine = EngineStages(*stages.engine_stages(plan))
    programs = EngineStages(*(stage.program for stage in engine))
    jacobian, values = (s.program for s in stages.function_stages(plan, functions, parameters))

    def trials(parameters: Any, shared: Any, steps: Array, lanes: Lanes) -> Any:
        def step(now: Any) -> Any:
            lanes, before, kept, count = now
            lanes, news, found = stages.trial(programs, jacobian, values, parameters, shared, lanes)
            kept = (jax.vmap(select) if plan.lanes else select)(news.keeps_aux, found, kept)
            return (
                lanes,
                news._replace(keeps_aux=before.keeps_aux | news.keeps_aux),
                kept,
                count + 1,
            )

        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), plan.rows(aux))
        running = lanes.query.wanted
        start = lanes, News(running, jnp.zeros_like(running), None), blank, jnp.int32(0)
        return lax.while_loop(lambda now: now[1].running.any() & (now[3] < steps), step, start)

    lanes, steps = engine.ask_jacobian.operands[2][0], jax.ShapeDtypeStruct((), jnp.int32)
    lowered = jax.jit(trials).lower(parameters, shared, steps, lanes)
    return lowered.compile(plan.compiler_options)
