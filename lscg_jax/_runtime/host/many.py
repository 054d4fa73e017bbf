"""Many solves, driven by the host: they advance together in lanes, which are refilled.

The clock decides which solves share a trial and a core. That changes no result.
"""

import concurrent.futures
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lscg_jax._runtime import threads
from lscg_jax._runtime.host.driver import Driver

_TRIAL_SECONDS = 5e-3  # of work in a trial, beside which its messages cost little
_LANES_PER_TRIAL = 16  # so many lanes pay as much for being packed as a trial does for its messages


def work(trials: np.ndarray) -> float:
    """What driving solves of so many trials costs, in the trials of a single solve."""
    return float(trials.max(initial=0) + trials.sum() / _LANES_PER_TRIAL)


class Solved(NamedTuple):
    """NumPy arrays, with a row for each solve."""

    outputs: Any
    aux: Any
    history: Any
    trials: np.ndarray  # a slice counts as one
    done: np.ndarray  # false where the trials ran out


def solve_many(
    driver: Driver,
    tasks: Any,
    max_trials: float = math.inf,
    report: Callable[[int], Any] = lambda _: None,
    deadline: float = math.inf,
    spent: float = 0,
) -> Solved:
    """`tasks` is the driver's task, with a row for each solve in the leaves that differ between
    them. `report` hears how many more have finished. With `max_trials`, the caller does the fusing.
    Past the `deadline` of `time.monotonic`, a solve is finished as it stands after its next trial.
    `spent` is the `work` of the call's earlier solves.
    """
    own = driver.programs.plan.parts(True, jax.tree.leaves(tasks))
    batch = _Batch(driver, own, max_trials, report, deadline, spent)
    try:
        if max_trials:
            batch.work(leader=True)
        for helper in batch.helpers:
            helper.result()
    finally:
        batch.stopped = True
    if driver.programs.relay is not None:
        _hand_over(driver, tasks, batch.solved, max_trials, deadline, spent)
    return batch.solved


def _hand_over(
    driver: Driver, tasks: Any, solved: Solved, max_trials: float, deadline: float, spent: float
) -> None:
    """Let a relay's second engine go on where it has to, and write what it finds into `solved`."""
    relay: Any = driver.programs.relay
    if not len(rows := np.flatnonzero(relay.hands_over(solved.outputs))):
        return
    second = driver.second(driver.programs.outputs)
    leaves, tree = jax.tree.flatten(relay.second_task(tasks, solved.outputs))
    owned = zip(leaves, second.programs.plan.own, strict=True)
    leaves = [leaf[rows] if own else leaf for leaf, own in owned]
    more = solve_many(
        second, jax.tree.unflatten(tree, leaves), max_trials, deadline=deadline, spent=spent
    )
    pairs = zip((*solved.outputs, solved.aux), (*more.outputs, more.aux), strict=True)
    for into, found in pairs:
        if into is not None and found is not None:
            _copy(into, rows, found, more.done)
    for into, found in zip(solved.history or (), more.history or (), strict=True):
        into[rows] = np.where(np.isnan(found), into[rows], found)
    solved.trials[rows] += more.trials
    solved.done[rows] = more.done


class _Batch:
    def __init__(
        self,
        driver: Driver,
        own: list[np.ndarray],
        max_trials: float,
        report: Any,
        deadline: float,
        spent: float,
    ) -> None:
        programs, self._count = driver.programs, len(own[0])
        self._driver, self._own, self._stages = driver, own, programs.compiled()[0]
        self._max_trials, self._report, self._deadline = max_trials, report, deadline
        self._spent = spent
        self._queued, self._lock, self.stopped = 0, threading.Lock(), False
        self.helpers: list[concurrent.futures.Future[None]] = []
        self.solved = Solved(
            _zeros(programs.outputs, self._count),
            _zeros(programs.blank.aux, self._count),
            programs.blank_history(self._count),
            np.zeros(self._count, int),
            np.zeros(self._count, bool),
        )

    def work(self, leader: bool = False) -> None:
        """Take solves from the queue into lanes of this thread's own, until it is empty."""
        programs = self._driver.programs
        width = programs.plan.lanes or 1
        lanes = programs.idle_lanes
        members, running = np.full(width, -1), np.zeros(width, bool)  # the solve in each lane
        while not self.stopped:
            # Costly solves get few lanes, so that other cores can take the rest.
            wanted = min(int(_TRIAL_SECONDS / programs.pace.seconds) + 1, width)
            busy = np.count_nonzero(running)
            if not busy or (2 * busy <= wanted and self._queued < self._count):
                self._collect(lanes, members, running)
                lanes = self._refill(lanes, members, running, wanted - busy)
                if not (busy := np.count_nonzero(running)):
                    return
            lanes, news, aux = self._driver.advance(lanes, int(busy), self._spent)
            self._record(members, running, news, aux)
            running = np.asarray(news.running)
            if self._max_trials < math.inf:
                lanes = self._drop_long_ones(lanes, members, running)
            if time.monotonic() > self._deadline:
                running = np.zeros(width, bool)
                lanes = _only(lanes, running)
            waiting = programs.pace.seconds * (self._count - self._queued)
            if leader and not self.helpers and waiting > _TRIAL_SECONDS:
                self.helpers = [threads.start(self.work, k) for k in range(1, threads.cores())]

    def _refill(self, lanes: Any, members: np.ndarray, running: np.ndarray, most: Any) -> Any:
        with self._lock:
            first = self._queued
            self._queued = last = min(first + int(most), self._count)
        if first == last:
            return lanes
        fresh = ~running & (np.cumsum(~running) <= last - first)
        members[fresh], running[fresh] = np.arange(first, last), True
        own = [leaf[members] for leaf in self._own]
        return self._stages.begin(self._driver.shared, fresh, (own,), lanes)[0]

    def _record(self, members: np.ndarray, running: np.ndarray, news: Any, aux: Any) -> None:
        self.solved.trials[members[running]] += 1
        if aux is not None:
            _copy(self.solved.aux, members, aux, np.asarray(news.keeps_aux))
        if self.solved.history is not None:
            index = np.asarray(news.entry[0])[running]
            for column, entries in zip(self.solved.history, news.entry[1], strict=True):
                column[members[running], index] = np.asarray(entries)[running]

    def _drop_long_ones(self, lanes: Any, members: np.ndarray, running: np.ndarray) -> Any:
        long = running & (self.solved.trials[members] >= self._max_trials)
        if not long.any():
            return lanes
        members[long], running[long] = -1, False
        return _only(lanes, running)

    def _collect(self, lanes: Any, members: np.ndarray, running: np.ndarray) -> None:
        finished = (members >= 0) & ~running
        if finished.any():
            outputs = self._stages.finish(self._driver.shared, finished, (lanes,), None)[1]
            _copy(self.solved.outputs, members, outputs, finished)
            self.solved.done[members[finished]], members[finished] = True, -1
            self._report(np.count_nonzero(finished))


def evaluate_many(driver: Driver, x: np.ndarray) -> np.ndarray:
    """The exact values at the rows of x. Costly ones are shared among the cores."""
    programs, width = driver.programs, driver.programs.plan.lanes or 1
    blank: Any = programs.idle_lanes.query

    def evaluate(x: np.ndarray) -> np.ndarray:
        pieces = []
        for first in range(0, len(x), width):
            rows = first + np.arange(width)
            query = blank._replace(x=x[np.minimum(rows, len(x) - 1)], exact=rows < len(x))
            pieces.append(driver.evaluate(query)[0].exact)
        return np.concatenate([*map(np.asarray, pieces)])[: len(x)]

    costly = programs.value_pace.seconds * len(x) > 4 * _TRIAL_SECONDS
    parts = np.array_split(x, min(threads.cores(), len(x)) if costly else 1)
    helpers = [threads.start(functools.partial(evaluate, p), k) for k, p in enumerate(parts) if k]
    began = time.perf_counter()
    own = evaluate(parts[0])
    programs.value_pace.record(began, len(own))
    return np.concatenate([own, *(helper.result() for helper in helpers)])


def _only(lanes: Any, running: np.ndarray) -> Any:
    return lanes._replace(query=jax.tree.map(np.asarray, lanes.query).only_if(running))


def _zeros(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda shape: np.zeros((count, *shape.shape), shape.dtype), shapes)


def _copy(into: Any, members: np.ndarray, rows: Any, marked: np.ndarray) -> None:
    places = members[marked]
    for table, leaf in zip(jax.tree.leaves(into), jax.tree.leaves(rows), strict=True):
        table[places] = np.asarray(leaf)[marked]
