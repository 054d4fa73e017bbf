"""The compiled programs of an engine and of the user's functions, as the Python loop calls them."""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._runtime import ask_tell
from lscg_jax._runtime.arrays import zeros
from lscg_jax._runtime.ask_tell import Engine, Query
from lscg_jax._runtime.python_loop import stages, store
from lscg_jax._runtime.python_loop.stages import EngineStages, Lanes, News, Plan
from lscg_jax._runtime.scheduler import Pace, Timed, padded

_MOST_UNITS = 1 << 20  # evaluations or compiled steps in one call
_CHEAP_CALLS = 25  # a `call_cost` that is a small part of an ordinary call of the compiled loop
_ENTRIES_A_CALL = 8000  # of the Jacobian, whose page faults cost as much as the calls themselves


class Settings(NamedTuple):
    most_lanes: int
    history: int  # rows
    reports: bool


class Traced:
    """One traced problem, with the programs that have been compiled for it. It holds no data.

    Attributes:
        blank: its functions, with shapes in place of their parameters.
        aux: the shapes of the auxiliary output in NumPy, where a random key is its raw words.
    """

    def __init__(self, functions: Any, settings: Settings) -> None:
        leaves, self._tree = jax.tree.flatten(functions)
        self.settings, self.parameters = settings, [*map(_shape, leaves)]
        self.blank = jax.tree.unflatten(self._tree, self.parameters)
        self._has_keys = any(map(_is_key, jax.tree.leaves(functions.aux)))
        self.aux = jax.eval_shape(_as_words, functions.aux) if self._has_keys else functions.aux
        self._programs: dict[Any, Programs] = {}

    def functions(self, parameters: list[Any]) -> Any:
        return _ForNumPy(jax.tree.unflatten(self._tree, parameters))

    def with_keys(self, aux: Any) -> Any:
        """The auxiliary output as the user's function gave it."""
        return jax.tree.map(
            lambda a, like: jax.random.wrap_key_data(a, dtype=like.dtype) if _is_key(like) else a,
            aux,
            self.blank.aux,
        )

    def programs(self, engine: Engine, task: Any) -> "Programs":
        if engine not in self._programs:
            plan = Plan.of(engine, task, self.blank, *self.settings)
            self._programs.setdefault(engine, Programs(plan, self))
        return self._programs[engine]


@dataclasses.dataclass(frozen=True)
class _ForNumPy:
    functions: Any

    def values(self, query: Query) -> Any:
        values, aux = self.functions.values(query)
        return values, _as_words(aux)

    def derivatives(self, query: Query) -> Any:
        return self.functions.derivatives(query)


class Programs:
    """Those of one engine. Each is compiled when it is first needed.

    Attributes:
        call_cost: of one step's calls, over that for a few variables. Each call maps its scratch
            memory anew.
    """

    def __init__(self, plan: Plan, traced: Traced) -> None:
        self.plan, self._traced, self._lock = plan, traced, threading.Lock()
        entries = sum(leaf.size for leaf in jax.tree.leaves(plan.answer.jacobian))
        self.call_cost = max(entries // _ENTRIES_A_CALL, 1) if plan.answer.hessian is None else 1
        self.pace, self.value_pace = Pace(plan.lanes), Pace(_MOST_UNITS)
        self._compiled_pace = Pace(_MOST_UNITS, max(self.call_cost / _CHEAP_CALLS, 1))
        self._compiled: tuple[EngineStages, Any, Any] | None = None
        self._loop: Any = None

    def compiled(self) -> tuple[EngineStages, Any, Any]:
        """The engine's programs, which are loaded while the derivatives and the values compile."""
        with self._lock:
            if self._compiled is None:
                engine = store.engine_on_its_way(self.plan)
                own = stages.function_stages(
                    self.plan, self._traced.functions, self._traced.parameters
                )
                derivatives, values = (stage.compiling(self.plan) for stage in own)
                self._compiled = engine(), derivatives.result(), values.result()
        return self._compiled

    def begin(self, task: Any, marks: np.ndarray) -> Lanes:
        shared, own = (self.plan.parts(flag, jax.tree.leaves(task)) for flag in (False, True))
        return Lanes(shared, *self.compiled()[0].begin(shared, _listed(marks), (own,), None)[1])

    def step(
        self, parameters: list[Any], lanes: Lanes, marks: np.ndarray
    ) -> tuple[Lanes, News, Any]:
        """One step of each marked lane, and the auxiliary output at its trial point."""
        (engine, derivatives, values), busy = self.compiled(), _listed(marks)
        shared, own, state, query = lanes
        (state, (query, news)), aux = ask_tell.step(
            query,
            lambda query: values(parameters, busy, (query,), None)[1],
            lambda *given: engine.ask_jacobian(shared, busy, (own, state, *given), None)[1],
            lambda query: derivatives(parameters, busy, (query,), None)[1],
            lambda answer: engine.tell(shared, busy, (own, answer), state),
        )
        return Lanes(shared, own, state, query), jax.tree.map(np.asarray, news), aux

    def many_steps(
        self, parameters: list[Any], lanes: Lanes, marks: np.ndarray, aux: Any
    ) -> tuple[Lanes, News, Any]:
        """Steps in the compiled loop, and the auxiliary output at each lane's position."""
        with self._lock:
            if self._loop is None:
                traced = self._traced
                stage = stages.loop_stage(
                    self.plan, traced.functions, traced.parameters, traced.aux
                )
                self._loop = stage.compiling(self.plan).result()

        def work() -> Timed[Any]:
            most = np.int32(-(-self._compiled_pace.size // np.count_nonzero(marks)))
            shared, kept = (parameters, lanes.shared, most), (lanes.state, aux)
            (state, now), news = self._loop(shared, _listed(marks), (lanes.own,), kept)
            news = jax.tree.map(np.asarray, news)
            return (lanes._replace(state=state), news, now), int(news.steps.sum()), 0

        return self._compiled_pace.timed(work)

    def finish(self, lanes: Lanes, marks: np.ndarray) -> Any:
        given = lanes.own, lanes.state
        return self.compiled()[0].finish(lanes.shared, _listed(marks), given, None)[1]

    def evaluate(self, parameters: list[Any], x: np.ndarray) -> np.ndarray:
        """The values at the rows of x."""
        width, values, pieces = self.plan.lanes, self.compiled()[2], []
        blank = zeros(self.plan.answer.query, width, xp=np)
        for first in range(0, len(x), width):
            index, marks = padded(range(first, len(x)), width)
            query = blank._replace(x=x[index], exact=marks)
            pieces.append(values(parameters, _listed(marks), (query,), None)[1][0].exact)
        return np.concatenate([*map(np.asarray, pieces)])[: len(x)]

    def blank_history(self, count: int) -> Any:
        if not (rows := self._traced.settings.history):
            return None
        entry = self.compiled()[0].tell.out_info[1][1].entry[1]
        return jax.tree.map(lambda s: np.full((count, rows, *s.shape[1:]), np.nan, s.dtype), entry)


def _listed(marks: np.ndarray) -> np.ndarray:
    """The marked lanes, followed by at least one −1."""
    listed, marked = np.full(len(marks) + 1, -1, np.int32), marks.nonzero()[0]
    listed[: len(marked)] = marked
    return listed


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _as_words(aux: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, aux)
