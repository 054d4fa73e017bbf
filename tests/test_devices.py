"""What the solver assumes of accelerators and meshes, shown on two CPU devices."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import lscg_jax as lscg
from benchmarks import accelerator
from lscg_jax._problem import matrices
from lscg_jax._runtime import jaxprs, xla
from lscg_jax._runtime.arrays import in_float64

slow = pytest.mark.slow
DATA = normal(8, 3)
RULES = (
    "common_descent",
    "upgrad",
    "pcgrad",
    "cagrad",
    "nash_mtl",
    "imtl_g",
    "config",
    "aligned_mtl",
)


def as_on_gpu(a, b):
    """A product in TF32, with ten bits of each operand, unless more precision is asked for."""
    if jax.config.jax_default_matmul_precision != "highest":
        a, b = (lax.reduce_precision(jnp.asarray(part), 8, 10) for part in (a, b))
    return a @ b


def fits(x):
    matrix = np.float32(normal(256, 32))
    targets = np.float32(normal(2, 32, seed=1) @ matrix.T + 0.1 * normal(2, 256, seed=2))
    return jnp.mean((as_on_gpu(matrix, x)[None] - targets) ** 2, axis=1)


@slow
def test_products_are_in_full_precision_unless_the_user_chooses():
    starts = np.float32(normal(16, 32, seed=3))
    assert lscg.multistart(lambda x: fits(x)[0], starts).success.all()
    with jax.default_matmul_precision("tensorfloat32"):
        assert lscg.multistart(lambda x: fits(x)[0], starts).success.mean() < 0.5


def test_a_cpu_is_not_asked_for_a_precision_that_only_slows_it():
    traced = jax.jit(lambda x: jnp.dot(np.ones((99, 99)), x, precision="highest")).trace(
        np.ones(99)
    )
    assert "HIGHEST" in traced.lower().as_text()
    assert "HIGHEST" not in xla.for_cpu(traced).lower(np.ones(99)).as_text()


@slow
def test_a_front_is_in_full_precision():
    front = lscg.pareto_front(fits, starts=np.float32(normal(8, 32, seed=3)), n_points=20)
    assert front.converged.mean() > 0.9


@slow
@pytest.mark.parametrize(
    ("name", "least"), [("KW2", 100_000), ("A heated plate", 1000), ("80 MB of data", 10)]
)
def test_lanes_fill_a_device_and_fit_it(name, least):
    with jax.numpy_rank_promotion("allow"):
        lanes, gib = accelerator.lanes_and_memory(name, 16)
    assert lanes >= least and gib <= 8


def test_a_float32_batch_condenses_many_rows_in_float64():
    rows, weights = np.float32(normal(2, 3100, 100)), np.float32(normal(2, 3100) > 1)
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(functools.partial(in_float64, matrices.gram)))(rows, weights)
    assert_allclose(found, np.einsum("kri,kr,krj->kij", rows, weights, rows), atol=1e-3)


@pytest.mark.parametrize(("n", "coupled"), [(200, jnp.diff), (6000, jnp.cumsum)])
def test_a_float32_solve_has_no_64_bit_indices(n, coupled):
    """With a sparse Hessian, and with products. They fail under `vmap`, or once
    the engine comes from disk."""
    limits = [lscg.Constraint(jnp.sum, 1), lscg.Constraint(lambda x: x[:9] * x[1:10], upper=2)]
    with jax.enable_x64(False):
        traced = jax.make_jaxpr(
            lambda x: lscg.minimize(lambda x: jnp.sum(coupled(x) ** 4), x, constraints=limits)
        )(np.ones(n, np.float32))
    read = [a.aval for e in jaxprs.equations(traced.jaxpr) for a in e.invars]
    assert {aval.dtype.name for aval in read if aval.ndim == 1} >= {"float64", "int32"}
    assert not any(aval.ndim == 1 < aval.size and aval.dtype == np.int64 for aval in read)


@slow
def test_a_batch_has_few_loops_and_never_calls_the_host():
    counts = accelerator.exported("KW2")
    assert counts["callbacks"] == 0 and counts["loops"] <= 10


@pytest.mark.parametrize("name", RULES)
@pytest.mark.usefixtures("standard_promotion")
def test_a_rule_exports_and_works_under_shard_map(name):
    rule = getattr(lscg.optax, name)()

    def update(jacobians):
        return rule.update(jacobians[0], rule.init(jnp.zeros(3, np.float32)))[0][None]

    jacobians = np.float32(normal(2, 2, 3))
    with jax.enable_x64(False):
        jax.export.export(jax.jit(update), platforms=["cuda", "tpu"])(jacobians)
    mesh = jax.make_mesh((2,), ("tasks",), axis_types=(AxisType.Auto,))
    found = jax.jit(jax.shard_map(update, mesh=mesh, in_specs=P("tasks"), out_specs=P("tasks")))
    assert_allclose(found(jacobians)[1:], jax.jit(update)(jacobians[1:]), rtol=1e-4)


def squares(x, data):
    return jnp.mean((data @ x - 1) ** 2), x @ x


def deviations(x, data):
    errors = data @ x - 1
    return jnp.mean(jnp.abs(errors)) + jnp.max(jax.nn.relu(errors)) + x @ x, errors


def toward(data):
    return lscg.minimize_toward(squares, np.ones(3), [0, 0], args=(data,))


def stepped(data):
    solver = lscg.solver(squares, args=(data,))
    return solver.result(solver.step(solver.init(np.ones(3)))).fun


BELOW = lscg.Constraint(lambda x, data: data @ x, upper=0.3)
CALLS = {
    "minimize": lambda data: lscg.minimize(lambda x: squares(x, data)[0], np.ones(3)).x,
    "kinks": lambda data: lscg.minimize(deviations, np.ones(3), args=(data,), has_aux=True).aux,
    "in order": lambda data: (
        lscg.minimize_in_order(squares, np.ones(3), 0, args=(data,), constraints=BELOW).x
    ),
    "lanes": lambda data: lscg.multistart(squares, normal(5, 3), args=(data,), lanes=2).fun,
    "multistart": lambda data: lscg.multistart(squares, normal(5, 3), args=(data,)).fun,
    "solver": stepped,
    "gradient": jax.grad(lambda data: toward(data).fun[0]),
    "sweep": lambda data: lscg.sweep_front(squares, x0=np.ones(3), args=(data,), n_points=5).fun,
    "front": lambda data: (
        lscg.pareto_front(squares, x0=np.ones(3), args=(data,), n_points=5)
        .best(0, worst={1: 0.1})
        .x
    ),
}


@pytest.mark.parametrize(
    ("name", "kind", "is_set"),
    [
        pytest.param("minimize", AxisType.Explicit, False, marks=slow),
        *(pytest.param(name, AxisType.Explicit, True, marks=slow) for name in CALLS),
        *(pytest.param(name, AxisType.Auto, False, marks=slow) for name in ("kinks", "front")),
    ],
)
def test_data_may_be_sharded_by_rows(name, kind, is_set):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = CALLS[name](jax.device_put(DATA, NamedSharding(mesh, P("rows"))))
    assert_allclose(found, CALLS[name](DATA), atol=1e-4)


@slow
@pytest.mark.usefixtures("standard_promotion")
def test_sharded_variables_are_gathered():
    def losses(p):
        return jnp.sum(p**2), jnp.sum((p - 1) ** 2)

    mesh, optimizer = jax.make_mesh((2,), ("rows",)), lscg.optax.conjugate_gradient(2)
    with jax.set_mesh(mesh):
        params = jax.device_put(np.full(4, 3.0), NamedSharding(mesh, P("rows")))
        assert_allclose(lscg.minimize(lambda p: losses(p)[1], params).x, 1)
        value, grad = lscg.optax.value_and_jacobian(losses)(params)
        given = {"value": value, "grad": grad, "value_fn": losses}
        updates = optimizer.update(grad, optimizer.init(params), params, **given)[0]
        assert np.less(losses(params + updates), value).all()
