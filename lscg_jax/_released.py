"""Opening the Optax states that the first two releases pickled.

Those pickles name private classes. Each name that the package no longer has stands for a plain
tuple here, so the classes and their modules are free to move. Training goes on from the
parameters, and of the old state only θ and the status are read. Later states name no such class.
"""

import importlib
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax

_CLASSES = {
    # The first release.
    "state": "Iterate State",
    "point": "Point",
    "line_search.base": "Line Trial",
    "line_search.scouting": "_Samples",
    "methods.quasi_newton": "_Pairs",
    # The second. A class that keeps one of these names must keep its number of fields.
    "_descent.state": "Counts Iterate State Watch",
    "_descent.point": "Point",
    "_descent.stop": "Gauge",
    "_descent.metric": "Dense Diagonal Identity",
    "_descent.line_search.base": "Line Trial",
    "_descent.line_search.scouting": "_Samples",
    "_descent.check.probe": "Probe",
    "_descent.check.sketch": "Sketch",
    "_descent.check.stage": "Check",
    "_descent.check.sweep": "Sweep",
    "methods._quasi_newton": "_Pairs",
}
# By the length of the state: where θ is in its iterate, and where the status is.
_PLACES = {11: (5, 3), 9: (8, 4)}


def register_classes() -> None:
    """A pickle names `DescentState` before its contents, so that class's module calls this."""
    for path, names in _CLASSES.items():
        module = _module(f"lscg_jax.{path}")
        for name in names.split():
            vars(module).setdefault(name, _Fields)


def _module(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, types.ModuleType(name))


class _Fields:
    def __new__(cls, *fields: Any) -> Any:
        return fields


def theta_and_status(inner: Any) -> tuple[jax.Array, jax.Array]:
    """Of the `inner` of a `DescentState`, from any release."""
    if isinstance(inner, Mapping):
        return inner["iterate_theta"], inner["status"]
    theta, status = _PLACES[len(inner)]
    return inner[0][theta], inner[status]
