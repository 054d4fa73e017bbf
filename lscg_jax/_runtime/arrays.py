"""Small array and control-flow helpers that the whole package shares."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lscg_jax._runtime.xla import MAX_REDUCTION, vary_like

T = TypeVar("T")
_lockstep = contextvars.ContextVar("lockstep", default=False)
_BLOCK = 1 << 21  # entries
# With rows so long, and fewer than fill one of its tiles, XLA:CPU's products are two or three times
# as slow as sums. A barrier keeps the vector from being computed anew for each row.
_LONG, _TILE = 100_000, 8


def dot(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: accelerators round float32 products more coarsely by default."""
    contract = (((a.ndim - 1,), (0,)), ((), ()))
    return lax.dot_general(a, b, contract, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """`a @ b.T` in full precision."""
    if a.shape[1] > _LONG and len(b) < _TILE:
        return lax.map(lambda row: dot(a, row), b).T
    return lax.dot_general(a, b, (((1,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def row_sums(a: Array) -> Array:
    """`a.sum(-1)`. XLA:CPU vectorizes a product with a vector, but only a long sum along rows."""
    middling = 8 <= a.shape[-1] <= MAX_REDUCTION
    return dot(a, jnp.ones(a.shape[-1], a.dtype)) if middling else jnp.sum(a, axis=-1)


def absolute_dot(rows: Array, vector: Array) -> Array:
    """`abs(rows) @ abs(vector)`."""
    if len(vector) > MAX_REDUCTION:  # in one pass
        return jnp.sum(jnp.abs(rows * lax.optimization_barrier(vector)[None]), axis=-1)
    return dot(jnp.abs(rows), jnp.abs(vector))


def peak(a: Array) -> Array:
    """The largest magnitude in a vector, or in each row of a matrix."""
    if a.shape[-1] > MAX_REDUCTION:
        # Within a loop, JAX 0.12 takes ten times as long over floats. Their bits are in order too.
        bits = lax.bitcast_convert_type(jnp.abs(a), f"int{8 * a.dtype.itemsize}")
        return lax.bitcast_convert_type(jnp.max(bits, axis=-1), a.dtype)
    if a.size <= MAX_REDUCTION:
        return jnp.max(jnp.abs(a), axis=-1)
    return lax.map(peak, a)  # a row at a time, so that the solver still fits one kernel


def column_peaks(a: Array) -> Array:
    """The largest magnitude in each column. A long reduction would not fit one kernel."""
    if a.size <= MAX_REDUCTION or a.shape[1] > MAX_REDUCTION:
        return jnp.max(jnp.abs(a), axis=0)
    return lax.scan(lambda most, row: (jnp.maximum(most, jnp.abs(row)), None), jnp.abs(a[0]), a)[0]


def norm(a: Array) -> Array:
    """The length of a vector, or of each row of a matrix."""
    return jnp.sqrt(row_sums(a * a))


def safe_norm(a: Array) -> Array:
    """`norm` for entries whose squares may overflow or underflow."""

    def scaled() -> Array:
        # XLA may multiply by the reciprocal, which must not underflow.
        largest = jnp.minimum(peak(a), 0.5 / float(jnp.finfo(a.dtype).tiny))
        return largest * norm(a / nonzero(largest)[..., None])

    if a.shape[-1] <= MAX_REDUCTION:
        return scaled()
    plain, least = norm(a), float(jnp.finfo(a.dtype).tiny) ** 0.5 / eps(a)
    return cond(jnp.all((least < plain) & (plain < jnp.inf)), lambda: plain, scaled)


def each_row(vector: Array, like: Array) -> Array:
    """A vector, with the rank of a vector or a matrix whose rows it is to meet."""
    return vector if like.ndim == 1 else vector[None]


def nonzero(a: Array) -> Array:
    """A denominator: `a`, with ones in place of zeros."""
    return jnp.where(a == 0, 1, a)


def eps(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@contextlib.contextmanager
def in_lockstep() -> Iterator[None]:
    """For tracing a step that many lanes take together. Some lane takes each branch, so the helpers
    below compute all and select. A loop would cost an accelerator a wait for the host, and `vmap`
    of a `lax.cond` gives each lane a copy of all that its branches read."""
    token = _lockstep.set(True)
    try:
        yield
    finally:
        _lockstep.reset(token)


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    if not _lockstep.get():
        return lax.switch(index, branches)
    cases = [(index == k, branch()) for k, branch in enumerate(branches)]
    return first_case(*cases[:-1], otherwise=cases[-1][1])


def costly_cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`cond`, with a first branch that is skipped even in lockstep if no lane takes it."""
    if not _lockstep.get():
        return cond(condition, if_true, if_false)
    return _once(condition, lambda _: if_true(), if_false())


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, with outputs that pass the type checks of `shard_map`."""
    if _lockstep.get():
        return select(condition, if_true(), if_false())
    return lax.cond(
        condition,
        lambda: vary_like(if_true(), condition),
        lambda: vary_like(if_false(), condition),
    )


def while_loop(keep_going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with a carry that passes the type checks of `shard_map`."""
    return lax.while_loop(
        keep_going, lambda carry: vary_like(body(carry), carry), vary_like(start, start)
    )


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds. Unlike `cond`, it copies nothing if it does not."""
    if _lockstep.get():
        return select(condition, change(value), value)
    return _once(condition, change, value)


def _once(condition: Array, change: Callable[[T], T], value: T) -> T:
    return while_loop(
        lambda c: c[0], lambda c: (jnp.array(False), change(c[1])), (condition, value)
    )[1]


def by_blocks(function: Callable[[Any], T], rows: Any, width: int) -> T:
    """`vmap(function)(rows)` in bounded memory, if it makes arrays of this width for each row."""
    return lax.map(function, rows, batch_size=max(_BLOCK // width, 1))


def scattered(like: Array, seed: Array | int) -> Array:
    """A vector of numbers that look random, of either sign and with sizes from ½ to 1."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + jnp.asarray(seed, jnp.uint32) * 7919 + 1
    for _ in range(3):
        bits = bits * jnp.uint32(2654435761)
        bits = bits + lax.div(bits, jnp.uint32(65521))
    share = bits.astype(like.dtype) / 2.0**32
    return vary_like(jnp.where(share < 0.5, share - 1, share), like)


def as_precise(like: Array | float, double: T, single: T) -> T:
    """The constant for this array's precision, or for this machine epsilon."""
    epsilon = like if isinstance(like, float) else eps(like)
    return double if epsilon <= float(jnp.finfo(jnp.float64).eps) else single


def zeros(shapes: Any, *leading: int, xp: Any = jnp) -> Any:
    """A pytree of zeros with these shapes and dtypes, after any `leading` axes."""
    return jax.tree.map(lambda leaf: xp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def like(tree: T, example: T) -> T:
    """The tree, with the dtypes of the example."""
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, example)


def first_case(*cases: tuple[Array, T], otherwise: T) -> T:
    """The value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = select(condition, value, otherwise)
    return otherwise


def first_code(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Array:
    """`first_case` for phases and statuses."""
    return jnp.asarray(first_case(*cases, otherwise=otherwise), jnp.int32)


def in_float64(function: Callable[..., T], *operands: Any) -> T:
    """`function(*operands)` in float64, also within a float32 program. The floats that it returns
    get the dtype of the first operand's.

    The function must have int32 indices, and no 64-bit constant array. JAX narrows some of those
    when it batches the program or loads it from disk, and the program then fails."""
    dtype = jax.tree.leaves(operands)[0].dtype

    def cast(tree: Any, wanted: Any) -> Any:
        return jax.tree.map(lambda a: a.astype(wanted) if a.dtype.kind == "f" else a, tree)

    with jax.enable_x64(True):
        return jax.jit(lambda *given: cast(function(*cast(given, jnp.float64)), dtype))(*operands)
