"""What is compiled again, what is not, and what is freed."""

import dataclasses
import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, normal, off_segment, two_bowls

import lscg_jax as lscg


def solve(fun, **options):
    return float(lscg.minimize(fun, 0.0, scaling="none", tol=1e-14, **options).x)


class Model:
    __module__ = "jax_model"  # a name that must mean nothing
    target = 1.0

    def loss(self, x):
        return (x - self.target) ** 2

    __call__ = loss


class Named(Model):
    """Its hash does not tell of a change."""

    def __hash__(self):
        return 0


@dataclasses.dataclass(frozen=True)
class Holder:
    model: Model


class Static(eqx.Module):
    model: Model = eqx.field(static=True)


def loss_of(x, model):
    return (x - model.target) ** 2


def held_loss(x, holder):
    return loss_of(x, holder.model)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: (model.loss, ()),
        lambda model: (model, ()),
        lambda model: (loss_of, (model,)),
        lambda model: (functools.partial(loss_of, model=model), ()),
        lambda model: (held_loss, (Holder(model),)),
        lambda model: (held_loss, (Static(model),)),
    ],
    ids=["method", "callable", "args", "partial", "frozen dataclass", "static field"],
)
@pytest.mark.parametrize("kind", [Model, Named])
def test_a_changed_object_gives_the_new_answer(call, kind):
    model = kind()
    fun, args = call(model)
    assert solve(fun, args=args) == pytest.approx(1)
    model.target = np.array(5.0)
    assert solve(fun, args=args) == pytest.approx(5)
    model.target[()] = 7
    assert solve(fun, args=args) == pytest.approx(7)


TARGET = 1.0


def test_changed_globals_and_closures_give_the_new_answer(monkeypatch):
    shift, scale = np.zeros(3), [1.0]

    def fun(x):
        return (scale[0] * x - TARGET - jnp.sum(shift)) ** 2

    assert solve(fun) == pytest.approx(1)
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    assert solve(fun) == pytest.approx(3)
    shift[:] = 1
    assert solve(fun) == pytest.approx(6)
    scale[0] = 2.0
    assert solve(fun) == pytest.approx(3)


@pytest.mark.slow
def test_a_changed_derivative_rule_or_jacobian_is_seen():
    target = [1.0]

    @jax.custom_jvp
    def loss(x):
        return jax.pure_callback(lambda x: (x - target[0]) ** 2, jax.ShapeDtypeStruct((), float), x)

    loss.defjvp(lambda x, dx: (loss(*x), 2 * (x[0] - target[0]) * dx[0]))
    for target[0] in (1.0, 4.0):
        assert solve(loss) == pytest.approx(target[0])
        assert solve(loss, jac=lambda x: 2 * (x[None] - target[0])) == pytest.approx(target[0])


def test_a_new_function_with_the_same_body_compiles_nothing():
    for k, data in enumerate(normal(2, 5)):
        with compilations() as events:
            found = solve(lambda x, data=data: jnp.sum((x - data) ** 2))
        assert found == pytest.approx(data.mean()) and not (k and events)


@dataclasses.dataclass(frozen=True)
class Settings:
    target: float


def test_what_cannot_have_changed_compiles_once():
    def fun(x, settings, squash, _):
        return squash(loss_of(x, settings))

    model, layer = Model(), eqx.nn.MLP("scalar", "scalar", 2, 1, key=jax.random.key(0))
    for repeated in (False, True):
        with compilations() as events:
            assert solve(model) == pytest.approx(1)
            assert solve(fun, args=(Settings(2), jax.nn.relu, ("text", layer))) == pytest.approx(2)
        assert bool(events) != repeated


@pytest.mark.parametrize("entry", [lscg.minimize, lscg.multistart])
def test_data_is_freed_with_the_functions(entry):
    def run():
        data = jnp.asarray(normal(777))

        def fun(x):
            return jnp.sum((x - data) ** 2)

        limit = lscg.Constraint(lambda x: fun(x))
        start = 0.0 if entry is lscg.minimize else np.zeros(3)
        entry(fun, start, jac=jax.jacfwd(fun), constraints=limit, scaling="none")
        return weakref.ref(fun), weakref.ref(data)

    references = run()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_eager_optax_steps_compile_once_and_see_each_batch():
    optimizer = lscg.optax.conjugate_gradient(2, scaling="none")
    params, batch = jnp.array([30.0, -20]), {}
    state = optimizer.init(params)

    def losses(params):
        return two_bowls(params - batch["shift"])

    for step in range(4):
        batch["shift"] = np.full(2, 3.0 * step)
        with compilations() as events:
            value, grad = lscg.optax.value_and_jacobian(losses)(params)
            given = {"value": value, "grad": grad, "value_fn": lambda p: losses(p)}
            updates, state = optimizer.update(grad, state, params, **given)
            params = optax.apply_updates(params, updates)
        assert off_segment(params - 3 * step) < 1e-6 and not (step and events)


def test_a_changed_setting_is_seen():
    def fun(x):
        return jnp.sum((x - np.ones((1, 2))) ** 2)

    with jax.numpy_rank_promotion("allow"):
        assert lscg.multistart(fun, normal(3, 2), scaling="none").success.all()
    with pytest.raises(ValueError, match="rank_promotion"):
        lscg.multistart(fun, normal(3, 2), scaling="none")


def test_eager_optax_steps_see_the_data_of_a_new_jitted_loss():
    optimizer = lscg.optax.conjugate_gradient(1, scaling="none")
    for shift in (0.0, 10.0):
        data, params = jnp.full(2000, shift), jnp.array([-5.0])
        loss, state = jax.jit(lambda p, d=data: jnp.mean((p[0] - d) ** 2)), optimizer.init(params)
        value, grad = lscg.optax.value_and_jacobian(loss)(params)
        updates, _ = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        assert params + updates == pytest.approx(shift, abs=1e-2)
