"""Fronts of costly designs with constraints, each in a new process."""

import os
import tempfile
from functools import partial
from typing import Any

import lscg_jax as lscg
from benchmarks import engineering
from benchmarks.measure import header, in_fresh_process, row, seconds

JOBS = {
    "A heated plate of 576 cells": engineering.heat,
    "The same with 5,776": partial(engineering.heat, 76),
    "A beam of 768 cells": engineering.beam,
    "A truss of 260 bars, with 780 stress limits": partial(engineering.gantry, 20, 2.5e8),
}


def _traced(name: str) -> tuple[Any, ...]:
    front, time = seconds(partial(lscg.pareto_front, **JOBS[name](), n_points=25))
    return front.status, len(front), front.n_jac, time


def compare() -> None:
    """The Jacobians include Hessian products. The cache is empty."""
    header("problem", "status", "points", "Jacobians", "s")
    for name in JOBS:
        with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
            row(name, *in_fresh_process(_traced, name))
