import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import lscg_jax as lscg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, scripts=False):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in blocks if block.startswith("# run as a script") == scripts]


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:flax", "ignore::DeprecationWarning:equinox")
@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
@pytest.mark.usefixtures("standard_promotion")
def test_examples_run(page, float32):
    """The examples hold their own assertions."""
    names = {}
    for example in examples(page):
        if "import nnx" in example:  # it uses JAX's private names, so it lags behind JAX
            pytest.importorskip("flax.nnx", exc_type=ImportError)
        exec(example, names)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "processes"), [("compiling.md", 1), ("batches.md", 2)])
def test_scripts_run(page, processes, tmp_path):
    (script,) = examples(ROOT / "docs" / page, scripts=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", script, address, str(processes)]
    running = [subprocess.Popen([*command, str(rank)], cwd=tmp_path) for rank in range(processes)]
    assert [process.wait(600) for process in running] == [0] * processes


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: lscg_jax\.(\w+)", (ROOT / "docs/reference.md").read_text())
    assert set(listed) == {*lscg.__all__, "plot", "study"}


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
