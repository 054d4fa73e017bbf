"""Run benchmarks, each in a fresh process, and print their results as Markdown."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
import tempfile
import time

import jax

from benchmarks.measure import peak_gib

SECTIONS = {
    "table1": "table1.eager",
    "vmap": "table1.under_vmap",
    "lockstep": "table1.lockstep",
    "success": "table1.default_options",
    "honesty": "honesty.compare",
    "fits": "honesty.raw_fits",
    "first-calls": "first_calls.compare",
    "overhead": "overhead.table1",
    "million": "overhead.million",
    "products": "scale.products",
    "cores": "scale.cores",
    "lanes": "scale.lanes",
    "large": "scale.large",
    "descent": "peers.descent",
    "fronts": "peers.fronts",
    "sweeps": "pure_fronts.compare",
    "rounds": "pure_fronts.rounds",
    "sweep-costs": "pure_fronts.costs",
    "heuristics": "heuristics.compare",
    "hypervolume": "peers.hypervolume",
    "suites": "suites.compare",
    "quadratics": "quadratics.wholeness",
    "unconstrained": "unconstrained.compare",
    "cutest": "cutest.compare",
    "convex": "convex.compare",
    "safeguards": "safeguards.compare",
    "sparse": "sparse.compare",
    "designs": "constrained.designs",
    "portfolios": "constrained.portfolios",
    "lasso": "constrained.lasso_paths",
    "jobs": "real_fronts.compare",
    "choices": "choices.compare",
    "costly": "costly.compare",
    "lsmop": "large_scale.compare",
    "gpu": "accelerator.compare",
    "gpu-memory": "accelerator.memory",
    "gpu-kernels": "accelerator.kernels",
    "memory": "upkeep.memory",
    "limits": "upkeep.limits",
    "files": "upkeep.files",
    "interruption": "upkeep.interruption",
    "fuzz": "fuzz.many",
    "as-written": "as_written.many",
    "training": "training.compare",
    "rules": "training.costs",
    "network": "real_fronts.network",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    names = parser.parse_args().sections or list(SECTIONS)
    if not set(names) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    if len(names) > 1:
        for name in names:
            subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)
        return

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    module, function = SECTIONS[names[0]].split(".")
    print(f"\n## {names[0]}\n\nPython {platform.python_version()}, JAX {jax.__version__}\n")
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as cache:  # each section begins with no engine on disk
        os.environ["XDG_CACHE_HOME"] = cache
        getattr(importlib.import_module(f"benchmarks.{module}"), function)()
    took = time.perf_counter() - began
    print(f"\nThis section took {took:.0f} s and at most {peak_gib():.2f} GiB.")


if __name__ == "__main__":
    main()
