"""Figures of a front, and its page in a real browser."""

import contextlib
import dataclasses
import shutil

import numpy as np
import pytest
from helpers import normal
from matplotlib import pyplot
from playwright.sync_api import expect, sync_playwright

import lscg_jax as lscg
from lscg_jax import plot

NAMES = "</script><b>", "$x$", "a &amp; %{y}", "d", "e", "f"


def sphere(m, count=20, n=2):
    """On a unit sphere, the rate of the first objective by another is −f/f₁."""
    fun = np.abs(normal(count, m))
    fun /= np.linalg.norm(fun, axis=1, keepdims=True)
    given = {"weights": fun, "unique": np.ones((count, m), bool), "names": NAMES[:m]}
    return lscg.Front({"<i>w": normal(count, n)}, fun, "complete", 0, 0, 0, 0, **given)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def test_three_objectives_are_flat_and_coloured():
    front = sphere(3)
    for color, axes, shade in [(None, [0, 1], 2), ("$x$", [0, 2], 1)]:
        ax = plot.front(front, color=color, mark=front[4])
        dots, star = ax.collections
        assert np.array_equal(dots.get_offsets(), front.fun[:, axes]) and legend(ax) == ["chosen"]
        assert np.array_equal(dots.get_array(), front.fun[:, shade])
        assert np.array_equal(star.get_offsets(), front.fun[4:5, axes])
        ax.figure.canvas.draw()
    assert plot.front(front, color="red").collections[0].get_array() is None
    assert plot.front(front, pyplot.figure().add_subplot(projection="3d")).get_zlabel() == NAMES[2]


@pytest.mark.parametrize("m", [2, 3])
def test_only_points_beyond_the_accuracy_are_crosses(m):
    errors = np.where(np.arange(20) < 3, 1e-2, 1e-5)
    front = dataclasses.replace(sphere(m), converged=np.zeros(20, bool), error=errors)
    ax = plot.front(front)
    assert [len(part.get_offsets()) for part in ax.collections] == [17, 3]
    assert legend(ax) == ["beyond the accuracy"] and not legend(plot.front(front[3:]))
    plot.front(front[:3]).figure.canvas.draw()


def test_parallel_axes_have_numbers_with_the_best_at_the_bottom():
    fun = np.array([[1.0, 200, 3, 4], [2, 100, 3, 5]])
    front = lscg.Front(fun, fun, "complete", 0, 0, 0, 0, maximize=(False, True, False, False))
    numbers = {text.xy: text.get_text() for text in plot.front(front).texts}
    assert [numbers[k, share] for k in (0, 1) for share in (0, 1)] == ["1", "2", "200", "100"]


@contextlib.contextmanager
def opened(front, folder):
    """The page, which must ask for no other file, and print nothing to the console."""
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on the PATH")
    plot.html(front, folder / "front.html", title=NAMES[0], mark=0)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page, noise = browser.new_page(offline=True, viewport={"width": 1200, "height": 1100}), []
        for event in ("console", "pageerror", "request"):
            page.on(event, lambda happened: noise.append(getattr(happened, "url", happened)))
        page.goto(address := (folder / "front.html").as_uri())
        page.wait_for_selector("body[data-ready]", timeout=120_000)
        yield page
        assert noise == [address]


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=4)
    page.mouse.up()


def test_the_page_shows_names_as_written_and_a_point_on_hover(tmp_path):
    front = sphere(3, 8)
    with opened(front, tmp_path) as page:
        labels = page.locator(".xtitle, .ytitle, .cbtitle text").all_text_contents()
        assert page.title() == NAMES[0] and sorted(labels) == sorted(NAMES[:3])
        assert page.locator("#parallel .xtick").all_text_contents() == [*NAMES[:3]]
        assert page.locator("b, i").count() == 0

        page.locator("#scatter .scatterlayer .point").nth(7).hover(force=True)
        expect(page.locator("#details h2").first).to_have_text("Row 7")
        cells, (a, b, c) = page.locator("#details td").all_text_contents(), front.fun[7]
        assert cells[::2] == [*NAMES[:3], *NAMES[1:3], "<i>w[0]", "<i>w[1]"]
        expected = [a, b, c, -b / a, -c / a, *front.x["<i>w"][7]]
        assert [*map(float, cells[1::2])] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("m", "count", "n"),
    [(2, 40, 1000), pytest.param(6, 10_000, 2, marks=pytest.mark.slow)],
)
def test_a_brush_filters_the_scatter_and_the_table(m, count, n, tmp_path):
    front = sphere(m, count, n)
    with opened(front, tmp_path) as page:
        axis = page.locator("#parallel .shapelayer path").nth(1).bounding_box()
        drag(page, (axis["x"], axis["y"] + axis["height"] / 2), (axis["x"], axis["y"] - 8))
        expect(page.locator("#count")).not_to_contain_text(f"{count} of", timeout=60_000)
        low = float(page.locator("#ranges input").nth(2).input_value())
        kept = np.flatnonzero(front.fun[:, 1] >= low)
        assert low == pytest.approx(front.fun[:, 1].min() + np.ptp(front.fun[:, 1]) / 2, abs=0.02)
        rows = page.locator("#table tbody td:first-child").all_text_contents()
        assert [*map(int, rows)] == kept[front.fun[kept, 0].argsort()][:200].tolist()
        dots = page.locator("#scatter .scatterlayer .trace").nth(1).locator(".point")
        expect(dots).to_have_count(len(kept), timeout=60_000)

        page.click("#reset")
        expect(page.locator("#count")).to_contain_text(f"{count} of", timeout=60_000)
