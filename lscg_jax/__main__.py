"""The command line: `python -m lscg_jax front`, `study` and `problems`."""

import argparse
import csv
import importlib.util
import os
import runpy
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from lscg_jax import Front, knee, methods, pareto_front, problems, study
from lscg_jax.study._csv import as_cell

_USERS = "__lscg_jax_problem_file__"  # marks the globals of that file


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        return int(options.command(options))
    except (ValueError, OSError) as error:
        if _from_users_code(error):
            raise
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. A study resumes when the same command is run again.\n")


def _from_users_code(error: BaseException) -> bool:
    """Whether it passed through the file that was given, so that its traceback is needed."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(_USERS in frame.f_globals for frame, _ in frames) or (
        error.__cause__ is not None and _from_users_code(error.__cause__)
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m lscg_jax", description="Pareto fronts by descent.")
    commands = parser.add_subparsers(required=True, metavar="{front,study,problems}")
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--out", type=Path, required=True, help="the folder to write to")
    shared.add_argument("--seed", type=int, default=0, help="of the random starts (default 0)")
    shared.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    shared.add_argument("--no-kinks", action="store_true", help="take the objectives as smooth")

    front = commands.add_parser("front", parents=[shared], help="trace a problem's front")
    front.add_argument(
        "name", help="one that `problems` lists, or FILE.py:NAME of your own Problem"
    )
    front.add_argument("--n", type=int, help="variables, where the problem leaves that free")
    front.add_argument("--m", type=int, help="objectives, where the problem leaves that free")
    front.add_argument("--points", type=int, default=100, help="on the front (default 100)")
    front.add_argument("--maximize", nargs="+", default=[], help="objectives' names or numbers")
    front.add_argument("--spacing", choices=["linear", "log"], default="linear")
    front.add_argument("--max-seconds", type=float, help="stop after about this long")
    front.add_argument("--resume", type=Path, metavar="FILE", help="a front.npz to go on from")
    front.add_argument("--aux", action="store_true", help="the function returns (values, aux)")
    front.add_argument(
        "--errors", action="store_true", help="add `error` and `converged` to the CSV"
    )
    front.set_defaults(command=_front)

    compare = commands.add_parser("study", parents=[shared], help="run the paper's section 4")
    compare.add_argument(
        "--methods",
        nargs="+",
        default=study.PAPER_METHODS,
        metavar="METHOD",
        help=f"of {' '.join(methods.NAMES)} (default: the paper's six)",
    )
    compare.add_argument("--problems", nargs="+", metavar="NAME", help="default: all of Table 1")
    compare.add_argument("--starts", type=int, default=300, help="for each instance (default 300)")
    compare.add_argument("--scaling", choices=["paper", "auto", "none"], default="paper")
    compare.add_argument("--max-iter", type=int, default=50_000, help="default 50000")
    compare.set_defaults(command=_study)

    commands.add_parser("problems", help="list the named problems").set_defaults(command=_problems)
    return parser


def _front(options: argparse.Namespace) -> int:
    problem = _problem(options)
    _prepare(options)
    began = time.perf_counter()
    front = pareto_front(
        problem.fun,
        tuple(np.broadcast_to(side, problem.n) for side in (problem.lower, problem.upper)),
        n_points=options.points,
        key=options.seed,
        maximize=_maximize(options.maximize, problem.m),
        spacing=options.spacing,
        has_aux=options.aux,
        kinks=not options.no_kinks,
        max_seconds=options.max_seconds,
        resume=options.resume and Front.load(options.resume),
        progress=sys.stderr.isatty(),
    )
    print(f"{problem.label}, in {time.perf_counter() - began:.1f} s with compiling\n{front}")
    if not len(front):
        return 1
    print(f"  knee at {np.array2string(front.fun[knee(front)], precision=4, threshold=8)}")

    front.save(options.out / "front.npz")
    _write_csv(front, options.out / "front.csv", options.errors)
    print(f"Wrote {options.out / 'front.csv'} and {options.out / 'front.npz'}")
    if _can_plot():
        from lscg_jax import plot

        ax = plot.front(front)
        ax.set_title(plot.as_text(problem.label))
        ax.figure.savefig(options.out / "front.png", dpi=130)
        plot.html(front, options.out / "front.html", title=problem.label)
        print(f"Wrote {options.out / 'front.png'} and {options.out / 'front.html'}")
    return 0


def _problem(options: argparse.Namespace) -> problems.Problem:
    """A named problem, or one from a file, as in model.py:problem."""
    file, _, name = options.name.rpartition(":")
    if options.name.endswith(".py"):
        file, name = options.name, "problem"
    if not file:
        return problems.get(name, options.n, options.m)
    if options.n is not None or options.m is not None:
        raise ValueError("--n and --m are for the named problems; set the sizes in your file.")
    if not Path(file).is_file():
        raise ValueError(f"there is no file {file}; give FILE.py:NAME, or a problem's name.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # for its own imports, as in a script
    defined = runpy.run_path(file, {_USERS: True}, run_name=Path(file).stem)
    found = [key for key, value in defined.items() if isinstance(value, problems.Problem)]
    if name not in found:
        raise ValueError(f"{file} has no lscg_jax.problems.Problem named {name!r}; it has {found}.")
    return defined[name]


def _maximize(words: list[str], m: int) -> list[str] | list[bool]:
    numbers = [str(i + 1) for i in range(m)]
    return [number in words for number in numbers] if set(words) <= set(numbers) else words


def _write_csv(front: Front, path: Path, errors: bool) -> None:
    columns = front.to_dict(error=errors)
    if not errors:
        columns.popitem()  # `converged`
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_cell, columns))
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def _study(options: argparse.Namespace) -> int:
    _prepare(options)
    table = study.run(
        _items(options.methods),
        _items(options.problems) if options.problems else problems.TABLE1,
        n_starts=options.starts,
        seed=options.seed,
        scaling=options.scaling,
        max_iter=options.max_iter,
        kinks=not options.no_kinks,
        keep=options.out / "finished",
        progress=True,
    )
    table.to_csv(options.out / "runs.csv")
    summary = study.summary(table)
    (options.out / "summary.md").write_text(summary, encoding="utf-8")
    print(summary)
    if _can_plot():
        for name, figure in study.figures(table).items():
            figure.savefig(options.out / f"{name}.png", dpi=100)
    print(f"Wrote the results to {options.out}")
    return 0


def _problems(options: argparse.Namespace) -> int:
    for name in problems.NAMES:
        listed = [problem for problem in problems.TABLE1 if problem.name == name]
        sizes = (f"n={problem.n} m={problem.m}" for problem in listed or [problems.get(name)])
        print(f"{name:8}{', '.join(sizes)}")
    return 0


def _items(words: Sequence[str]) -> list[str]:
    return [item for word in words for item in word.split(",") if item]


def _prepare(options: argparse.Namespace) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    if options.no_cache:
        os.environ["LSCG_JAX_CACHE"] = "0"
        jax.config.update("jax_enable_compilation_cache", False)


def _can_plot() -> bool:
    if not all(map(importlib.util.find_spec, ("matplotlib", "plotly"))):
        print(
            'No figures, as the extra for them is missing: pip install ".[plot]"', file=sys.stderr
        )
        return False
    importlib.import_module("matplotlib").use("Agg")
    return True


if __name__ == "__main__":
    sys.exit(main())
