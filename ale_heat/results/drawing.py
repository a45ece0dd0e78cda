"""What all pictures share. Figures are made without pyplot, so no window or global state is involved."""

import textwrap
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ale_heat.base.arrays import Floats
from ale_heat.base.files import replacing

HEAT, SIGNED = "inferno", "RdBu_r"
BLUE, ORANGE, GREEN, GREY = "#1f5fa8", "#d9730d", "#2e8555", "#8a8f98"
# Up to so many are drawn as dots that stand apart.
FEW_DOTS = 200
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


def flattened(values: Any) -> Floats:
    """Constant, if they are so but for rounding."""
    values = np.array(values, dtype=float)
    if len(known := values[np.isfinite(values)]) and is_flat(known.min(), known.max()):
        values[np.isfinite(values)] = known[-1]
    return values


def draw_series(axes: Any, times: Any, values: Any, band: Any = None, **style: Any) -> None:
    """`band` is the distance of its edges from the values."""
    values, style = flattened(values), {"color": BLUE, "linewidth": 1.4} | style
    axes.plot(times, values, **style)
    if band is not None and np.isfinite(band).all():
        axes.fill_between(times, values - band, values + band, color=style["color"], alpha=0.22, linewidth=0)
    widen_if_flat(axes)
    if times[0] < times[-1]:
        axes.set_xlim(times[0], times[-1])
    if not np.isfinite(values).any():
        axes.text(0.5, 0.5, "it has no value", transform=axes.transAxes, ha="center", color="0.35")
        axes.set_yticks([])
    axes.locator_params(axis="x", nbins=5)
    tidy(axes)


def is_flat(low: float, high: float) -> bool:
    return not high - low > _ROUNDING * max(abs(low), abs(high))


def visible_range(low: float, high: float) -> tuple[float, float]:
    """Widened if it is flat, since rounding would otherwise fill the scale."""
    margin = (0.01 * abs(high) or 1.0) if is_flat(low, high) else 0.0
    return low - margin, high + margin


def widen_if_flat(axes: Any) -> None:
    if np.isfinite(ends := axes.dataLim.intervaly).all() and is_flat(*ends):
        axes.set_ylim(visible_range(*ends))


def add_colour_bar(figure: Any, scale: Any, label: str, **place: Any) -> None:
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10])
    figure.colorbar(scale, label=label, ticks=ticks, format=ScalarFormatter(useOffset=False), **place)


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


def quietly() -> AbstractContextManager[Any]:
    """Matplotlib warns of letters that its font lacks and of empty log axes; neither is the user's to mend."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def render(figure: Figure, file: BinaryIO | Path, kind: str = "png") -> None:
    with quietly():
        figure.savefig(file, format=kind, bbox_inches=None)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        render(figure, temporary, path.suffix[1:].lower())
