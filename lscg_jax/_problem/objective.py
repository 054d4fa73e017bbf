"""The user's function on flat vectors: its values, its Jacobian, and the order on both."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lscg_jax._problem import outputs
from lscg_jax._problem.variables import Box, Layout
from lscg_jax._runtime import xla
from lscg_jax._runtime.arrays import dot

Jac = str | Callable[..., Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What is static about an objective. `fun` is traced once, and replayed from here."""

    layout: Layout
    m: int
    names: outputs.Names
    maximize: tuple[bool, ...]
    eps: float  # of the coarsest floating type among the variables and the values
    aux: Any  # shapes and dtypes
    evaluate: Callable[[list[Any], Array], tuple[Array, Any]]
    differentiate: Callable[[list[Any], Array], Array]

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.maximize, -1, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """F as the solver sees it: W·(F − reference), which is minimized in the orthant's order.

    Everything that may be traced is a leaf, including what the user's function closes over, so
    that batching and differentiation rules see it.
    """

    program: Program = dataclasses.field(metadata={"static": True})
    parameters: list[Any]
    jacobian_parameters: list[Any]
    box: Box | None = None
    order: Array | None = None  # W; None is the identity
    reference: Array | None = None  # set when the largest row is minimized, not all of them
    repeated: Array | None = None  # rows of W that are copies of an earlier one, to fill its shape
    held: Array | None = None  # variables whose slopes are ignored, so that they stay put

    @property
    def n_rows(self) -> int:
        return self.program.m if self.order is None else len(self.order)

    def evaluate(self, x: Array) -> tuple[Array, Any]:
        """F in the user's units, and the auxiliary output."""
        return self.program.evaluate(self.parameters, x)

    def ordered(self, fun: Array) -> Array:
        fun = fun if self.reference is None else fun - self.reference
        return self.mapped(fun)

    def mapped(self, rows: Array) -> Array:
        """W times a vector or a matrix."""
        return rows if self.order is None else dot(self.order, rows)

    def magnitudes(self, fun: Array) -> Array:
        """The sizes of the terms in `ordered`, to which its rounding error is proportional."""
        sizes = jnp.abs(fun) if self.reference is None else jnp.abs(fun) + jnp.abs(self.reference)
        return sizes if self.order is None else dot(jnp.abs(self.order), sizes)

    def jacobian(self, x: Array) -> Array:
        """The Jacobian of `ordered`."""
        rows = self.program.differentiate(self.jacobian_parameters, self.just_inside(x))
        if self.box is not None:
            rows = jnp.where(self.box.lower < self.box.upper, rows, 0)
        return self.mapped(rows if self.held is None else jnp.where(self.held, 0, rows))

    def just_inside(self, x: Array) -> Array:
        return x if self.box is None else self.box.just_inside(x)

    def project(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)


def trace_objective(
    fun: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    *,
    like: Any,
    jac: Jac = "auto",
    has_aux: bool = False,
    maximize: outputs.Maximize = False,
) -> Objective:
    """Trace and check `fun`. Under `shard_map`, x differs between devices wherever `like` does."""
    dtypes, seen = list(layout.dtypes), []

    def evaluate(x: Array) -> tuple[Array, Any]:
        output, aux = outputs.call(fun, has_aux, layout.unflatten(x), *args)
        values = outputs.as_values(output)
        seen.append(outputs.names_of(output))
        dtypes.append(values.dtype)
        return values.astype(layout.dtype), jax.tree.map(jnp.asarray, aux)

    x = xla.vary_like(jnp.zeros(layout.size, layout.dtype), like)
    replay, parameters, shapes = xla.trace(evaluate, x)
    if not xla.varying_axes(parameters) <= xla.varying_axes(x):
        x = xla.vary_like(x, parameters)
        replay, parameters, shapes = xla.trace(evaluate, x)
    m, names = shapes[0].size, seen[0]

    if callable(jac):
        differentiate, jacobian_parameters, _ = xla.trace(
            lambda x: flat_jacobian(jac(layout.unflatten(x), *args), layout, m, names, "jac"), x
        )
    else:
        differentiate, jacobian_parameters = _autodiff(
            lambda x: replay(parameters, x)[0], x, m, jac
        )
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    flags = outputs.maximized(maximize, names, m)
    program = Program(layout, m, names, flags, eps, shapes[1], replay, differentiate)
    return Objective(program, parameters, jacobian_parameters)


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


def _autodiff(
    values: Callable[[Array], Array], x: Array, m: int, mode: str
) -> tuple[Callable[..., Array], list[Any]]:
    """Forward mode costs n passes and reverse mode m dearer ones. Some functions allow only one."""
    transforms = {"forward": jax.jacfwd, "reverse": jax.jacrev}
    if mode != "auto":
        return xla.trace(transforms[mode](values), x)[:2]
    first, second = ("reverse", "forward") if x.size > 2 * m + 2 else ("forward", "reverse")
    if xla.has_custom_vjp(values, x):
        first, second = "reverse", "forward"
    try:
        return _autodiff(values, x, m, first)
    except (ValueError, TypeError, NotImplementedError):
        return _autodiff(values, x, m, second)
