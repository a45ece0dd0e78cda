"""Charts of a convergence study and of a sweep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from ale_heat.results import drawing


def plot_convergence(path: Path, title: str, study: Mapping[str, Any]) -> None:
    key, name = ("h", "h") if study["refined"] == "space" else ("dt", "Δt")
    widths = np.array([level[key] for level in study["levels"]])
    figure = drawing.new_figure(6.5, 4.6, title)
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=name)
    axes.set_ylabel("error at the last time" if study["against"] == "exact" else "difference from the level before")
    for norm, label, colour in (("l2", "L²", drawing.BLUE), ("h1", "H¹", drawing.ORANGE)):
        errors, order = drawing.positive([level[norm] for level in study["levels"]]), study["order"][norm]
        axes.plot(widths, errors, "o-", color=colour, label=label if order is None else f"{label}: order {order:.2f}")
        theory = 0.6 * errors[-1] * (widths / widths[-1]) ** study["expected"][norm]
        axes.plot(widths, theory, "--", color=colour, alpha=0.5, label=f"slope {study['expected'][norm]}")
    axes.set_xticks(widths, [f"{width:.3g}" for width in widths])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend()
    drawing.tidy(axes)
    drawing.save(figure, path)


def plot_sweep(
    path: Path, title: str, inputs: Mapping[str, Sequence[float]], results: Mapping[str, Sequence[float]]
) -> None:
    """Each result against each parameter that varies."""
    columns = [(name, values) for name, values in inputs.items() if np.ptp(values)][:5]
    columns = columns or [("row", range(1, 1 + len(next(iter(results.values())))))]
    rows = list(results.items())[:5]
    figure = drawing.new_figure(max(6.5, 2.8 * len(columns)), 0.8 + 2.0 * len(rows), title)
    grid = figure.subplots(len(rows), len(columns), sharex="col", sharey="row", squeeze=False)
    for line, (result, y) in zip(grid, rows, strict=True):
        for axes, (name, x) in zip(line, columns, strict=True):
            axes.plot(x, y, ".", color=drawing.BLUE)
            axes.set(xlabel=drawing.text(name), ylabel=drawing.text(result, 18))
            axes.label_outer()
            drawing.tidy(axes)
    drawing.save(figure, path)
