"""Rules that turn a Jacobian into one gradient, as Optax transformations."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from lscg_jax._problem.cone import Cone, checked_cone, dual_rows
from lscg_jax._runtime.arrays import dot, eps, in_float64, nonzero, peak
from lscg_jax._runtime.xla import is_tracer
from lscg_jax.optax import _rules, _slots
from lscg_jax.optax._gram import Gradients
from lscg_jax.optax._jacobians import Products, combined, count_rows, products

Transformation: TypeAlias = optax.GradientTransformationExtraArgs


class RuleState(NamedTuple):
    """The state of a rule. `weights` are those of the gradients in the last update.

    Optax builds a state before it sees the losses. So without `n_objectives` or `preferences` there
    is room for 128, and under a trace `weights` has all of that, with zeros at the end.
    """

    slots: Array
    n_objectives: Array
    steps: Array

    @property
    def weights(self) -> Array:
        return _slots.in_use(self.slots, self.n_objectives)


def common_descent(*, normalize: bool = False, cone: Cone | None = None) -> Transformation:
    """Turn a Jacobian into the common descent gradient, −d_SD. Chain it before an optimizer.

    That is the shortest convex combination of the gradients, as in Désidéri's MGDA. It comes from
    the leaves' m × m Gram matrices, so the leaves are never copied into one array.

    Args:
        normalize: weigh the gradients as if each had length one, so that an objective with a
            small gradient does not take over. The weights stay convex.
        cone: the order on the objectives.

    Example:
        >>> optimizer = optax.chain(common_descent(), optax.sgd(0.5))
        >>> optimizer.update(jnp.eye(2), optimizer.init(jnp.zeros(2)))[0].tolist()
        [-0.25, -0.25]
    """
    checked_cone(cone)
    rule = _rules.normalized_mgda if normalize else _rules.mgda

    def init(params: Any) -> optax.EmptyState:
        _slots.check_wrappers("common_descent", params)
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        m, found = count_rows(updates, params), products(updates)
        if (dual := dual_rows(cone, m, found.gram.dtype)) is None:
            return combined(updates, _weights(rule, found)), state
        mixed = dual * (found.sizes / jnp.max(found.sizes))[None]
        sizes = nonzero(peak(mixed))
        mixed /= sizes[:, None]
        weights = _weights(rule, Products(dot(dot(mixed, found.gram), mixed.T), sizes))
        return combined(updates, dot(weights, dual)), state

    return Transformation(init, update)


def upgrad(*, preferences: Any = None, n_objectives: int | None = None) -> Transformation:
    """UPGrad (Quinton and Rey, arXiv 2406.16232): the mean of the gradients, each projected so that
    it conflicts with none. No loss rises along it, and without conflicts it is their mean.

    Args:
        preferences: a weight for each loss, in place of 1/m.
        n_objectives: m. It only gives the state's `weights` that length under a trace.

    Example:
        >>> rule = upgrad()
        >>> update, state = rule.update(jnp.array([[1.0, 0], [-1, 1]]), rule.init(jnp.zeros(2)))
        >>> np.round([*update, *state.weights], 3).tolist()
        [0.25, 0.75, 1.0, 0.75]
    """
    return _with_preferences("upgrad", _rules.upgrad, preferences, n_objectives)


def pcgrad(*, key: Any = 0, n_objectives: int | None = None) -> Transformation:
    """PCGrad (Yu et al., arXiv 2001.06782): the sum of the gradients, from each of which its
    conflicts with the others are taken, one after another.

    Args:
        key: a JAX random key or an integer, for the order of the others at each step.
    """
    if not isinstance(key, numbers.Integral | jax.Array | np.ndarray):
        raise TypeError(f"`key` got {key!r}; give an integer or a JAX random key.")

    def orders(m: int, steps: Array) -> list[Array]:
        given: Any = key
        seed = np.ndim(given) == 0 and jnp.issubdtype(getattr(key, "dtype", int), jnp.integer)
        first = jax.random.key(given) if seed else given
        return [jnp.argsort(jax.random.uniform(jax.random.fold_in(first, steps), (m, m)), axis=1)]

    return _transformation("pcgrad", _rules.pcgrad, n_objectives, orders)


def cagrad(
    c: float = 0.5, *, preferences: Any = None, n_objectives: int | None = None
) -> Transformation:
    """CAGrad (Liu et al., arXiv 2110.14048): of the updates near the mean gradient, the one that
    lowers the worst loss most.

    Args:
        c: how near, as a share of the mean's length. Below one, the mean loss falls too.
        preferences: the weights of that mean.
    """
    if not is_tracer(c) and not (np.ndim(c) == 0 and 0 <= c < np.inf):
        raise ValueError(f"`c` got {c!r}; give a number that is at least zero.")
    return _with_preferences("cagrad", _rules.cagrad, preferences, n_objectives, c)


def config(*, preferences: Any = None, n_objectives: int | None = None) -> Transformation:
    """ConFIG (Liu, Chu and Thuerey, arXiv 2408.11104): the direction at the same angle to every
    gradient, as long as the sum of their projections on it.

    Args:
        preferences: the ratios of its cosines with the gradients.
    """
    return _with_preferences("config", _rules.config, preferences, n_objectives)


def imtl_g(*, n_objectives: int | None = None) -> Transformation:
    """IMTL-G (Liu et al., ICLR 2021): the combination at the same angle to every gradient whose
    weights sum to one."""
    return _transformation("imtl_g", _rules.imtl_g, n_objectives)


def nash_mtl(*, n_objectives: int | None = None) -> Transformation:
    """Nash-MTL (Navon et al., arXiv 2202.01017): the update of length √m with the largest product
    of the losses' decreases. The scales of the losses do not matter, and it is not clipped."""
    return _transformation("nash_mtl", _rules.nash_mtl, n_objectives)


def aligned_mtl(*, preferences: Any = None, n_objectives: int | None = None) -> Transformation:
    """Aligned-MTL (Senushkin et al., CVPR 2023): the mean of the gradients, once they are made
    orthogonal and as short as the Jacobian's least singular value.

    Args:
        preferences: the weights of that mean.
    """
    return _with_preferences("aligned_mtl", _rules.aligned_mtl, preferences, n_objectives)


def _with_preferences(
    name: str, rule: Callable[..., Array], preferences: Any, m: int | None, *more: float
) -> Transformation:
    if preferences is not None:
        preferences = _slots.checked_preferences(preferences, _slots.checked_count(m))
        m = len(preferences)

    def operands(m: int, _: Array) -> list[Array]:
        given = jnp.full(m, 1 / m) if preferences is None else preferences
        return [jnp.asarray(part, float) for part in (given, *more)]

    return _transformation(name, rule, m, operands)


def _transformation(
    name: str,
    rule: Callable[..., Array],
    m: int | None,
    operands: Callable[[int, Array], list[Array]] = lambda *_: [],
) -> Transformation:
    m = _slots.checked_count(m)

    def init(params: Any) -> RuleState:
        _slots.check_wrappers(name, params)
        return RuleState(_slots.blank(m, params), jnp.int32(m or 0), jnp.int32(0))

    def update(updates: Any, state: RuleState, params: Any = None, **_: Any) -> tuple[Any, Any]:
        rows = count_rows(updates, params)
        _slots.check_fits(rows, m, state.slots)
        weights = _weights(rule, products(updates), *operands(rows, state.steps))
        slots = _slots.filled(state.slots, weights)
        return combined(updates, weights), RuleState(
            slots, jnp.int32(rows), optax.safe_increment(state.steps)
        )

    return Transformation(init, update)


@functools.partial(jax.jit, static_argnums=0)
def _weights(rule: Callable[..., Array], found: Products, *operands: Array) -> Array:
    """In float64, since the lengths may differ by more than float32 has digits. The subproblem on
    the simplex is made for that, and JAX cannot lower its `argmax` so in a float32 program."""
    precision = eps(found.gram)

    def weigh(found: Products, *operands: Array) -> Array:
        return rule(Gradients.of(found, precision), *operands)

    if rule in (_rules.mgda, _rules.normalized_mgda, _rules.cagrad):
        weights = weigh(found, *(part.astype(found.gram.dtype) for part in operands))
    else:
        weights = in_float64(weigh, found, *operands)
    return jnp.where(jnp.all(jnp.isfinite(found.gram)), weights, jnp.nan)
