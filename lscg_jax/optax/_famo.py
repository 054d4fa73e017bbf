"""FAMO, which learns its weights from how fast the losses fall, and so needs no Gram matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from lscg_jax._problem.outputs import Positional, as_values, check_order
from lscg_jax._runtime.arrays import select
from lscg_jax.optax import _slots
from lscg_jax.optax._jacobians import Lazy, combined, count_rows


class FamoState(NamedTuple):
    """The state of `famo`. `weights` is as in `RuleState`."""

    slots: Array
    n_objectives: Array
    logits: Array  # ξ
    logs: Array  # of the last losses
    adam: Any
    steps: Array

    @property
    def weights(self) -> Array:
        return _slots.in_use(self.slots, self.n_objectives)


def famo(
    *,
    lower_bounds: Any = 0.0,
    learning_rate: float = 0.025,
    weight_decay: float = 1e-3,
    n_objectives: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """FAMO (Liu et al., arXiv 2306.03792): weights under which all losses fall at the same relative
    rate. With a Jacobian from `value_and_jacobian(..., lazy=True)` it takes one backward pass.
    With a whole Jacobian, `update` needs the losses as `value=`.

    A loss's fall is measured from one update to the next. With minibatches that spares the paper's
    second forward pass, and Adam averages out the difference between the batches.

    Args:
        lower_bounds: of the losses; one for all, or one for each. A loss has no weight while it is
            at its bound, and below it the distance from the bound counts.
        learning_rate, weight_decay: of Adam, which moves the logarithms of the weights.

    Example:
        >>> from lscg_jax.optax import value_and_jacobian
        >>> rule, params = famo(), jnp.ones(2)
        >>> _, jacobian = value_and_jacobian(lambda p: p * jnp.array([1.0, 3.0]), lazy=True)(params)
        >>> update, _ = rule.update(jacobian, rule.init(params))
        >>> print(update.round(3))
        [0.75 0.75]
    """
    count = _slots.checked_count(n_objectives)
    adam = optax.chain(optax.add_decayed_weights(weight_decay), optax.adam(learning_rate))

    def init(params: Any) -> FamoState:
        _slots.check_wrappers("famo", params)
        zeros = _slots.blank(count, params)
        return FamoState(zeros, jnp.int32(count or 0), zeros, zeros, adam.init(zeros), jnp.int32(0))

    def update(
        updates: Any, state: FamoState, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple[Any, FamoState]:
        m, dtype = count_rows(updates, params), state.logits.dtype
        _slots.check_fits(m, count, state.slots)
        if jnp.shape(lower_bounds) not in ((), (m,)):
            raise ValueError(f"`lower_bounds` must have one entry for each of {m} losses.")
        excess = _losses(updates, value, m).astype(dtype) - jnp.asarray(lower_bounds, dtype)
        least = jnp.finfo(dtype).tiny
        logs = jnp.log(jnp.maximum(jnp.abs(excess), least))

        # A loss that is at its bound cannot fall at any relative rate, and its weight of 1/0 would
        # silence all the others. It is left out for as long as it stays there.
        live = ~(jnp.abs(excess) <= least)
        compared = live & (state.logs[:m] > jnp.log(2 * least))
        falls = jnp.where(compared, state.logs[:m] - logs, 0)
        slope = jax.vjp(lambda z: jax.nn.softmax(z, where=compared), state.logits[:m])[1](falls)[0]
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer's power
            change, moments = adam.update(
                _slots.filled(state.logits, slope), state.adam, state.logits
            )
        learns = (state.steps > 0) & jnp.all(jnp.isfinite(slope))
        logits, moments = select(
            learns, (state.logits + change, moments), (state.logits, state.adam)
        )

        weights = jax.nn.softmax(logits[:m] - logs, where=live)  # zᵢ/ℓᵢ, over their sum
        slots, kept = (_slots.filled(state.slots, part) for part in (weights, logs))
        steps = optax.safe_increment(state.steps)
        return combined(updates, weights), FamoState(
            slots, jnp.int32(m), logits, kept, moments, steps
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _losses(jacobian: Any, value: Any, m: int) -> Array:
    """`optax.chain` gives one `value` to all its members, and Optax's own take a scalar."""
    check_order("The loss", value, Positional("value", None))
    if value is not None and (losses := as_values(value)).shape == (m,):
        return losses
    if not isinstance(jacobian, Lazy):
        raise ValueError(
            f"`famo` needs the losses: give all {m} as `value=`, or a Jacobian with `lazy=True`."
        )
    return jacobian.values
