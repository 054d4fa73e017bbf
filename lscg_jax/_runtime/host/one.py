"""One solve, driven by the host."""

from typing import Any

import numpy as np

from lscg_jax._runtime.host.driver import Driver


def solve_one(driver: Driver) -> tuple[Any, Any, Any]:
    """The engine's outputs, the auxiliary output, and the history."""
    engine = driver.programs.compiled()[0]
    lanes = engine.begin(driver.shared, np.True_, ([],), None)[0]
    history, aux = driver.programs.blank_history(), None
    while True:
        lanes, (running, keeps_aux, entry), found = driver.advance(lanes, busy=1)
        if found is not None and np.asarray(keeps_aux):
            aux = found
        if history is not None:
            for column, value in zip(history, entry[1], strict=True):
                column[int(entry[0])] = value
        if not running:
            return engine.finish(driver.shared, np.True_, (lanes,), None)[1], aux, history
