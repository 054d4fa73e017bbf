import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in blocks if not block.startswith("# not run")]


@pytest.mark.filterwarnings("ignore::DeprecationWarning:flax", "ignore::DeprecationWarning:equinox")
@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run_in_float32(page):
    """The examples hold their own assertions."""
    with jax.enable_x64(False):
        exec("\n".join(examples(page)), {})
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
