"""Random programs, and other libraries' code: the solver must minimize each as it is written.

Every program maps three variables smoothly to three, within the box that the solve keeps to. It
has kinks all the same: in its control flow, inside derivative rules, or outside that box.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array, lax
from jax.scipy import linalg, special, stats

import lscg_jax as lscg
from lscg_jax._calls.options import Options
from lscg_jax._calls.task import start_problem
from lscg_jax._problem.arguments import split_arguments
from lscg_jax._problem.variables import Layout
from lscg_jax._runtime.ask_tell import Curvature, Query, Smoothing

Map = Callable[[Array], Array]
_BOX = (-2.0, 2.0)


def _newton(inner: Map, v: Array) -> Array:
    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        root = (carry[0] + square / carry[0]) / 2
        return root, jnp.max(jnp.abs(root - carry[0]))

    square = (inner(v) + 9) ** 2
    tolerance = 100 * jnp.finfo(v.dtype).eps
    return lax.while_loop(lambda c: c[1] > tolerance, improve, (square, square[0]))[0] - 9


def _counted(inner: Map, v: Array) -> Array:
    """A maximum decides how long a series is, which has converged long before."""
    terms = jnp.ceil(jnp.maximum(30, 20 * jnp.abs(v).max())).astype(int)
    halves = lax.fori_loop(0, terms + 30, lambda _, total: (total + 1) / 2, jnp.zeros((), v.dtype))
    return inner(v) * halves


def _scan(inner: Map, v: Array) -> Array:
    def step(carry: Array, share: Array) -> tuple[Array, Array]:
        return carry + share * jnp.sin(inner(carry)), jnp.abs(carry + 20)

    end, path = lax.scan(step, v, jnp.array([0.1, 0.05], v.dtype), reverse=True)
    return (end + path[0] - 20) / 2


def _branch(inner: Map, v: Array) -> Array:
    return lax.cond(jnp.linalg.norm(v) < 50, inner, jnp.abs, v)


def _switch(inner: Map, v: Array) -> Array:
    return lax.switch(jnp.clip(v[0] + 20, 0, 1).astype(int), [jnp.abs, inner], v)


def _checkpoint(inner: Map, v: Array) -> Array:
    return jax.checkpoint(lambda v: jnp.minimum(inner(v), 30))(v)


def _jit(inner: Map, v: Array) -> Array:
    def hypot(v: Array) -> Array:  # a name that must mean nothing
        return jax.nn.relu(inner(v) + 10) - 10

    return jax.jit(hypot)(v)


@jax.custom_jvp
def _softened(v: Array) -> Array:
    return jnp.maximum(v, 0) + jnp.log1p(jnp.exp(-jnp.abs(v)))


_softened.defjvps(lambda tangent, _, v: tangent * jax.nn.sigmoid(v))


@jax.custom_vjp
def _cubed(v: Array) -> Array:
    return v * jnp.abs(v) ** 2


_cubed.defvjp(lambda v: (_cubed(v), v), lambda v, cotangent: (3 * v * v * cotangent,))


def _forward_rule(inner: Map, v: Array) -> Array:
    return _softened(inner(v))


def _reverse_rule(inner: Map, v: Array) -> Array:
    return inner(v) + _cubed(v) / 100


def _integers(inner: Map, v: Array) -> Array:
    sides = jnp.hypot(jnp.array([300_000, 3, -6]), jnp.array([400_000, 4, 8]))
    return inner(v) * (sides / jnp.array([5e5, 5, 10])).astype(v.dtype)[jnp.abs(jnp.arange(3) - 2)]


def _extremes(inner: Map, v: Array) -> Array:
    huge = float(jnp.finfo(v.dtype).max) ** 0.6
    return jnp.hypot(huge * (inner(v) + 9), huge) / huge - 9


def _complex(inner: Map, v: Array) -> Array:
    z = inner(v) + 9 + 1j * v
    return (jnp.sqrt(z * z).real + jnp.abs(z)) / 2 - 9


_ANY_MODE = (_scan, _branch, _switch, _checkpoint, _jit, _forward_rule)
_ANY_MODE += (_integers, _extremes, _complex)


def random_program(seed: int) -> tuple[Map, str]:
    """Constructs within each other. A `while` loop needs forward mode, and `custom_vjp` reverse."""
    rng = np.random.default_rng(seed)
    special_ones = (_reverse_rule,) if seed % 3 == 2 else (_newton, _counted)
    choices = _ANY_MODE + 2 * special_ones
    program: Map = partial(jnp.multiply, 0.9)
    layers = [choices[k] for k in rng.integers(len(choices), size=rng.integers(2, 5))]
    for layer in layers:
        program = partial(layer, program)
    return program, " in ".join(layer.__name__[1:] for layer in layers)


def _ode(adjoint: str, v: Array) -> Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, v: v - y**3 / 10),
        diffrax.Tsit5(),
        0.0,
        1.0,
        0.1,
        jnp.zeros_like(v),
        args=v,
        stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
        adjoint=getattr(diffrax, adjoint)(),
        max_steps=256,
    )
    return solution.ys[0]


def _steady_state(v: Array) -> Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, v: v - y - y**3 / 10),
        diffrax.Tsit5(),
        0.0,
        jnp.inf,
        None,
        jnp.zeros_like(v),
        args=v,
        stepsize_controller=diffrax.PIDController(1e-12, 1e-12),
        event=diffrax.Event(diffrax.steady_state_event(1e-11, 1e-11)),
        adjoint=diffrax.ImplicitAdjoint(),
    )
    return solution.ys[0]


def _root(v: Array) -> Array:
    newton = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, v: y + y**3 / 10 - v, newton, jnp.zeros_like(v), v).value


def _linear(solver: Any, v: Array) -> Array:
    matrix = jnp.eye(3) + jnp.outer(v, v) / 50
    operator = lineax.MatrixLinearOperator(matrix, lineax.positive_semidefinite_tag)
    return lineax.linear_solve(operator, v, solver).value


def _scipy(v: Array) -> Array:
    flow = linalg.expm(jnp.outer(v, v) / 50) @ v
    return flow + (stats.norm.logcdf(v) + special.gammaln(v + 4) + special.logsumexp(v)) / 20


def _equinox(v: Array) -> Array:
    network = eqx.nn.MLP(3, 3, 8, 1, jax.nn.gelu, key=jax.random.key(0))
    return v + network(eqx.nn.LayerNorm(3, eps=1)(v)) / 5


def _flax() -> Map:
    from flax import nnx  # it uses JAX's private names, and may not import beside the newest JAX

    attention = nnx.MultiHeadAttention(1, 1, 4, decode=False, param_dtype=float, rngs=nnx.Rngs(0))
    return lambda v: v + nnx.softplus(attention(v[:, None]))[:, 0] / 5


_ADJOINTS = ("RecursiveCheckpointAdjoint", "DirectAdjoint", "BacksolveAdjoint", "ForwardMode")
LIBRARIES: dict[str, Callable[[], Map]] = {
    **{f"diffrax {name}": partial(partial, _ode, name) for name in _ADJOINTS},
    "diffrax ImplicitAdjoint": lambda: _steady_state,
    "optimistix": lambda: _root,
    "lineax LU": lambda: partial(_linear, lineax.LU()),
    "lineax CG": lambda: partial(_linear, lineax.CG(1e-13, 1e-13)),
    "jax.scipy": lambda: _scipy,
    "equinox": lambda: _equinox,
    "flax": _flax,
}


def _jax_jacobian(fun: Map, x: Array) -> Array:
    try:
        return jax.jit(jax.jacrev(fun))(x)
    except (TypeError, ValueError):
        return jax.jit(jax.jacfwd(fun))(x)


def check(program: Map, seed: int = 0, dtype: Any = np.float64) -> None:
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    start, goal = (rng.uniform(0.3, 1, 3).astype(dtype) for _ in range(2))
    close = partial(np.testing.assert_allclose, rtol=eps**0.6, atol=eps**0.6)

    def fun(x: Array, corner: Array) -> Array:
        misfit = jnp.sum((program(x) - goal) ** 2)
        return jnp.stack([misfit, x @ x]).astype(dtype) + 20 * jnp.abs(x[0] - corner)

    def evaluations(x: Array, corner: Array) -> Any:
        given = split_arguments(fun, (corner,), None, None, None)
        options = Options(lscg.methods.nonnegative_ls())
        functions, task = given.run(
            lambda call, data: start_problem(call, options, data, x), options.form, Layout.of(x)
        )
        blank = Smoothing.full(jnp.zeros(task.objective.shape.abs_terms, dtype))
        query = Query(x, jnp.array(False), jnp.array(True), blank, Curvature(*[x] * 5))
        sides = (values := functions.values(query)[0]).arguments
        narrow = blank._replace(
            epsilon=blank.epsilon + 1e-30,
            slope=jnp.where(sides < 0, -1, 1).astype(dtype),
            across=1 / sides,
        )
        return functions.jacobian(x, None), functions.jacobian(x, narrow), values

    near, far, plain = dtype(0.25), dtype(-3), jax.jit(fun)
    jacobian, copied, values = jax.jit(evaluations)(start, far)
    close(jacobian, _jax_jacobian(partial(fun, corner=far), start))
    close(copied, jacobian)
    close(values.smoothed, plain(start, far))

    solve = partial(lscg.minimize, fun, start, bounds=_BOX)
    on_kink, beside, smooth = solve(args=near), solve(args=far), solve(args=far, kinks=False)
    close(on_kink.fun, plain(on_kink.x, near))
    close(beside.fun, plain(beside.x, far))
    assert on_kink.success and abs(on_kink.x[0] - near) < eps**0.3, on_kink
    assert beside.status == smooth.status, (beside, smooth)
    if dtype == np.float64:  # the two programs round differently, which float32 makes visible
        close(beside.x, smooth.x)
        assert (beside.n_iter, beside.n_fun) == (smooth.n_iter, smooth.n_fun), (beside, smooth)


def check_seed(seed: int) -> None:
    single = seed % 4 == 3
    with jax.enable_x64(not single):
        check(random_program(seed)[0], seed, np.float32 if single else np.float64)


def many(seeds: range = range(100), libraries: bool = True) -> None:
    checks = {name: lambda build=build: check(build()) for name, build in LIBRARIES.items()}
    checks = checks if libraries else {}
    checks |= {f"seed {s}: {random_program(s)[1]}": partial(check_seed, s) for s in seeds}
    failures = 0
    for name, run in checks.items():
        try:
            run()
            print(name, flush=True)
        except AssertionError as error:
            print(f"{name} FAILS: {error}", flush=True)
            failures += 1
        jax.clear_caches()
    print(f"\n{len(checks) - failures} of {len(checks)} programs agree.")
