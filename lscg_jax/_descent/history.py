"""The history of a solve, as the log of its loop."""

import dataclasses
from typing import Any

import jax
from jax import Array

from lscg_jax._descent.state import State, Task
from lscg_jax._runtime.job import Log
from lscg_jax.result import History, Result


def history_log(task: Task) -> Log | None:
    length, m = task.options.max_iter + 1, task.objective.program.m

    def entry(state: State) -> tuple[Array, History]:
        it = state.iterate
        return state.counts.n_iter, History(it.point.x, it.fun[:m], it.theta, it.step_size, it.beta)

    return Log(length, entry, _attach) if task.options.history else None


def _attach(outputs: Any, history: History) -> Any:
    def is_result(node: Any) -> bool:
        return isinstance(node, Result)

    return jax.tree.map(
        lambda node: dataclasses.replace(node, history=history) if is_result(node) else node,
        outputs,
        is_leaf=is_result,
    )
