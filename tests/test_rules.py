"""The rules for training on several losses, against plain statements of their definitions."""

import itertools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import compilations, normal
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lscg_jax as lscg
from lscg_jax.optax import value_and_jacobian

slow = pytest.mark.slow
EXAMPLE = np.array([[-4.0, 1, 1], [6, 1, 1]])
PUBLISHED = {  # as TorchJD's tests have them, but without its regularization
    "upgrad": (0.2924, 1.9006),
    "pcgrad": (0.5848, 3.8012),
    "cagrad": (0.1835, 1.2041),
    "nash_mtl": np.sqrt(2) * np.array([0.0542, 0.7061]),
    "imtl_g": (0.0767, 1),
    "config": (0.1588, 2.0706),
    "aligned_mtl": (0.2133, 0.9673),
}
RULES = pytest.mark.parametrize("name", PUBLISHED)


def direction(name, rows, **options):
    rule = getattr(lscg.optax, name)(**options)
    update, state = rule.update(rows, rule.init(rows[0]))
    np.testing.assert_allclose(
        update, state.weights @ rows, atol=1e-5 * np.abs(state.weights) @ np.abs(rows).max(axis=1)
    )
    return np.asarray(update)


def lengths(rows):
    return np.linalg.norm(rows, axis=1)


def nearest(unit, target):
    """In the cone of these rows."""
    size = np.linalg.norm(target)
    found = scipy.optimize.lsq_linear(unit.T, target / size, (0, np.inf), "bvls", 1e-13)
    return size * found.x @ unit


def upgrad(rows, w):
    unit = rows / lengths(rows)[:, None]
    return w @ [g + nearest(unit, -g) for g in rows]


def config(rows, w):
    u = np.linalg.pinv(rows / lengths(rows)[:, None], 1e-9) @ w
    return (rows @ u).sum() * u / (u @ u)


def imtl_g(rows, _):
    inverse = np.linalg.pinv(rows, 1e-11)
    return inverse @ lengths(rows) / (inverse @ lengths(rows) @ inverse).sum()


def aligned_mtl(rows, w):
    left, singular, right = np.linalg.svd(rows, full_matrices=False)
    rank = np.sum(singular > 1e-11 * singular[0])
    return singular[rank - 1] * w @ left[:, :rank] @ right[:rank]


def matrices(m, spread):
    """Of full and of deficient rank, and with more losses than parameters."""
    for seed, rank in enumerate([m + 3, m + 3, max(m // 2, 1), max(m // 2, 1)]):
        rows = (normal(m, rank, seed=seed) + 3 * (seed % 2)) @ normal(rank, m + 3, seed=9)
        yield (
            rows
            * np.random.default_rng(seed).permutation(np.geomspace(1 / spread, spread, m))[:, None]
        )


SIZES = pytest.mark.parametrize("m", [5, pytest.param(40, marks=slow)])


@RULES
def test_the_published_values(name):
    np.testing.assert_allclose(
        direction(name, EXAMPLE), np.array(PUBLISHED[name])[[0, 1, 1]], atol=1e-4
    )


@SIZES
@pytest.mark.parametrize(
    ("plain", "spread"), [(upgrad, 1e6), (config, 1e6), (imtl_g, 1e3), (aligned_mtl, 1e3)]
)
def test_a_rule_agrees_with_its_definition_in_any_order(plain, spread, m):
    w, order = np.linspace(1, 2, m), np.random.default_rng(0).permutation(m)
    for rows in itertools.chain(matrices(m, 1), matrices(m, spread)):
        options = {} if plain is imtl_g else {"preferences": w[order]}
        found, expected = direction(plain.__name__, rows[order], **options), plain(rows, w)
        slack = 1e-9 * lengths(rows).max() * (plain is upgrad)  # its projections may all be zero
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max() + slack)


@SIZES
def test_the_properties_that_the_papers_prove(m):
    for rows in list(matrices(m, 1e6))[:2]:
        unit = rows / lengths(rows)[:, None]
        cosines = {
            name: unit @ (d := direction(name, rows)) / np.linalg.norm(d) for name in PUBLISHED
        }
        assert cosines["upgrad"].min() > -1e-9 and cosines["nash_mtl"].min() > 0
        assert np.ptp(cosines["config"]) < 1e-8 and np.ptp(cosines["imtl_g"]) < 1e-8
        nash = direction("nash_mtl", rows)
        np.testing.assert_allclose(1 / (unit @ nash) @ unit, nash, atol=1e-6)
        np.testing.assert_allclose(direction("nash_mtl", unit), nash, atol=1e-6)
        by_preferences = direction("upgrad", unit, preferences=lengths(rows) / m)
        np.testing.assert_allclose(by_preferences, direction("upgrad", rows), atol=1e-3)
    agreeing = np.abs(normal(m, m + 3))
    np.testing.assert_allclose(direction("upgrad", agreeing), agreeing.mean(axis=0))
    np.testing.assert_allclose(direction("pcgrad", agreeing), agreeing.sum(axis=0))


@SIZES
def test_cagrad_is_the_best_for_the_worst_loss_within_its_ball(m):
    for rows in itertools.chain(matrices(m, 1), matrices(m, 1e6)):
        mean, found = rows.mean(axis=0), direction("cagrad", rows)
        radius, unit = np.linalg.norm(mean) / 2, rows / lengths(rows)[:, None]
        away, gains = (found - mean) / radius, rows @ found
        assert np.linalg.norm(away) < 1 + 1e-5
        # An optimal one lies in the worst gradients' cone: on the ball, or where they cancel.
        worst = (gains - gains.min()) / lengths(rows) < 1e-5 * radius
        assert np.linalg.norm(nearest(unit[worst], away) - away) < 1e-4
        assert (
            np.linalg.norm(away) > 1 - 1e-5
            or abs(gains.min()) < 1e-5 * radius * lengths(rows).min()
        )


def test_pcgrad_takes_the_others_in_a_new_order_at_each_step():
    rows = np.array([[1.0, 0, 0], [-1, 1, 0], [-1, -2, 1]])

    def projected(g, others):
        for other in others:
            g = g - min(0, g @ other) * other / (other @ other)
        return g

    each = [[projected(rows[i], np.delete(rows, i, 0)[::k]) for k in (1, -1)] for i in range(3)]
    possible = np.array([sum(choice) for choice in itertools.product(*each)])
    rule = lscg.optax.pcgrad()
    found = jax.lax.scan(lambda s, _: rule.update(rows, s)[::-1], rule.init(rows[0]), length=100)[1]
    distances = np.abs(found[:, None] - possible[None]).max(axis=2)
    assert distances.min(axis=1).max() < 1e-12 and distances.min(axis=0).max() < 1e-12


@slow
@RULES
def test_degenerate_gradients_give_a_modest_update_in_float32(name):
    g = np.array([0.3, -0.7, 0.1], np.float32)
    with jax.enable_x64(False):
        for factors in ([0, 0], [1, 0], [1, 1], [1, -1], [1, -3], [1e-30, 1e-30], [1e30, 1]):
            rows = np.outer(np.float32(factors), g)
            most = 2 if name == "nash_mtl" else 2 * np.abs(rows).sum()
            assert np.abs(direction(name, rows)).max() <= most, factors
        rule = getattr(lscg.optax, name)()
        assert np.isnan(rule.update(np.stack([g, np.nan * g]), rule.init(g))[0]).all()


def losses(params, batch):
    outputs = jnp.tanh(batch @ params["shared"]) @ params["heads"]
    return jnp.mean((outputs - batch[:, :3]) ** 2, axis=0) * np.array([1, 10, 100], np.float32)


def trained(name, params, batch, lazy=False):
    optimizer = optax.chain(getattr(lscg.optax, name)(), optax.adam(0.02))

    @jax.jit
    def train(params, batch):
        def step(carry, _):
            values, jacobian = value_and_jacobian(losses, lazy=lazy)(carry[0], batch)
            updates, state = optimizer.update(jacobian, carry[1], carry[0], value=values)
            return (optax.apply_updates(carry[0], updates), state), values

        return jax.lax.scan(step, (params, optimizer.init(params)), length=30)

    return train(params, batch)


PARAMS, BATCH = {"shared": normal(4, 8) / 3, "heads": normal(8, 3) / 3}, normal(16, 4, seed=1)


@pytest.mark.parametrize("name", ["famo", "upgrad", pytest.param("common_descent", marks=slow)])
@pytest.mark.usefixtures("standard_promotion")
def test_a_lazy_jacobian_trains_alike(name):
    ((params, state), values), lazy = (trained(name, PARAMS, BATCH, flag) for flag in (False, True))
    chex.assert_trees_all_close(params, lazy[0][0], atol=1e-7)
    assert np.all(values[-1] < values[0])
    if name != "common_descent":
        assert pickle.loads(pickle.dumps(state))[0].weights.shape == (3,)
        assert b"optax._" not in pickle.dumps(
            state[0]._replace(**{"adam": None} if name == "famo" else {})
        )


@pytest.mark.parametrize(
    "name",
    [
        "upgrad",
        *(
            pytest.param(n, marks=slow)
            for n in (*PUBLISHED, "famo", "common_descent")
            if n != "upgrad"
        ),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_bfloat16_parameters_on_a_mesh(name):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    with jax.enable_x64(False):
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.bfloat16), PARAMS)
        given = jax.device_put((params, np.float32(BATCH)), NamedSharding(mesh, PartitionSpec("x")))
        (params, _), values = trained(name, *given)
    assert params["shared"].dtype == jnp.bfloat16 and np.all(values[-1] < values[0])


def test_a_jacobian_on_explicit_axes():
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
    rows, rule = normal(3, 4, 2), lscg.optax.upgrad()
    with jax.set_mesh(mesh):
        placed = jax.device_put(rows, NamedSharding(mesh, PartitionSpec(None, "x")))
        found = jax.jit(rule.update)(placed, rule.init(rows[0]))[0]
    np.testing.assert_allclose(np.ravel(found), upgrad(rows.reshape(3, 8), np.full(3, 1 / 3)))


@pytest.mark.parametrize("wrap", [jax.jit, lambda fun: fun])
def test_a_large_jacobian_is_taken_one_row_at_a_time(wrap):
    params = {"w": normal(400, 300), "b": normal(3)}
    fun = value_and_jacobian(lambda p: ((p["w"][:3] ** 2).sum(1) * p["b"], p["b"]), has_aux=True)
    (_, aux), jacobian = wrap(fun)(params)
    expected = np.eye(3, 400)[:, :, None] * 2 * params["w"] * params["b"][:, None, None]
    chex.assert_trees_all_close((jacobian["w"], aux), (expected, params["b"]))
    assert "scan" in str(jax.make_jaxpr(fun)(params))


@pytest.mark.parametrize("lazy", [False, True])
def test_eager_steps_compile_nothing_after_the_first(lazy):
    rule, params = lscg.optax.upgrad(), jnp.ones(100_000)

    def step():
        fun = value_and_jacobian(lambda p: (p @ p, jnp.sin(p).sum()), lazy=lazy)
        return rule.update(fun(params)[1], rule.init(params))

    step()
    with compilations() as names:
        step()
    assert not names


def test_a_lazy_jacobian_whose_backward_pass_has_no_transpose():
    """As with the adjoint of an adaptive ODE solver."""
    linear = jax.custom_vjp(lambda p: EXAMPLE @ p)

    def backward(_, seed):
        def add(now):
            return now[0] + 1, now[1] + seed[now[0]] * jnp.asarray(EXAMPLE)[now[0]]

        return (jax.lax.while_loop(lambda now: now[0] < 2, add, (0, jnp.zeros(3)))[1],)

    linear.defvjp(lambda p: (EXAMPLE @ p, None), backward)
    rule, params = lscg.optax.upgrad(), jnp.ones(3)
    found = rule.update(value_and_jacobian(linear, lazy=True)(params)[1], rule.init(params))[0]
    np.testing.assert_allclose(found, upgrad(EXAMPLE, np.full(2, 0.5)))


def test_a_lazy_jacobian_holds_one_gradient_however_many_losses():
    def temporary(m):
        rule, shifts = lscg.optax.config(), np.linspace(0, 1, m)

        def step(params):
            fun = value_and_jacobian(
                lambda p: (jnp.sin(p).reshape(-1, 64).sum(0)[:m] - shifts) ** 2, lazy=True
            )
            return rule.update(fun(params)[1], rule.init(params))[0]

        return jax.jit(step).lower(np.zeros(2**20)).compile().memory_analysis().temp_size_in_bytes

    assert temporary(40) < 1.1 * temporary(4)


def test_famo_follows_its_definition():
    values, rule, rows = np.exp(normal(6, 3)), lscg.optax.famo(lower_bounds=-1), np.eye(3)
    state, logits, mean, square = rule.init(np.zeros(3)), np.zeros(3), 0, 0
    for k, now in enumerate(values):
        if k:
            z = np.exp(logits) / np.exp(logits).sum()
            slope = (np.diag(z) - np.outer(z, z)) @ np.log(
                (values[k - 1] + 1) / (now + 1)
            ) + 1e-3 * logits
            mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
            logits -= 0.025 * mean / (1 - 0.9**k) / (np.sqrt(square / (1 - 0.999**k)) + 1e-8)
        found, state = rule.update(rows, state, value=now)
        weights = np.exp(logits) / (now + 1)
        np.testing.assert_allclose(found, weights / weights.sum(), 1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lscg.optax.upgrad(preferences=[1, -1]), "`preferences` got"),
        (lambda: lscg.optax.config(preferences={"a": 1}), "`preferences` got"),
        (lambda: lscg.optax.cagrad(-1), "`c` got"),
        (lambda: lscg.optax.pcgrad(key="a"), "`key` got"),
        (lambda: lscg.optax.imtl_g(n_objectives=0), "`n_objectives` got"),
        (lambda: direction("upgrad", EXAMPLE, preferences=[1, 1, 1]), "has 2 losses"),
        (lambda: direction("imtl_g", np.ones((200, 2))), "unless it is given `n_objectives`"),
        (lambda: direction("famo", EXAMPLE), "needs the losses"),
        (lambda: optax.apply_if_finite(lscg.optax.famo(), 1).init(EXAMPLE), "wrapper after it"),
    ],
)
def test_a_mistake_is_explained(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
