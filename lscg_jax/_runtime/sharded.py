"""Meshes: a batch that is spread over their devices, and data that is."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lscg_jax._runtime.xla import inside_trace, is_tracer

T = TypeVar("T")


def explicit_mesh(tree: Any) -> Any:
    """The mesh in the types of these arrays, if their sharding is part of their types."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes and not mesh.manual_axes), None)


def replicated(tree: T) -> T:
    """With each array whole on every device. The engines keep their own arrays so."""

    def whole(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not any((sharding := jax.typeof(leaf).sharding).spec):
            return leaf
        return sharded_as(leaf, sharding.update(spec=PartitionSpec()))

    return jax.tree.map(whole, tree)


def sharded_as(array: Any, sharding: Any) -> Any:
    """For a sharding from an array's type, whose mesh is abstract."""
    if not (any(sharding.spec) or any(jax.typeof(array).sharding.spec)):
        return array
    concrete = not is_tracer(array) and isinstance(array.sharding, NamedSharding)
    return jax.sharding.reshard(
        array, array.sharding.update(spec=sharding.spec) if concrete else sharding
    )


def is_spread(leaf: Any) -> bool:
    """Whether an array's entries lie on different devices, as far as can be seen."""
    if is_tracer(leaf):
        return any(jax.typeof(leaf).sharding.spec)
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def on_its_mesh(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """JAX differentiates a function of explicitly sharded arrays only if their mesh is set."""
    spread = [leaf for leaf in jax.tree.leaves(tree) if is_spread(leaf)]
    if not jax.sharding.get_abstract_mesh().empty or (mesh := explicit_mesh(spread)) is None:
        return contextlib.nullcontext()
    if inside_trace():
        return jax.sharding.use_abstract_mesh(mesh)
    return jax.set_mesh(spread[0].sharding.mesh)


def over_mesh(
    fun: Callable[[Any, Any], Any], mesh: Mesh | None, rows: Any, shared: Any, gather: bool = False
) -> Any:
    """`fun(rows, shared)`, with each device of a mesh taking its part of the rows. Call it under
    `jit`.

    The devices do not talk to each other until all are done. With `gather`, each then gets
    all outputs.
    """
    if mesh is None:
        return fun(rows, shared)
    count = len(jax.tree.leaves(rows)[0])
    padding, split, whole = -count % mesh.size, PartitionSpec(mesh.axis_names), PartitionSpec()

    def place(tree: Any, spec: PartitionSpec) -> Any:
        move = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
        return move(tree, NamedSharding(mesh, spec))

    if padding:
        rows = jax.tree.map(
            lambda leaf: jnp.concatenate([leaf, *[leaf[:1]] * padding]), place(rows, whole)
        )
    sharded = jax.shard_map(fun, mesh=mesh, in_specs=(split, whole), out_specs=split)
    outputs = sharded(place(rows, split), place(shared, whole))
    if padding or gather or (isinstance(mesh, Mesh) and mesh.is_multi_process):
        outputs = jax.tree.map(lambda leaf: leaf[:count], place(outputs, whole))
    return outputs


def as_on_mesh(fun: Callable[[Any, Any], T], mesh: Mesh, row: Any, shared: Any) -> T:
    """`fun(row, shared)`, called with tracers of the types that they have within `over_mesh`.
    Nothing is computed, so the result must hold none of those tracers."""
    results = []

    def on_device(rows: Any, shared: Any) -> Any:
        results.append(fun(rows[0], shared))
        return rows

    rows = jax.ShapeDtypeStruct((mesh.size, *row.shape), row.dtype)
    jax.eval_shape(lambda *given: over_mesh(on_device, mesh, *given), rows, shared)
    return results[0]
