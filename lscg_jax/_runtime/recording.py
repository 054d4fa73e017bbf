"""A function as it is at one moment: its jaxpr, with the arrays that it reads as parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lscg_jax._runtime.fingerprint import Fingerprint
from lscg_jax._runtime.xla import is_tracer


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """`recording(parameters, x)` gives what the function gave, and does not run its Python again.

    Attributes:
        fingerprints: equal for two recordings that have the same values and derivatives.
    """

    jaxpr: Any  # of the constants, x, and the other arguments
    constants: list[Any]  # None for each that is among the parameters
    tree: Any  # of the output
    fingerprints: tuple[Fingerprint, ...]

    def __call__(self, parameters: list[Any], x: Any) -> Any:
        given = iter(parameters)
        constants = [next(given) if constant is None else constant for constant in self.constants]
        return self.tree.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *constants, x, *given))


def record(
    fun: Callable[[Any, list[Any]], Any],
    x: Any,
    arrays: list[Any],
    needs_constants: Callable[[Any], bool] = lambda _: False,
) -> tuple[Recording, list[Any]]:
    """`fun(x, arrays)` and its parameters: the arrays that it closes over, and then `arrays`.

    If `needs_constants(jaxpr)`, closed-over arrays stay in the recording, and count in its key.
    """
    # JAX caches a trace by the function's identity, so only a new function sees a changed global.
    closed, shapes = jax.make_jaxpr(lambda x, arrays: fun(x, arrays), return_shape=True)(x, arrays)
    stay = bool(closed.consts) and needs_constants(closed)
    constants = [_copy(c) if _stays(c, stay) else None for c in closed.consts]
    parameters = [c for c, kept in zip(closed.consts, constants, strict=True) if kept is None]
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
    fingerprints = [Fingerprint(closed, constants)]
    if fingerprints[0].has_rules:
        fingerprints += _of_derivative(jaxpr, [*closed.consts, x, *arrays], len(constants))
    recording = Recording(jaxpr, constants, jax.tree.structure(shapes), tuple(fingerprints))
    return recording, parameters + arrays


def _stays(constant: Any, asked: bool) -> bool:
    """As an argument, a float64 array within a float32 program would lose its precision."""
    if is_tracer(constant):
        return False
    dtype = constant.dtype
    return asked or (isinstance(dtype, np.dtype) and jax.dtypes.canonicalize_dtype(dtype) != dtype)


def _copy(constant: Any) -> Any:
    """The user may change a NumPy array in place, while its recording is still in use."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _of_derivative(jaxpr: Any, inputs: list[Any], position: int) -> list[Fingerprint]:
    """A custom rule runs only when it is differentiated. A function that neither mode of autodiff
    can differentiate, as when the user gives `jac`, makes no use of its rules."""

    def values(*inputs: Any) -> Callable[[Any], Any]:
        before, after = inputs[:position], inputs[position + 1 :]
        return lambda x: jnp.sum(jax.core.eval_jaxpr(jaxpr, [], *before, x, *after)[0])

    def reverse(*inputs: Any) -> Any:
        return jax.grad(values(*inputs))(inputs[position])

    def forward(*inputs: Any) -> Any:
        return jax.jvp(values(*inputs), (inputs[position],), (inputs[position],))

    for derivative in (reverse, forward):
        try:
            return [Fingerprint(jax.make_jaxpr(derivative)(*inputs))]
        except jax.errors.UnexpectedTracerError:
            raise
        except (ValueError, TypeError, NotImplementedError):
            continue
    return []
