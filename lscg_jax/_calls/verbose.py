"""`verbose=True`: a line for each iteration and event, and the test that ended the solve."""

import jax
import numpy as np

from lscg_jax._problem.task import Event, Report
from lscg_jax.result import Status

_MOST_VALUES = 4  # in a line
_TESTS = {
    Status.MAX_ITER: "the work has reached max_iter = {max_iter}",
    Status.LINE_SEARCH_FAILED: "no step lowers the values, after {n_iter} iterations",
    Status.PRECISION_LIMIT: "round-off hides any further decrease, after {n_iter} iterations",
    Status.NON_FINITE: "a value, a slope or a step is not finite",
    Status.UNBOUNDED: "x or a value has left the start's scale far behind",
    Status.INFEASIBLE: "the violation has a local minimum of {violation:.3g}",
}


class Printer:
    """Hears the report of every trial, and prints those with news."""

    def __init__(self) -> None:
        self._last: tuple[int, Event] | None = None

    def __call__(self, report: Report) -> None:
        report = jax.tree.map(np.asarray, report)
        status, news = Status(int(report.status)), (int(report.n_iter), Event(int(report.event)))
        ended = status != Status.RUNNING
        if self._last is None and (ended or report.settled):
            violation = "" if report.violation is None else " violation"
            print(f"{'iter':>5} {'|theta|':>9} {'step':>9}{violation}  values")
        if ended or (report.settled and news != self._last):
            print(_line(report, Event.NONE if ended else news[1]), flush=True)
            self._last = None if ended else news
        if ended:
            print(f"{status.name}: {_test(report, status)}.", flush=True)


def _line(report: Report, event: Event) -> str:
    numbers = [abs(report.theta), report.step_size, report.violation]
    cells = [f"{number:9.2e}" for number in numbers if number is not None]
    cells += [f"{value: .8e}" for value in report.fun[:_MOST_VALUES]]
    cells += ["..."] * (len(report.fun) > _MOST_VALUES)
    cells += [] if event == Event.NONE else [f" {event.name.lower().replace('_', ' ')}"]
    return f"{report.n_iter:5d} {' '.join(cells)}"


def _test(report: Report, status: Status) -> str:
    theta, tol = abs(report.theta), report.tol
    numbers = f"|theta| = {theta:.3g} {'<=' if theta <= tol else '>'} tol = {tol:.3g}"
    if status == Status.CONVERGED:
        return numbers if theta <= tol else f"round-off has stopped progress, with {numbers}"
    test = _TESTS[status].format(**report._asdict())
    return f"{test}, with {numbers}" if np.isfinite(theta) else test
