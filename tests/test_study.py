"""The study, the plots and the command line."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import normal, rosenbrock
from matplotlib import pyplot

import lscg_jax as lscg
from lscg_jax import plot, study
from lscg_jax.study import runs

SAVED = Path(__file__).parent / "data/study_format_1.csv"


def test_a_study_has_the_runs_of_multistart(tmp_path):
    problem = lscg.problems.get("Lov3")
    mine = lscg.methods.conjugate_gradient(lambda s: 0.1, name="mine")
    table = study.run(["sd", mine], [problem], n_starts=7, seed=3, max_iter=4)
    direct = lscg.multistart(problem.fun, problem.starts(7, 3), "sd", scaling="paper", max_iter=4)
    assert table.methods == ["sd", "mine"] and 0 < direct.success.sum() < 7
    np.testing.assert_array_equal(np.stack(table.where(method="sd")["fun"]), direct.fun)
    expected = np.where(direct.success, direct.n_jac, np.inf)
    np.testing.assert_array_equal(table.costs("n_jac")[:, 0], expected)
    assert "MAX_ITER" in study.summary(table)

    table.to_csv(tmp_path / "runs.csv")
    for name, column in study.Table.from_csv(tmp_path / "runs.csv").items():
        np.testing.assert_array_equal(np.stack(column), np.stack(table[name]))


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    solve, solved = runs._solve, []

    def interrupted_once(problem, name, *rest):
        solved.append(name)
        if name == "sd" and solved.count("sd") == 1:
            raise KeyboardInterrupt
        return solve(problem, name, *rest)

    monkeypatch.setattr(runs, "_solve", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        study.run(["ls+", "sd"], ["AP2"], n_starts=3, keep=tmp_path)
    assert len(study.run(["ls+", "sd"], ["AP2"], n_starts=3, keep=tmp_path)["start"]) == 6
    study.run(["ls+"], ["AP2"], n_starts=3, seed=1, keep=tmp_path)
    assert sorted(solved) == ["ls+", "ls+", "sd", "sd"]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: "\ufeff" + text.replace("\n", "\r\n").replace("True", "TRUE") + "\r\n",
    ],
)
def test_the_first_file_format_opens(tmp_path, change):
    path = tmp_path / "runs.csv"
    path.write_bytes(change(SAVED.read_text()).encode())
    table = study.Table.from_csv(path)
    assert table.costs("n_iter").tolist() == [[1, np.inf]] and table["fun"][0].tolist() == [
        -3.5,
        0.1,
    ]


@pytest.mark.parametrize("keep", [0, 20, -25, -4])
def test_a_cut_file_is_refused(tmp_path, keep):
    (tmp_path / "runs.csv").write_text(SAVED.read_text()[:keep])
    with pytest.raises(ValueError, match="lacks the columns|damaged"):
        study.Table.from_csv(tmp_path / "runs.csv")


def test_plots_take_and_return_axes():
    _, ax = pyplot.subplots()
    points = normal(5, 2)
    assert plot.front(points, ax, labels=["cost", "mass"]) is ax and ax.get_ylabel() == "mass"
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), points)
    assert len(plot.front(normal(5, 6)).lines) == 5
    result = lscg.minimize(rosenbrock, [-1.2, 1], max_iter=4, history=True)
    np.testing.assert_array_equal(
        plot.convergence(result).lines[0].get_ydata(), -result.history.theta
    )
    pyplot.close("all")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def run(words):
        line = [sys.executable, "-m", "lscg_jax", *words.split()]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_the_front_command_and_its_cache(command, tmp_path):
    assert "Front of 20 points" in command("front JOS1 --n 3 --points 20 --out a").stdout
    rows = np.loadtxt(tmp_path / "a/front.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(np.sqrt(rows[:, :2]).sum(axis=1), np.full(20, 2), atol=1e-4)
    assert (tmp_path / "a/front.png").read_bytes().startswith(b"\x89PNG")

    def kernels():
        return set((tmp_path / "cache/lscg_jax").glob("*.engine"))

    cached = kernels()
    assert "Front of 100 " in command("front JOS1 --n 3 --out b --resume a/front.npz").stdout
    assert len(cached) == 1 and kernels() == cached


@pytest.mark.slow
def test_the_front_of_a_users_own_problem(command, tmp_path):
    (tmp_path / "model.py").write_text(
        "from lscg_jax.problems import Problem\n"
        "def fun(x): return {'=cost, $': x[0] ** 2, 'gain': x[0]}\n"
        "shop = Problem(fun, -1, 2, n=1, m=2, name='$a_^$')\n"
    )
    done = command("front model.py:shop --maximize gain --points 5 --out a")
    assert "Front of 5 points for =cost, $, gain, complete" in done.stdout and not done.returncode
    lines = (tmp_path / "a/front.csv").read_text().splitlines()
    assert lines[0] == '"\'=cost, $",gain,x1' and lines[-1] == "4.0,2.0,2.0"
    assert "=cost, $" in (tmp_path / "a/front.html").read_text("utf-8")
    (tmp_path / "more.py").write_text(
        "from lscg_jax.problems import Problem\n"
        "problem = Problem(lambda x: ((x[0] ** 2, -x[0]), {'twice': 2 * x[0]}), -1, 2, n=1, m=2)\n"
    )
    command("front more.py --aux --errors --points 5 --out b")
    lines = (tmp_path / "b/front.csv").read_text().splitlines()
    assert lines[0] == "f1,f2,x1,twice,error,converged" and lines[-1].startswith("4.0,-2.0,2.0,4.0")
    assert "it has ['shop']" in command("front model.py --out a").stderr
    text = (tmp_path / "model.py").read_text()
    (tmp_path / "model.py").write_text(text.replace("x[0] ** 2", "float('x')"))
    assert 'model.py", line 2' in command("front model.py:shop --out a").stderr


@pytest.mark.slow
def test_the_study_command(command, tmp_path):
    done = command("study --methods ls+ sd --problems AP2 --starts 9 --out s")
    assert "| ls+ | 9 of 9 |" in done.stdout and "100%" in done.stderr
    written = {path.name for path in (tmp_path / "s").iterdir()}
    assert written >= {"runs.csv", "summary.md", "figure1.png", "figure2.png", "figure3.png"}


@pytest.mark.slow
def test_problems_are_listed_and_mistakes_explained(command):
    assert len(command("problems").stdout.splitlines()) == 46
    failed = command("front nope --out a")
    assert failed.returncode == 2 and "AP1" in failed.stderr and "Traceback" not in failed.stderr
