"""The arguments of `pareto_front`, and what it says of its result."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import normal, off_segment, two_bowls, widest_gap

import lscg_jax as lscg
from lscg_jax import plot
from lscg_jax.front._anchors import Anchors


def bowls(x, a):
    return two_bowls(x, a), x.sum()


def trace(**options):
    """One compiled program serves all these calls."""
    given = {"starts": normal(8, 2), "n_points": 20, "args": (1.0,), "has_aux": True}
    return lscg.pareto_front(bowls, **{**given, **options})


def test_each_point_has_its_weights_and_aux():
    front = trace()
    assert (len(front), front.status, front.names) == (20, "complete", None)
    assert np.all((front.error >= 0) & (front.error < 1e-9))
    assert front.converged.all() and not front.violation.any() and off_segment(front.x) < 1e-5
    np.testing.assert_allclose(front.weights[:, 1], front.x[:, 0], atol=1e-5)
    np.testing.assert_allclose(front.aux, front.x.sum(axis=1))
    assert list(front.to_dict()) == ["f1", "f2", "x1", "x2", "aux", "converged"]


def test_keys_and_sizes():
    np.testing.assert_array_equal(trace(key=1).x, trace(key=jax.random.PRNGKey(1)).x)
    assert len({trace(key=key).n_fun for key in range(4)}) > 1  # the points may be the same
    assert len(trace(n_points=1)) == 1 and len(trace(starts=normal(1, 2))) == 20
    np.testing.assert_allclose(trace(n_points=2).x, [[0, 0], [1, 1]], atol=1e-6)
    np.testing.assert_allclose(trace(args=(0.0,)).fun, [[0, 0]], atol=1e-12)  # the two agree


def test_no_nan_of_our_own():
    with jax.debug_nans(True):
        assert all(len(trace(n_points=5, key=key)) == 5 for key in range(6))


def test_budgets_and_progress(capsys):
    short = trace(max_solves=12, progress=True)
    assert (short.status, short.n_solves) == ("budget", 12) and "max_solves" in short.message
    assert "/12" in capsys.readouterr().err
    late = trace(max_seconds=0)
    assert late.status == "budget" and "max_seconds" in late.message and len(late)
    assert capsys.readouterr() == ("", "")


def test_a_callback_sees_the_front_grow_and_may_stop_it():
    seen = []
    front = trace(callback=lambda front: seen.append(len(front)) or len(front) > 6)
    assert seen == sorted(seen) and 6 < len(front) == seen[-1] < 20 and front.status == "partial"


def test_ctrl_c_keeps_the_points_and_resume_goes_on():
    def interrupt(front):
        if len(front) > 6:
            raise KeyboardInterrupt

    cut = trace(callback=interrupt)
    assert cut.status == "partial" and "interrupted" in cut.message and len(cut) > 6
    whole = trace(resume=cut, starts=None)
    assert whole.status == "complete" and widest_gap(whole) < 0.12
    assert trace(resume=whole).n_solves < trace().n_solves / 2
    assert len(trace(resume=whole, n_points=50)) == 50


def test_a_resumed_front_is_solved_again_if_the_problem_has_changed():
    front = trace(resume=trace(args=(3.0,)))
    assert front.converged.all() and off_segment(front.x) < 1e-5
    with pytest.raises(ValueError, match="`resume` has 2 objectives and variables of shapes"):
        trace(resume=lscg.Front(np.eye(3), np.eye(3)[:, :2], "complete", 0, 0, 0, 0))


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 250])
def test_a_resumed_front_follows_an_eased_bound(n):
    def aims(x):
        return x @ x, (x[0] - 2) ** 2 + x[1:] @ x[1:]

    def above(floor, resume=None):
        lower = np.where(np.arange(n) == 1, floor, -1.0)
        return lscg.pareto_front(aims, (lower, np.full(n, 3.0)), n_points=20, resume=resume)

    front = above(0.48, above(0.5))
    assert front.converged.all() and np.allclose(front.x[:, 1], 0.48)


@pytest.mark.slow
def test_a_resumed_front_follows_an_eased_constraint():
    def above(floor, resume=None):
        return trace(constraints=lscg.Constraint(lambda x, _: x[0] - x[1], floor), resume=resume)

    front = above(0.48, above(0.5))
    assert front.converged.all() and np.allclose(front.x[:, 0] - front.x[:, 1], 0.48)


def test_a_resumed_front_takes_its_containers_and_precision_from_the_bounds(tmp_path):
    Pair = collections.namedtuple("Pair", "v u")
    x = Pair(np.zeros(2, np.float32), np.array([0, 1], np.float32))
    lscg.Front(x, np.eye(2, dtype=np.float32)[::-1], "complete", 0, 0, 0, 0).save(tmp_path / "a")
    front = lscg.pareto_front(
        lambda p: (p.u**2 + p.v**2, (p.u - 1) ** 2 + p.v**2),
        (Pair(-2.0, -2.0), Pair(2.0, 2.0)),
        n_points=5,
        resume=lscg.Front.load(tmp_path / "a"),
    )
    assert front.x.u.dtype == np.float64 and np.allclose(front.x.u[[0, -1]], [0, 1], atol=1e-6)


def test_log_spacing():
    front = trace(spacing="log", n_points=40)
    steps = np.linalg.norm(np.diff(np.log(front.fun[4:-4]), axis=0), axis=1)
    assert steps.max() < 2 * steps.min() and 0 < front.fun[1, 0] < 1e-4
    assert plot.front(front).get_xscale() == "symlog"


@pytest.mark.slow
def test_what_is_unfinished_is_kept_and_said():
    def fun(x):
        valley = 100 * (x[1] - x[0] ** 2) ** 2
        return {"left": valley + (x[0] + 1) ** 2, "right": valley + (x[0] - 1) ** 2}

    front = lscg.pareto_front(fun, starts=normal(8, 2), n_points=10, max_iter=1)
    assert front.status == "partial" and len(front) > 3 and not front.converged.any()
    assert all(words in front.message for words in ("'left'", "MAX_ITER", "`max_iter`"))


@pytest.mark.slow
def test_an_end_without_a_bound_is_in_doubt():
    front = lscg.pareto_front(lambda x: (x**2, -x), starts=[1.0, 2.0], n_points=5)
    assert (
        front.status == "partial" and "f2 is unconfirmed: its solve ended in UNB" in front.message
    )


@pytest.mark.parametrize(
    ("worst", "ends"),
    [([0.5, None], [0, 0.5]), ([None, 0.08], [0.8, 1]), ([0.5, 1.28], [0.2, 0.5])],
)
def test_all_points_lie_within_the_worst_values(worst, ends):
    front = trace(worst=worst)
    assert (len(front), front.status, front.attempt) == (20, "complete", None)
    assert (
        np.all(front.fun <= np.array([w or np.inf for w in worst])[None])
        and widest_gap(front) < 0.12
    )
    np.testing.assert_allclose(front.x[[0, -1], 0], ends, atol=1e-5)


def test_worst_values_that_nothing_meets_leave_the_closest_attempt(tmp_path):
    trace(worst=[0.1, 0.1]).save(tmp_path / "a")
    front = lscg.Front.load(tmp_path / "a")
    assert front.status == "no_solution" and "`worst`" in front.message
    assert front.attempt.x.shape == (2,) and front.attempt.fun.max() < 1
    assert front.attempt.aux == pytest.approx(front.attempt.x.sum())


def test_without_scouts_few_values_are_spent_and_the_message_says_so():
    front = trace(scout=False)
    assert front.status == "complete" and "No other front was looked for" in front.message
    assert front.n_fun < trace().n_fun / 3


def test_nothing_finite():
    failed = trace(starts=np.full((3, 2), np.nan))
    assert failed.status == "no_solution" and failed.fun.shape == failed.x.shape == (0, 2)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"spacing": "db"}, {"resume": "a.npz"}, {"max_seconds": -1}, {"callback": 3}),
        *({"mesh": 2}, {"accuracy": 1}, {"accuracy": np.nan}, {"scout": 1}, {"worst": [1]}),
        *({"worst": {"cost": 1}}, {"worst": "12"}, {"worst": [np.nan, 1]}, {"worst": 3}),
    ],
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(wrong))}` got"):
        trace(**wrong)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(trace)()


@pytest.mark.slow
def test_a_mesh_gives_the_same_front():
    front = trace(mesh=jax.make_mesh((2,), ("starts",)))
    np.testing.assert_allclose(front.x, trace().x, atol=1e-4)


def test_float32_names_and_very_different_units():
    def fun(p):
        first, second = two_bowls(jnp.stack([p["micro"] * 1e6, p["mega"] / 1e6]))
        return {"$ spent $": 1e-8 * first, "-gain": -1e8 * second}

    with jax.enable_x64(False):
        bounds = ({"micro": -3e-6, "mega": -3e6}, {"micro": 3e-6, "mega": 3e6})
        front = lscg.pareto_front(fun, bounds, n_points=31, maximize=["-gain"])
        part = lscg.pareto_front(fun, bounds, n_points=5, maximize=["-gain"], worst={"-gain": -5e7})
    assert part.fun[:, 1].min() == pytest.approx(-5e7, rel=1e-2) and len(part) == 5
    x = np.stack([front.x["micro"] * 1e6, front.x["mega"] / 1e6], axis=1)
    assert len(x) == 31 and off_segment(x) < 2e-3 and x.min() < 1e-2 and x.max() > 1 - 1e-2
    steps = np.linalg.norm(np.diff(front.fun / np.ptp(front.fun, axis=0), axis=0), axis=1)
    assert steps.max() < 2 * steps.min()
    assert lscg.knee(front) == lscg.knee(front.fun, maximize=[False, True]) == 15
    assert list(front.to_dict()) == ["$ spent $", "-gain", "mega", "micro", "converged"]
    ax = plot.front(front)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$ spent \$", "-gain (maximized)")
    assert plot.parallel_coordinates(front).lines[0].get_ydata() == pytest.approx([0, 1])


def test_a_cone_trims_the_front_and_turns_the_knee():
    def fun(x):
        return x**2, -((x - 1) ** 2)

    cone = lscg.Cone.from_dual([[3, -1], [1, -3], [1, -1]])
    front = lscg.pareto_front(fun, (-2.0, 2.0), cone=cone, n_points=11)
    np.testing.assert_allclose(front.x, np.linspace(0.25, 0.75, 11), atol=0.03)
    assert lscg.knee(front) == 5


def test_a_better_start_does_not_make_an_end_repeat_its_exact_solve(monkeypatch):
    """Further attempts begin at the best point, so they could not use that start."""
    finish, counts = Anchors._finish, []

    def counted(self, ends):
        before, unconverged = self._corrector.work["n_solves"], finish(self, ends)
        counts.append((self._corrector.work["n_solves"] - before) / len(ends))
        return unconverged

    monkeypatch.setattr(Anchors, "_finish", counted)
    monkeypatch.setattr(Anchors, "_have_better_starts", lambda _: np.array([True, False]))
    lscg.pareto_front(lambda x: (x @ x, (x - 1) @ (x - 1)), x0=np.full(2, 3.0), n_points=5)
    assert max(counts) == 1
