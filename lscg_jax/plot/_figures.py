"""Figures of a front."""

import numbers
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D

from lscg_jax.front import Front
from lscg_jax.plot._points import are_accurate, as_front, log_threshold, marked

_CHOSEN, _LOOSE = "chosen", "beyond the accuracy"
_STAR: dict[str, Any] = {"marker": "*", "s": 220, "color": "C3", "edgecolor": "white", "zorder": 5}
_MOST_TICKED = 12  # parallel axes with numbers along them. More have room for their ends alone


def front(
    points: Any,
    ax: Any = None,
    *,
    labels: Sequence[str] | None = None,
    color: Any = None,
    mark: Any = None,
    **style: Any,
) -> Any:
    """Draw a front: a scatter for two objectives, one that is coloured by the third for three, and
    parallel coordinates beyond.

    Points beyond the front's accuracy are crosses. `spacing="log"` gives logarithmic axes.

    Args:
        points: a `Front`, the `Result` of a batch, whose successes are drawn, or rows of values.
        ax: three objectives are drawn in space on axes with `projection="3d"`.
        labels: for the axes, in place of the objectives' names.
        color: the objective to colour by, as its name or index, or another column of `to_dict`.
            Anything else is a colour for matplotlib.
        mark: a chosen design: a `Result`, a row's index, or values.
        style: passed on to matplotlib.
    """
    shown = as_front(points)
    m, in_space = shown.fun.shape[1], getattr(ax, "name", "") == "3d"
    if m not in (2, 3):
        return parallel_coordinates(points, ax, labels=labels, color=color, mark=mark, **style)
    if in_space and m == 2:
        raise ValueError("`ax` is 3d, but 2 objectives need 2-dimensional axes.")
    names, stars = _labels(shown, labels), marked(points, mark, m)
    if m == 3 and not in_space and color is None and "c" not in style:
        color = 2
    own, shade, legend = _shading(shown, color, names)
    axes = [k for k in range(m) if in_space or m == 2 or k != own][: 2 + in_space]
    ax = ax or pyplot.figure(layout="constrained").add_subplot()

    style = {"s": 22, **style}
    if shade is not None:
        style = {**_norm(shown, shade, style), **style, "c": shade}
    elif color is not None:
        style["color"] = color
    dots, accurate = _scatter(ax, shown, axes, style)
    if shade is not None and len(shown):
        ax.figure.colorbar(dots, ax=ax, label=legend)
    if len(stars):
        ax.scatter(*stars[:, axes].T, label=_CHOSEN, **_STAR)
    if not accurate:
        ax.add_line(Line2D([], [], color="gray", linestyle="", marker="x", label=_LOOSE))
    if len(stars) or not accurate:
        ax.legend()
    ax.set(**{f"{letter}label": names[k] for letter, k in zip("xyz", axes, strict=False)})
    if shown.spacing == "log" and not in_space:
        for set_scale, k in zip((ax.set_xscale, ax.set_yscale), axes, strict=True):
            if threshold := log_threshold(shown.fun[:, k]):
                set_scale("symlog", linthresh=threshold, linscale=0.3)
            elif threshold is not None:
                set_scale("log")
    return ax


def _scatter(ax: Any, front: Front, axes: list[int], style: Any) -> tuple[PathCollection, bool]:
    """The dots, and whether there are no crosses."""

    def part(rows: np.ndarray, **more: Any) -> PathCollection:
        each = {k: np.asarray(v)[rows] for k, v in style.items() if _has_rows(v, len(rows))}
        return ax.scatter(*front.fun[rows][:, axes].T, **{**style, **each, **more})

    accurate = are_accurate(front)
    dots = part(accurate)
    if not accurate.all():
        own = {"c", "color"} & set(style) or not accurate.any()
        part(
            ~accurate, marker="x", label=None, **({} if own else {"color": dots.get_facecolor()[0]})
        )
    return dots, bool(accurate.all())


def _has_rows(value: Any, count: int) -> bool:
    return not isinstance(value, tuple) and np.shape(value)[:1] == (count,)


def _norm(front: Front, shade: np.ndarray, style: dict[str, Any]) -> dict[str, Any]:
    """Dots and crosses must share one scale of colours."""
    finite = shade[np.isfinite(shade)]
    if "norm" in style or not len(finite):
        return {}
    log = front.spacing == "log" and log_threshold(finite) == 0
    return {"vmin": finite.min(), "vmax": finite.max(), "norm": "log" if log else "linear"}


def parallel_coordinates(
    points: Any,
    ax: Any = None,
    *,
    labels: Sequence[str] | None = None,
    color: Any = None,
    mark: Any = None,
    **style: Any,
) -> Any:
    """Draw a line for each point, across an axis for each objective, with its best value at the
    bottom. Points beyond the accuracy are dashed. The arguments are those of `front`."""
    shown = as_front(points)
    m, names = shown.fun.shape[1], _labels(shown, labels)
    size = min(max(1.3 * m, 6.4), 18), 4.8
    ax = ax or pyplot.figure(figsize=size, layout="constrained").add_subplot()
    wrapped = [textwrap.fill(name, max(70 // m, 13), break_long_words=False) for name in names]
    ax.set_xticks(range(m), wrapped, rotation=90 if m > _MOST_TICKED else 0)
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    if not len(shown):
        return ax
    signs, stars = np.where(shown.maximize, -1, 1), marked(points, mark, m)
    ordered = signs * np.concatenate([shown.fun, stars])
    low, span = ordered.min(axis=0), np.ptp(ordered, axis=0)
    scaled, chosen = np.split((ordered - low) / np.where(span > 0, span, 1), [len(shown)])

    _, shade, legend = _shading(shown, color, names)
    plain = "C0" if color is None or shade is not None else color
    style = {"alpha": 0.5, "linewidth": 0.9, "marker": "." * (m == 1), **style}
    lines = ax.plot(scaled.T, **({} if "c" in style else {"color": plain}), **style)
    if shade is not None:
        colours = pyplot.cm.ScalarMappable()
        for line, rgba in zip(lines, colours.to_rgba(shade), strict=True):
            line.set_color(rgba)
        ax.figure.colorbar(colours, ax=ax, label=legend)
    named = (
        ax.plot(chosen.T, color="C3", linewidth=2.5, marker="o", label=_CHOSEN)[:1]
        if len(chosen)
        else []
    )
    if not (accurate := are_accurate(shown)).all():
        for row in np.flatnonzero(~accurate):
            lines[row].set_linestyle("--")
        named.append(Line2D([], [], color="gray", linestyle="--", label=_LOOSE))
    if named:
        ax.legend(handles=named, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    for k in range(m):
        _number_axis(ax, k, low[k], span[k], signs[k], m <= _MOST_TICKED)
    ax.set_xlim(-0.15, m - 0.55)
    return ax


def _number_axis(ax: Any, k: int, low: float, span: float, sign: int, in_full: bool) -> None:
    ax.vlines(k, 0, 1, color="black", linewidth=0.8, zorder=3)
    inner = ticker.MaxNLocator(5).tick_values(low, low + span) if in_full and span else []
    shares = [(tick - low) / span for tick in inner]
    # Enough digits to tell the ticks apart.
    digits = 3 + int(np.clip(np.log10(max(abs(low), abs(low + span)) / span), 0, 12)) if span else 4
    box = {"boxstyle": "square,pad=0.1", "color": "white", "alpha": 0.8}
    for share in [0, *(share for share in shares if 0.05 < share < 0.95), 1][: None if span else 1]:
        value = float(f"{sign * (low + share * span):.{digits}g}") + 0
        text = f"{0 if abs(value) < 1e-9 * span else value:.{max(digits, 6)}g}"
        place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(text, (k, share), **place, fontsize="small", bbox=box, zorder=6)


def _shading(front: Front, color: Any, names: Sequence[str]) -> tuple[int | None, Any, str]:
    """The objective that `color` names, the numbers to colour by, and their label."""
    m = len(names)
    if isinstance(color, str) and color in (front.names or ()):
        color = (front.names or ()).index(color)
    if isinstance(color, numbers.Integral):
        if not 0 <= int(color) < m:
            raise ValueError(f"`color` got {color}, but there are {m} objectives.")
        return int(color), front.fun[:, int(color)], names[int(color)]
    if isinstance(color, str) and color in front.to_dict(error=True):
        return None, front[color].astype(float), as_text(color)
    return None, None, ""


def _labels(front: Front, labels: Sequence[str] | None) -> Sequence[str]:
    m = front.fun.shape[1]
    if labels is not None:
        if len(labels) != m:
            raise ValueError(
                f"`labels` has {len(labels)} names; give one for each of {m} objectives."
            )
        return labels
    texts = map(as_text, front.names) if front.names else (f"$F_{{{i + 1}}}$" for i in range(m))
    pairs = zip(texts, front.maximize, strict=True)
    return [f"{text} (maximized)" if flag else text for text, flag in pairs]


def as_text(name: str) -> str:
    """A name that matplotlib will not read as a formula."""
    return name.replace("$", r"\$")
