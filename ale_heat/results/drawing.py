"""What all pictures share. Figures are made without pyplot, so no window or global state is involved."""

import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ale_heat.base.arrays import Floats
from ale_heat.base.files import replacing
from ale_heat.results.section import Section

HEAT, SIGNED = "inferno", "RdBu_r"
BLUE, ORANGE, GREEN, GREY = "#1f5fa8", "#d9730d", "#2e8555", "#8a8f98"
_ROUNDING = 1e-7


def text(words: str, width: int = 80) -> str:
    """Users' words, kept from being read as mathematics."""
    return textwrap.fill(words[:240], width).replace("$", r"\$")


def label(name: str, unit: str, width: int = 40) -> str:
    """A unit stays whole."""
    named = text(name, width)
    return named + ("\n" if len(name) + len(unit) + 3 > width else " ") + text(f"[{unit}]") if unit else named


def new_figure(width: float, height: float, title: str = "") -> Figure:
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    if title:
        figure.suptitle(text(title, int(11 * width)))
    return figure


def new_panels(count: int, title: str, xlabel: str) -> tuple[Figure, list[Any]]:
    """For series over time, in as many columns as keep the figure's shape."""
    columns = 1 + (count > 2) + (count > 8)
    rows = -(-count // columns)
    figure = new_figure(max(7.0, 5.0 * columns), 1.1 + 2.2 * rows, title)
    panels = [figure.add_subplot(rows, columns, 1 + index) for index in range(count)]
    for axes in panels[-columns:]:
        axes.set_xlabel(xlabel)
    return figure, panels


def draw_series(axes: Any, times: Any, values: Any, band: Any = None, **style: Any) -> None:
    """One that is constant but for rounding is drawn flat. `band` is the distance of its edges from the values."""
    values, style = np.array(values, dtype=float), {"color": BLUE, "linewidth": 1.4} | style
    known = values[np.isfinite(values)]
    if len(known) and is_flat(known.min(), known.max()):
        values[np.isfinite(values)] = known[-1]
    axes.plot(times, values, **style)
    if band is not None and np.isfinite(band).all():
        axes.fill_between(times, values - band, values + band, color=style["color"], alpha=0.22, linewidth=0)
    if len(known) and is_flat(*axes.dataLim.intervaly):
        axes.set_ylim(*colour_range(known[-1], known[-1]).values())
    if times[0] < times[-1]:
        axes.set_xlim(times[0], times[-1])
    tidy(axes)


def is_flat(low: float, high: float) -> bool:
    return not high - low > _ROUNDING * max(abs(low), abs(high))


def colour_range(low: float, high: float) -> dict[str, float]:
    """Widened if the field is uniform, whose rounding would otherwise fill the scale."""
    margin = (0.01 * abs(high) or 1.0) if is_flat(low, high) else 0.0
    return {"vmin": low - margin, "vmax": high + margin}


def draw_section(axes: Any, cut: Section, limits: dict[str, float], cmap: str = HEAT) -> Any:
    picture = axes.tripcolor(*cut.points.T, cut.triangles, cut.values, shading="gouraud", cmap=cmap, **limits)
    frame_points(axes, cut.points, cut.axes)
    return picture


def frame_points(axes: Any, points: Floats, names: Sequence[str]) -> None:
    """Limits that hold the points, to scale unless the domain is too slender to see."""
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.02 * (high - low)
    ratio = (high[1] - low[1]) / (high[0] - low[0])
    axes.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal" if 0.1 < ratio < 10 else "auto")


def add_colour_bar(axes: Any, picture: Any, label: str = "u") -> None:
    """As tall as the axes are drawn, whatever their aspect."""
    axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label, ticks=MaxNLocator(5))


def tidy(axes: Any) -> None:
    axes.grid(alpha=0.25)
    without_offsets(axes)
    axes.spines[["top", "right"]].set_visible(False)


def without_offsets(axes: Any) -> None:
    for formatter in (axis.get_major_formatter() for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)


def positive(values: Any) -> Floats:
    """For a logarithmic axis: NaN in place of what cannot be drawn on it."""
    values = np.array(values, dtype=float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def render(figure: Figure, file: BinaryIO | Path, kind: str = "png") -> None:
    # Matplotlib warns of letters that its font lacks and of empty log axes; neither is the user's to mend.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(file, format=kind, bbox_inches=None)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        render(figure, temporary, path.suffix[1:].lower())
