"""One solve, driven by the host."""

import itertools
from typing import Any

import numpy as np

from lscg_jax._runtime.host.driver import Driver


def solve_one(driver: Driver, listener: Any = None) -> tuple[Any, Any, Any]:
    """The engine's outputs, the auxiliary output, and the history."""
    history, relay = driver.programs.blank_history(), driver.programs.relay
    outputs, aux = _run(driver, history, listener)
    if relay is not None and relay.hands_over(outputs):
        outputs, aux = _run(driver.second(outputs), history, listener)
    return outputs, aux, history


def _run(driver: Driver, history: Any, listener: Any) -> tuple[Any, Any]:
    engine, aux = driver.programs.compiled()[0], None
    lanes = engine.begin(driver.shared, np.True_, ([],), None)[0]
    for trials in itertools.count():
        lanes, (running, keeps_aux, entry, report), found = driver.advance(lanes, 1, trials)
        if listener is not None:
            listener(report)
        if found is not None and np.asarray(keeps_aux):
            aux = found
        if history is not None:
            for column, value in zip(history, entry[1], strict=True):
                column[int(entry[0])] = value
        if not running:
            break
    return engine.finish(driver.shared, np.True_, (lanes,), None)[1], aux
