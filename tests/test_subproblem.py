"""The subproblem against SciPy, on seeded families of awkward matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from lscg_jax import Cone, steepest_direction
from lscg_jax._descent.subproblem import solve

SHAPES = [(1, 3), (2, 5), (3, 2), (6, 20)] + [
    pytest.param(*shape, marks=pytest.mark.slow)
    for shape in [(2, 1), (3, 1), (3, 7), (5, 3), (30, 4), (100, 100)]
]


def family(kind, rng, m, n):
    rows = rng.normal(size=(m, n))
    common = rng.normal(size=n)
    closeness = 10 ** rng.uniform(-9, -2)
    match kind:
        case "general":
            return rows
        case "descending":
            return rows + 2 * common
        case "rank-deficient":
            rank = max(1, min(m, n) // 2)
            return (rng.normal(size=(m, rank)) + rng.choice([0, 1])) @ rng.normal(size=(rank, n))
        case "nearly parallel":
            return common + closeness * rows
        case "nearly opposite":
            return rng.choice([-1, 1], size=(m, 1)) * common + closeness * rows
        case "sizes":
            return (rows + rng.choice([0, 1]) * common) * 10 ** rng.uniform(-3, 3, size=(m, 1))
        case "two sizes":
            return (rows + rng.choice([0, 1]) * common) * rng.choice([1, 1e6], size=(m, 1))
        case "duplicates":
            return (rows + common)[rng.integers(max(1, m // 2), size=m)]
        case "integers":
            return rng.integers(-1, 3, size=(m, n)).astype(float)


KINDS = [
    "general",
    "descending",
    "rank-deficient",
    "nearly parallel",
    "nearly opposite",
    "sizes",
    "two sizes",
    "duplicates",
    "integers",
]


def direction_by_nnls(rows):
    lengths = np.linalg.norm(rows, axis=1)
    if lengths.min() == 0:
        return np.zeros(rows.shape[1])
    lifted = np.vstack([rows.T, np.full(len(rows), lengths.min())]) / lengths
    weights = nnls(lifted, np.eye(len(lifted))[-1], maxiter=100_000)[0] / lengths
    return -(weights / weights.sum()) @ rows


@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_direction_agrees_with_nnls(m, n):
    rng = np.random.default_rng(1000 * m + n)
    kinds = np.repeat(KINDS, 6 if m == 100 else 60)
    matrices = np.stack([family(kind, rng, m, n) for kind in kinds])
    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(steepest_direction))(matrices))
    for kind, rows, direction, theta, weights in zip(kinds, matrices, *found, strict=True):
        limit = 1e-6 * np.linalg.norm(rows, axis=1).min() + 1e-14
        assert np.linalg.norm(direction - direction_by_nnls(rows)) <= limit, kind
        assert np.linalg.norm(direction + weights @ rows) <= limit, kind
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
        assert theta == pytest.approx(-direction @ direction / 2)


@pytest.mark.parametrize("m", [2, 3, 6])
@pytest.mark.parametrize(
    ("dtype", "size"), [(np.float32, 1e-5), pytest.param(np.float64, 1e-12, marks=pytest.mark.slow)]
)
def test_a_short_direction_still_descends(m, dtype, size):
    rng = np.random.default_rng(m)
    rows = rng.normal(size=(50, m, 10))
    rows = (rows - rows.mean(axis=1, keepdims=True) + size * rng.normal(size=10)).astype(dtype)
    # The last bits matter here, so compile as for a user.
    options = {"xla_backend_optimization_level": 3}
    solve = jax.jit(jax.vmap(steepest_direction), compiler_options=options)
    direction = np.asarray(solve(rows).direction, dtype=float)
    slope = np.einsum("kij,kj->ki", rows, direction).max(axis=1)
    assert np.all(slope <= -0.5 * np.sum(direction**2, axis=1))


@pytest.mark.parametrize("m", [2, 3, 5])
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_squares_that_leave_the_range_do_no_harm(m, factor):
    rows = np.eye(m, dtype=np.float32) * np.float32(factor)
    np.testing.assert_allclose(steepest_direction(rows).direction, -factor / m, rtol=1e-5)


@pytest.mark.parametrize("m", [2, 3, 5])
def test_zero_and_non_finite_rows(m):
    zero = steepest_direction(np.zeros((m, 3)))
    assert not zero.direction.any() and zero.weights.sum() == 1
    assert np.isnan(steepest_direction(np.full((m, 3), np.nan)).theta)


def test_a_cone_maps_the_rows():
    cone = Cone.from_dual([[1, 0.5], [0.2, 1], [1, 1]])
    jacobian = np.random.default_rng(0).normal(size=(2, 4))
    found = steepest_direction(jacobian, cone)
    np.testing.assert_allclose(found.direction, direction_by_nnls(cone.dual @ jacobian))
    np.testing.assert_allclose(found.direction, -found.weights @ jacobian)


def test_a_jacobian_must_be_a_matrix():
    with pytest.raises(ValueError, match=r"`jacobian` has shape \(3,\)"):
        steepest_direction(jnp.ones(3))


def direction_by_slsqp(rows, offsets, lower, upper):
    m, n = rows.shape
    levels = {
        "type": "ineq",
        "fun": lambda z: z[n] - offsets - rows @ z[:n],
        "jac": lambda z: np.hstack([-rows, np.ones((m, 1))]),
    }
    found = minimize(
        lambda z: z[n] + z[:n] @ z[:n] / 2,
        np.zeros(n + 1),
        jac=lambda z: np.append(z[:n], 1),
        bounds=[*zip(lower, upper, strict=True), (None, None)],
        constraints=levels,
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return found.x[:n]


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("m", "n"), [(1, 3), (2, 1), (2, 9), (3, 1), (3, 6), (5, 2), (8, 15)])
def test_offsets_bounds_and_warm_starts_agree_with_slsqp(m, n, bounded):
    rng = np.random.default_rng(100 * m + n)
    compiled = jax.jit(solve)
    for kind in ["general", "descending", "rank-deficient", "duplicates", "integers"] * 12:
        rows = family(kind, rng, m, n)
        offsets = -rng.exponential(size=m) * rng.choice([0, 0.1, 3])
        guess = rng.dirichlet(np.ones(m)) * rng.choice([0, 1])
        widths = rng.choice([0, 0.01, 0.3, np.inf] if bounded else [np.inf], size=(2, n))
        lower, upper = -widths[0], widths[1]
        direction, weights = compiled(rows, offsets, guess, (lower, upper) if bounded else None)
        expected = direction_by_slsqp(rows, offsets, lower, upper)
        np.testing.assert_allclose(direction, expected, atol=2e-6, err_msg=kind)
        np.testing.assert_allclose(direction, np.clip(-weights @ rows, lower, upper), atol=1e-10)
        levels = offsets + rows @ direction
        assert levels.max() - weights @ levels <= 1e-10, "the duality gap"
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1)


def test_the_search_between_two_pieces_does_not_cycle():
    rng, count = np.random.default_rng(0), 4000
    rows, lower, upper = (
        3 * rng.normal(size=(count, 2, 2)),
        *rng.choice([0, 0.3, 2, np.inf], (2, count, 2)),
    )
    guess = np.eye(2)[rng.integers(2, size=count)]
    direction, weights = jax.vmap(solve, (0, None, 0, 0))(rows, None, guess, (-lower, upper))
    slopes = np.einsum("aij,aj->ai", rows, direction)
    assert np.max(slopes.max(axis=1) - np.sum(weights * slopes, axis=1)) < 1e-9
