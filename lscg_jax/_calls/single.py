"""Running one solve, for `minimize` and `minimize_toward`."""

from collections.abc import Callable
from typing import Any

import jax

from lscg_jax._calls import derivatives
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import present
from lscg_jax._problem.arguments import Data, Given
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import batch, fused
from lscg_jax._runtime.cache import Call
from lscg_jax._runtime.fused import Problem
from lscg_jax._runtime.seam import Engine
from lscg_jax.result import Result

Pose = Callable[..., Problem]
"""`pose(call, options, data, x0, *more)`, which is called while tracing."""


def solve(engine: Engine, pose: Pose, given: Given, options: Options, *start: Any) -> Result:
    run = given.call.cached(compile_fused, engine, pose, options)
    return given.run(lambda data: run(data, *start), options.form, lambda: Layout.of(start[0]))


def compile_fused(
    call: Call, engine: Engine, pose: Pose, options: Options, lanes: int | None = None
) -> Callable[..., Result]:
    """The whole solve as one program, which has batching and differentiation rules."""

    def run(problem: Problem) -> derivatives.Found:
        job = fused.job(engine, options.history_rows)
        (solution, aux), history = batch.run(job, problem, lanes)
        return derivatives.Found(solution, aux, history)

    @jax.jit
    def minimize(data: Data, *start: Any) -> Result:
        problem = pose(call, options, data, *start)
        solution, aux, history = derivatives.solve(run, problem, options.hold_weights)
        return present(problem.functions.program, solution.result, aux, history)

    return minimize
