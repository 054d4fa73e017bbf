"""Running one solve, for `minimize` and `minimize_toward`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lscg_jax._calls import derivatives
from lscg_jax._calls.engines import engine_for
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import present, with_call
from lscg_jax._calls.verbose import Printer
from lscg_jax._problem.arguments import Data, Given
from lscg_jax._problem.call import Call
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import batch, fused, host
from lscg_jax._runtime.chunks import on_host
from lscg_jax._runtime.fused import Problem
from lscg_jax.result import Result

Pose = Callable[..., Problem]
"""`pose(call, options, data, x0, *more)`, which is called while tracing."""


def solve(
    pose: Pose, given: Given, options: Options, *start: Any, by_position: tuple[Any, ...] = ()
) -> Result:
    def run(call: Call, data: Data) -> Result:
        build = _compile_hosted if host.can_drive(data, start) else compile_fused
        return call.cached(build, pose, options)(data, *start)

    return with_call(run, given, options, Layout.of(start[0]), start, by_position=by_position)


def _listener(options: Options) -> Printer | None:
    return Printer() if options.verbose else None


def _compile_hosted(call: Call, pose: Pose, options: Options) -> Any:
    posed = functools.partial(pose, call, options)
    drive = host.driven(engine_for, posed, options.history_rows, reports=bool(options.verbose))

    @on_host
    def minimize(data: Data, *start: Any) -> Result:
        driver = drive(data, *start)
        solution, aux, history = host.solve_one(driver, _listener(options))
        x, history = jax.tree.map(np.asarray, (solution.result.x, history))
        result = present(
            driver.programs.blank.program, dataclasses.replace(solution.result, x=x), aux, history
        )
        x, history = jax.device_put((result.x, result.history))
        return dataclasses.replace(result, x=x, history=history)

    return minimize


def compile_fused(
    call: Call, pose: Pose, options: Options, lanes: int | None = None
) -> Callable[..., Result]:
    """The whole solve as one program, which has batching and differentiation rules."""

    def run(problem: Problem) -> derivatives.Found:
        job = fused.job(engine_for(problem.task), options.history_rows, _listener(options))
        (solution, aux), history = batch.run(job, problem, lanes)
        return derivatives.Found(solution, aux, history)

    @jax.jit
    def minimize(data: Data, *start: Any) -> Result:
        problem = pose(call, options, data, *start)
        solution, aux, history = derivatives.solve(run, problem, options.hold_weights)
        return present(problem.functions.program, solution.result, aux, history)

    return minimize
