"""A batch on a CPU: one member after another, with the whole loop compiled as one kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime import xla
from lscg_jax._runtime.arrays import while_loop
from lscg_jax._runtime.job import Axes, Job


def run_serially(job: Job, axes: Axes, inputs: Any, on_cpu: bool = True) -> Any:
    traced = job.alone.trace(axes.member(inputs, jnp.int32(0)))
    kernel = xla.for_one_kernel(traced) if on_cpu else None
    one = kernel or (xla.for_cpu(traced) if on_cpu else job.alone)

    def run(inputs: Any) -> Any:
        if not axes.sizes:
            return one(inputs)

        def run_next(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            index, outputs = carry
            return index + 1, jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0),
                outputs,
                one(axes.member(inputs, index)),
            )

        start = (jnp.int32(0), axes.blank_outputs(traced.out_info, inputs))
        return axes.unravel(while_loop(lambda carry: carry[0] < axes.count, run_next, start)[1])

    return xla.as_one_kernel(run, inputs) if kernel else run(inputs)
