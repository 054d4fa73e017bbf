"""Cases small enough to work out on paper."""

import numpy as np
import pytest

from lscg_jax import knee, metrics

A = [[0, 10], [1, 6], [4, 3], [9, 9], [np.nan, 0]]
B = [[1, 6], [2, 5], [5, 4], [8, 0]]
BOTH = [[0, 10], [1, 6], [4, 3], [2, 5], [8, 0]]


def test_the_papers_metrics():
    np.testing.assert_array_equal(metrics.reference_front([A, B]), BOTH)
    assert metrics.purity(A, BOTH) == metrics.purity(B, BOTH) == 3 / 5
    # A's gaps are 0, 1, 3, 4 in the first objective and 3, 3, 4, 0 in the second.
    assert metrics.gamma(A, BOTH) == 4
    assert metrics.delta(A, BOTH) == pytest.approx(max((4 + 2) / 8, (3 + 1) / 10))
    even = [[0, 2], [1, 1], [2, 0]]
    assert metrics.delta(even, even) == 0


def test_indicators():
    assert metrics.hypervolume([[-1, -1, -1]], [0, 0, 0]) == 1
    assert metrics.hypervolume([[1, 2], [2, 1], [np.nan, 0], [5, 0]], [3, 3]) == 3
    assert metrics.igd([[0, 0]], [[3, 4], [0, 1]]) == 3
    assert metrics.igd_plus([[0, 2]], [[3, 4], [0, 1]]) == 0.5


@pytest.mark.parametrize("empty", [[], np.empty((0, 2)), [[np.nan, 1]]])
def test_empty_and_one_point_fronts(empty):
    assert metrics.hypervolume(empty, [1, 1]) == metrics.purity(empty, BOTH) == 0
    for measure in (metrics.gamma, metrics.delta, metrics.igd, metrics.igd_plus):
        assert measure(empty, BOTH) == np.inf
        assert measure([[1, 1]], [[1, 1]]) == 0
        with pytest.raises(ValueError, match="`reference` has no finite point"):
            measure(A, empty)
    assert (metrics.gamma([[1, 6]], BOTH), metrics.delta([[1, 6]], BOTH)) == (7, 1)


def test_profiles_with_failures_and_zero_costs():
    costs = [[1, 3], [4, 2], [np.inf, 5], [np.nan, np.inf], [0, 0], [0, 2]]
    ratios, shares = metrics.performance_profile(costs)
    assert ratios.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(6 * shares, [[3, 3], [4, 3], [4, 4], [4, 5]])
    assert metrics.performance_profile([[0, 0]]).shares.tolist() == [[1, 1]]


def test_a_concave_front_has_its_most_balanced_point_as_knee():
    assert knee([[0, 1], [0.5, 0.87], [0.7, 0.7], [np.nan, 0], [1, 0]]) == 2
