"""Experimental and version-dependent JAX calls. Those that only add speed have a fallback."""

import contextlib
import functools
import math
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from lscg_jax._runtime.jaxprs import equations
from lscg_jax._runtime.rewrite import as_loops, with_plain_products

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

try:
    from jaxlib.xla_client import execution_stream_id
except ImportError:
    execution_stream_id = None  # type: ignore[assignment]

T = TypeVar("T")

custom_vmap = jax.custom_batching.custom_vmap

# XLA:CPU fails to compile a single kernel that holds a sort, a scatter, an FFT, a LAPACK call or
# a callback. A primitive that is not listed here takes the plain path, so a new one is never an
# error.
_FUSIBLE = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call concatenate cond convert_element_type copy cos cosh cummax cummin cumprod
    cumsum custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq
    erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic
    lt lt_to max min mul ne neg not or pad pow pvary reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
_FUSIBLE_DTYPES = frozenset(["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])
# XLA hands longer reductions, and products of two matrices, to a library that one kernel cannot
# call. JAX 0.10 then fails, and JAX 0.12 silently dispatches every operation by itself.
MAX_REDUCTION = 4095
# One kernel is one thread. Past this size, XLA's own threaded kernels are faster.
_MAX_ELEMENTS = 100_000
_MIDDLING_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}


def _fusible(equation: Any) -> bool:
    name = equation.primitive.name
    avals = [var.aval for var in (*equation.invars, *equation.outvars)]
    if name not in _FUSIBLE or any(aval.dtype.name not in _FUSIBLE_DTYPES for aval in avals):
        return False
    if name == "dot_general":
        return _fusible_product(*avals, *equation.params["dimension_numbers"])
    if name == "while":  # a sole carry may be split among threads, which JAX 0.10 then miscompiles
        return len(equation.outvars) > 1 or avals[-1].size == 1
    if name.startswith(("reduce_", "cum")):
        return avals[0].size <= MAX_REDUCTION
    return True


def _fusible_product(left: Any, right: Any, out: Any, contracted: Any, batch: Any) -> bool:
    inner, outer = (math.prod(left.shape[axis] for axis in pair[0]) for pair in (contracted, batch))
    rows, columns = (side.size // max(inner * outer, 1) for side in (left, right))
    if not left.dtype == right.dtype == out.dtype or max(left.size, right.size) > _MAX_ELEMENTS:
        return False
    if rows == columns == 1:
        return left.size <= MAX_REDUCTION
    return 1 in (rows, inner, columns)


def for_one_kernel(traced: Any, unroll: bool = False) -> Callable[[Any], Any] | None:
    """A traced function of one pytree, in a form that XLA:CPU can compile as one kernel. None if
    there is no such form, or no gain in it."""
    # JAX 0.10 makes such constants operands of the kernel, and aborts if one is unused.
    hoists = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    if not single_kernel_allowed() or (hoists and jax.__version_info__ < (0, 12)):
        return None
    types = (var.aval for equation in equations(traced.jaxpr) for var in equation.invars)
    meshes = {aval.sharding.mesh for aval in types if hasattr(aval, "sharding")}
    if any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes):  # devices may have to talk
        return None
    closed = with_plain_products(as_loops(traced.jaxpr, _fusible, unroll))
    for equation in equations(closed):
        if not _fusible(equation) or any(v.aval.size > _MAX_ELEMENTS for v in equation.outvars):
            return None
    return _as_function(closed, traced)


def for_cpu(traced: Any) -> Callable[[Any], Any]:
    """A traced function of one pytree, in the form that is fastest on a CPU as separate kernels."""
    return _as_function(with_plain_products(traced.jaxpr), traced)


def _as_function(closed: Any, traced: Any) -> Callable[[Any], Any]:
    evaluate, tree = jax.extend.core.jaxpr_as_fun(closed), jax.tree.structure(traced.out_info)
    return jax.jit(lambda inputs: jax.tree.unflatten(tree, evaluate(*jax.tree.leaves(inputs))))


def as_one_kernel(fun: Callable[..., T], *operands: Any) -> T:
    """Call `fun`, and ask XLA:CPU to compile all of it, loops included, as one kernel."""
    if set_xla_metadata is None:
        return fun(*operands)
    replay, tracers, *_ = trace(fun, *operands)
    leaves, tree = jax.tree.flatten((tracers, *operands))
    empty = [None if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]

    def kernel(*passed: Any) -> tuple[T, Any]:
        remaining = iter(passed)
        outputs = replay(
            *jax.tree.unflatten(tree, [next(remaining) if e is None else e for e in empty])
        )
        # JAX 0.10 aborts the process if XLA finds an operand of the kernel unused, and fails to
        # split a sole output among threads. So one more output depends on every operand.
        return outputs, sum(leaf[(0,) * leaf.ndim].astype(np.float32) for leaf in passed)

    passed = [leaf for leaf in leaves if leaf.size]
    if jax.__version_info__ < (0, 12):  # it would move a constant inside, and leave its copy unused
        passed = [*map(lax.optimization_barrier, passed)]
    outputs = jax.jit(kernel)(*passed)
    tagged = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(tagged)[0]


def single_kernel_allowed() -> bool:
    return not turned_off("LSCG_JAX_SINGLE_KERNEL")


def turned_off(variable: str) -> bool:
    return os.environ.get(variable, "1").lower() in ("0", "false", "no", "off")


def cpu_options(width: int, quick: bool = False) -> dict[str, Any] | None:
    """Compiler options for solves whose rows have this length. If that is middling, XLA's defaults
    spend seconds on unrolling sums, and the result is no faster. With `quick`, the same goes for
    short rows, whose time does not matter."""
    middling = (quick or width >= 8) and width <= MAX_REDUCTION
    if not middling or not _options_exist():
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _MIDDLING_OPTIONS.items() if name not in flags}


def serialized(programs: Iterable[Any]) -> bytes | None:
    """Compiled programs as bytes, or None if this JAX cannot do that."""
    try:
        from jax.experimental.serialize_executable import serialize

        return pickle.dumps([serialize(program) for program in programs])
    except Exception:
        return None


def deserialized(data: bytes) -> list[Any] | None:
    """This runs whatever code the bytes hold. None if they cannot be loaded."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        device = jax.local_devices(backend="cpu")[0]
        if b"lapack_" in data:  # only lowering such a call sets it up; without that it crashes
            jax.jit(jnp.linalg.cholesky).lower(np.ones((2, 2), np.float32))
        parts = pickle.loads(data)
        return [deserialize_and_load(a, b, c, execution_devices=[device]) for a, b, c in parts]
    except Exception:
        return None


@functools.cache
def _options_exist() -> bool:
    try:
        jax.jit(lambda x: x).lower(np.zeros(1)).compile(_MIDDLING_OPTIONS)
    except jax.errors.JaxRuntimeError:  # a later XLA may drop one
        return False
    return True


class Traced(NamedTuple):
    """`replay(tracers, *operands)` equals `fun(*operands)`, and does not run its Python again."""

    replay: Callable[..., Any]
    tracers: list[Any]
    shapes: Any  # of the output
    jaxpr: Any  # closed over the tracers, so it must not outlive them


def trace(fun: Callable[..., Any], *operands: Any) -> Traced:
    """Trace `fun` once, and turn the tracers that it closes over into an explicit argument."""
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*operands)
    tracers = [const for const in closed.consts if is_tracer(const)]

    def explicit(tracers: list[Any], *operands: Any) -> list[Any]:
        remaining = iter(tracers)
        consts = [next(remaining) if is_tracer(const) else const for const in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *jax.tree.leaves(operands))

    # `replay` ends up in JAX's caches, so it must not hold on to the tracers.
    pure = jax.make_jaxpr(explicit)(tracers, *operands) if tracers else closed
    evaluate, out_tree = jax.extend.core.jaxpr_as_fun(pure), jax.tree.structure(shapes)

    def replay(tracers: list[Any], *operands: Any) -> Any:
        return jax.tree.unflatten(out_tree, evaluate(*tracers, *jax.tree.leaves(operands)))

    return Traced(replay, tracers, shapes, closed)


def numpy_callback(fun: Callable[..., Any], shapes: list[Any], operands: list[Any]) -> list[Any]:
    """`jax.pure_callback`, without its copy of the operands into JAX arrays on a CPU. JAX 0.10
    makes a large copy on the thread pool that the callback occupies, and may wait for ever."""

    def into_buffers(_: Any, outputs: Any, *inputs: Any) -> None:
        for output, result in zip(outputs, fun(*map(np.asarray, inputs)), strict=True):
            np.asarray(output)[...] = result

    return lax.platform_dependent(
        *operands,
        cpu=buffer_callback(into_buffers, shapes, vmap_method="sequential"),
        default=functools.partial(jax.pure_callback, fun, shapes, vmap_method="sequential"),
    )


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For tracing products. Unless the user has chosen a precision, a GPU would keep only ten bits
    of their float32 operands, and a TPU seven. No line search can work with that."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


with jax.core.eval_context():
    _NO_TRACE = jax.extend.core.get_opaque_trace_state()


def inside_trace() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is tracing the caller."""
    return bool(jax.extend.core.get_opaque_trace_state() != _NO_TRACE)


def stream(index: int) -> contextlib.AbstractContextManager[Any]:
    """Computations on different streams run side by side. A device queues them otherwise."""
    return contextlib.nullcontext() if execution_stream_id is None else execution_stream_id(index)


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    types = (getattr(jax.typeof(leaf), "manual_axis_type", None) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in types if kind is not None))


def vary_like(tree: T, like: Any) -> T:
    """Type `tree` as differing between devices wherever `like` does. Changes no value.

    `shard_map` wants both branches of a `cond`, and a loop's carry before and after its body, to
    agree on this.
    """
    axes = varying_axes(like)
    if not axes:
        return tree

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)
