"""Running a loop for many inputs: what `vmap` of a solve turns into, on each platform."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from lscg_jax._runtime import xla
from lscg_jax._runtime.job import Axes, Job
from lscg_jax._runtime.lanes import DEFAULT_LANES, run_in_lanes
from lscg_jax._runtime.memory import bytes_of, check_memory
from lscg_jax._runtime.serial import run_serially
from lscg_jax._runtime.warn import warn

SERIAL = 0
"""In place of a number of lanes, for a caller who knows that the program will run on a CPU."""


def run(job: Job, inputs: Any, lanes: int | None = None, wanted: Array | None = None) -> Any:
    """Run a job. Each `vmap` around this call adds an axis to one flat batch.

    Plain `vmap` of a loop would make every member wait for the slowest, at each nested loop. A
    number of `lanes` asks for the accelerator's path on every platform. A member that is not
    `wanted` takes no step, and its outputs mean nothing.
    """
    if wanted is not None:
        job, inputs = job.only_if(), (inputs, wanted)
    return _run(*job.on_leaves(inputs), lanes, None)


def _run(job: Job, inputs: list[Any], lanes: int | None, axes: Axes | None) -> Any:
    if axes is None and xla.trace(job.alone, inputs)[1]:
        return job.alone(inputs)  # a β closes over a tracer, which a batching rule cannot see
    known = Axes.none(inputs) if axes is None else axes
    if job.log and known.sizes:
        tables = job.alone.eval_shape(jax.eval_shape(known.member, inputs, np.int32(0)))[1]
        size = known.count * bytes_of(tables)
        check_memory(size, f"`history` for {known.count:,} starts", "Lower `max_iter`.")

    @xla.custom_vmap
    def batch(inputs: Any) -> Any:
        if lanes == SERIAL:
            return run_serially(job, known, inputs)
        if lanes is not None:
            return _run_on_accelerator(job, known, inputs, lanes)
        return lax.platform_dependent(
            inputs,
            cpu=lambda inputs: run_serially(job, known, inputs),
            default=lambda inputs: _run_on_accelerator(job, known, inputs, None),
        )

    @batch.def_vmap
    def add_axis(size: int, batched: Any, inputs: Any) -> tuple[Any, Any]:
        outputs = _run(job, inputs, lanes, known.nest(size, batched[0]))
        return outputs, jax.tree.map(lambda _: True, outputs)

    if not known.count:
        shapes = jax.eval_shape(job.alone, known.member_shapes(inputs))
        return known.unravel(known.blank_outputs(shapes, inputs))
    return batch(inputs)


def _run_on_accelerator(job: Job, axes: Axes, inputs: Any, lanes: int | None) -> Any:
    """Without `lanes`, this is traced on a CPU too, in case the program is exported."""
    if axes.count > 1:
        try:
            width = lanes or DEFAULT_LANES
            return jax.jit(lambda inputs: run_in_lanes(job, axes, inputs, width)[0])(inputs)
        except (NotImplementedError, ValueError) as error:
            if lanes or jax.default_backend() != "cpu":
                warn(f"The starts run one after another, since JAX cannot batch them: {error}")
    return run_serially(job, axes, inputs, on_cpu=False)
