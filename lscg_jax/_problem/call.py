"""Running the user's Python, once in every call, so that a solve sees the functions as they are."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import constraints, kinks, outputs, sparsity
from lscg_jax._problem.jacobians import flat_jacobian
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import cache, xla
from lscg_jax._runtime.fingerprint import Fingerprint
from lscg_jax._runtime.recording import Recording, record
from lscg_jax._runtime.sharded import replicated

T = TypeVar("T")
Jac = str | Callable[..., Any]


class Form(NamedTuple):
    """The options that say how to read the user's function."""

    jac: str
    has_aux: bool
    maximize: outputs.Maximize
    kinks: bool
    by_position: tuple[outputs.Positional, ...] = ()
    max_objectives: int | None = None
    hessian: bool = False  # even without constraints or kinks, if it is exact
    on_front: bool = False  # which may come to ask for Hessians
    limited: bool = False  # each objective gets an inequality, for a limit on it


class Written(NamedTuple):
    """The user's functions, with the arguments that they take."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    rules: tuple[constraints.Rule, ...]
    jac: Callable[..., Any] | None


class Parts(NamedTuple):
    """A recording of each function of the flat x, or the parameters of each."""

    values: Any  # the objectives followed by the constraints' entries, and the auxiliary output
    jacobian: Any = None  # that of the objectives, if the user gives it
    constraints: Any = None  # their entries alone, for where `fun` must not be differentiated


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """What the user's functions compute. It holds none of their parameters."""

    layout: Layout
    recordings: Parts
    names: outputs.Names
    m: int
    shapes: tuple[constraints.Shapes, ...]  # of each constraint's output
    eps: float  # of the coarsest floating type among the variables and the values
    fingerprints: tuple[Fingerprint, ...]

    def cached(self, build: Callable[..., T], *key: Hashable) -> T:
        """`build(self, *key)`, or what that gave for an earlier call that computes the same."""
        trees = tuple(recording and recording.tree for recording in self.recordings)
        facts = self.layout, trees, self.names, self.m, repr(self.shapes), self.eps
        return cache.cached(lambda: build(self, *key), self.fingerprints, (build, facts, key))


@xla.full_precision()
def record_call(
    written: Callable[[list[Any]], Written], arrays: list[Any], layout: Layout, x: Any, form: Form
) -> tuple[Call, Parts]:
    """Trace and check the functions `written(arrays)`. The second result is their parameters."""
    dtypes, seen = list(layout.dtypes), dict[str, Any]()
    _, _, rules, jac = written(arrays)

    def limited(x: Array, given: Written, aux: Any) -> list[Array]:
        tree, numbered = layout.unflatten(x), enumerate(given.rules)
        found = [constraints.entries(rule, k, tree, x, aux, given.args) for k, rule in numbered]
        seen["shapes"] = tuple(shape for _, shape in found)
        return [values for values, _ in found]

    def joined(parts: list[Array]) -> Array:
        dtypes.extend(part.dtype for part in parts)
        return jnp.concatenate([part.astype(layout.dtype) for part in parts])

    def values(x: Array, arrays: list[Any]) -> tuple[Array, Any]:
        given = written(arrays)
        output, aux = outputs.call(given.fun, form.has_aux, layout.unflatten(x), *given.args)
        objectives = outputs.as_values(output)
        for argument in form.by_position:
            outputs.check_order("`fun`", output, argument)
        seen.update(names=outputs.names_of(output), m=objectives.size)
        seen["order"] = dict.fromkeys(output) if outputs.is_sorted_by_jax(output) else None
        return joined([objectives, *limited(x, given, aux)]), replicated(
            jax.tree.map(jnp.asarray, aux)
        )

    def jacobian(x: Array, arrays: list[Any]) -> Array:
        given = written(arrays)
        assert given.jac is not None
        rows = given.jac(layout.unflatten(x), *given.args)
        if not (isinstance(rows, dict) and set(rows) == set(seen["names"] or ())):
            outputs.check_order("`fun`", seen["order"], outputs.Positional("jac", None))
        return flat_jacobian(rows, layout, seen["m"], seen["names"], "jac")

    def needs_constants(closed: Any) -> bool:
        """The pattern of a sparse matrix may depend on closed-over indices and zeros."""
        if not sparsity.can_probe(closed, [], layout.size):
            return False
        return bool(
            rules or form.on_front or form.limited or (form.kinks and kinks.find(closed.jaxpr))
        )

    found: list[tuple[Recording, list[Any]]] = [record(values, x, arrays, needs_constants)]
    if jac is not None:
        found.append(record(jacobian, x, arrays))
        if rules and not any(rule.on_aux for rule in rules):
            found.append(record(lambda x, a: joined(limited(x, written(a), None)), x, arrays))
    recordings, parameters = (Parts(*column) for column in zip(*found, strict=True))
    # Under `shard_map`, x differs between devices if anything that the functions read does.
    if not xla.varying_axes(parameters) <= xla.varying_axes(x):
        return record_call(written, arrays, layout, xla.vary_like(x, parameters), form)

    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    fingerprints = tuple(part for recording, _ in found for part in recording.fingerprints)
    facts = seen["names"], seen["m"], seen["shapes"], eps
    return Call(layout, recordings, *facts, fingerprints), parameters
