"""The Jacobian of the values: as the user gives it, or by the cheapest mode of autodiff."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lscg_jax._problem import outputs
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime import jaxprs, parts, xla
from lscg_jax._runtime.arrays import when, while_loop

Values = Callable[..., Array]
_FEW = 32  # variables, up to which one small program beats several
_BLOCK = 8  # reverse passes at a time


def flat_jacobian(jacobian: Any, layout: Layout, m: int, names: outputs.Names, name: str) -> Array:
    """A Jacobian as an m × n matrix, from any of the forms that `jax.jacfwd(fun)` has."""
    if names is not None and isinstance(jacobian, dict) and set(jacobian) == set(names):
        jacobian = jax.tree.map(lambda *rows: jnp.stack(rows), *map(jacobian.get, names))
    elif jax.tree.structure(jacobian) != layout.tree and isinstance(jacobian, tuple | list):
        jacobian = jax.tree.map(lambda *rows: jnp.stack(rows), *jacobian)
    shapes = tuple(jnp.shape(leaf) for leaf in jax.tree.leaves(jacobian))
    if jax.tree.structure(jacobian) == layout.tree:
        if shapes == tuple((m, *shape) for shape in layout.shapes):
            return layout.flatten(jacobian, batch_axes=1)
        if m == 1 and shapes == layout.shapes:
            return layout.flatten(jacobian)[None]
    raise ValueError(
        f"`{name}` gave leaves of shapes {list(shapes)}; give a pytree like the variables, with "
        f"leaves of shapes {[(m, *shape) for shape in layout.shapes]}."
    )


def autodiff(values: Values, mode: str, x: Array, *rest: Any) -> xla.Traced:
    """Forward mode costs n passes and reverse mode m dearer ones. Some functions allow only one."""
    transforms: dict[str, Any] = {"forward": jax.jacfwd, "reverse": _reverse}
    if mode in transforms:
        return xla.trace(transforms[mode](values), x, *rest)
    closed = jax.make_jaxpr(values)(x, *rest)
    reverse_only = any("custom_vjp" in e.primitive.name for e in jaxprs.equations(closed))
    reverse = mode == "reverse first" or reverse_only or x.size > 2 * closed.out_avals[0].size + 2
    first, second = ("reverse", "forward") if reverse else ("forward", "reverse")
    try:
        return autodiff(values, first, x, *rest)
    except (ValueError, TypeError, NotImplementedError):
        return autodiff(values, second, x, *rest)


def _reverse(values: Values) -> Values:
    """`jax.jacrev` sends each objective's cotangent through all the others, at m² the cost."""

    def jacobian(x: Array, *rest: Array) -> Array:
        each = parts.split(values, x, *rest) if x.size > _FEW else [values]
        return jnp.concatenate([jax.jacrev(part)(x, *rest).reshape(-1, x.size) for part in each])

    return jacobian


def some_rows(values: Values, whole: Values, x: Array, needed: Array) -> Array:
    """The Jacobian with zeros in the rows that are not needed, by a reverse pass for each other."""

    def by_reverse() -> Array:
        pull_back, ranks = jax.vjp(values, x)[1], jnp.cumsum(needed, dtype=jnp.int32)

        def add_block(now: tuple[Array, Array]) -> tuple[Array, Array]:
            wanted = now[1] + jnp.arange(1, _BLOCK + 1, dtype=jnp.int32)
            picks = needed[None] & (ranks[None] == wanted[:, None])
            (rows,) = jax.vmap(pull_back)(picks.astype(x.dtype))
            places = jnp.where(picks.any(axis=1), picks.argmax(axis=1), len(needed))
            return now[0].at[places].set(rows, mode="drop"), now[1] + _BLOCK

        start = jnp.zeros((len(needed), x.size), x.dtype), xla.vary_like(jnp.int32(0), x)
        return while_loop(lambda now: few & (now[1] < ranks[-1]), add_block, start)[0]

    few = jnp.count_nonzero(needed) < x.size
    return when(~few, lambda _: jnp.where(needed[:, None], whole(x), 0), by_reverse())
