"""The report's data, and its figures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.space import Space
from ale_heat.mesh.mesh import EDGES
from ale_heat.results import drawing
from ale_heat.results.drawing import BLUE, GREEN, GREY, ORANGE, new_figure, positive, tidy
from ale_heat.results.section import section, slice_axis


@dataclass(frozen=True)
class ReportData:
    """From `worst` on, all is about the validation sample with the largest error."""

    case: Case
    space: Space
    tol: float | None
    sizes: Mapping[str, int]
    singular_values: Mapping[str, Floats]
    samples: Sequence[Mapping[str, Any]]
    seconds: Mapping[str, float]
    training_samples: int
    reduced_cells: Ints
    worst: Mapping[str, float]
    mode_counts: Sequence[int]
    mode_errors: Mapping[str, Floats]
    times: Floats
    errors_over_time: Floats
    # The step with the largest error.
    time: float | None
    vertices: Floats
    full: Floats
    reduced: Floats


def _tolerance_line(axes: Any, found: ReportData) -> None:
    if found.tol is not None:
        axes.axhline(found.tol, color=GREY, linestyle=":", label="tolerance")


def singular_values(found: ReportData) -> Figure:
    spectra = {name: values for name, values in found.singular_values.items() if len(values) and values[0] > 0}
    rows = max(1, math.ceil(len(spectra) / 4))
    figure = new_figure(10, 2.3 * rows)
    for index, (name, values) in enumerate(spectra.items(), start=1):
        axes = figure.add_subplot(rows, 4, index, yscale="log")
        used, numbers, relative = (found.sizes[name], np.arange(1, len(values) + 1), positive(values / values[0]))
        axes.plot(numbers[used:], relative[used:], ".", color=GREY, markersize=4)
        axes.plot(numbers[:used], relative[:used], ".", color=BLUE, markersize=6)
        axes.set_title(drawing.text(f"{name}: {used} in use", 30), fontsize=10)
        axes.set(xlim=(0, len(values) + 1), ylim=(min(1e-3, 0.3 * np.nanmin(relative)), 3))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        tidy(axes)
    return figure


def error_by_modes(found: ReportData) -> Figure:
    figure = new_figure(5, 3.7)
    axes = figure.add_subplot(yscale="log", xlabel="modes", ylabel="error")
    for (name, errors), colour, marker in zip(found.mode_errors.items(), (GREEN, BLUE, ORANGE), "sox", strict=True):
        axes.plot(found.mode_counts, positive(errors), marker=marker, color=colour, label=name)
    axes.axvline(found.sizes["solution"], color=GREY, linestyle="--", label="this model")
    _tolerance_line(axes, found)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    tidy(axes)
    return figure


def estimate_against_error(found: ReportData) -> Figure:
    errors, estimates = (positive([sample[key] for sample in found.samples]) for key in ("error", "error_estimate"))
    drawn = [value for value in (*errors, *estimates) if value > 0] or [1e-16]
    # Whole decades: on a shorter axis the labels of the minor ticks run into each other.
    span = 10.0 ** np.array([np.floor(np.log10(min(drawn) / 3)), np.ceil(np.log10(max(drawn) * 1.5))])
    span[0] = min(span[0], span[1] / 100)
    figure = new_figure(5, 3.7)
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="true error", ylabel="estimate", xlim=span, ylim=span)
    axes.fill_between(span, span / 3, span * 3, color=GREY, alpha=0.15, linewidth=0, label="within a factor of 3")
    axes.plot(span, span, color=GREY, linewidth=1)
    axes.plot(errors, estimates, "o", color=BLUE, label="unseen parameters")
    axes.legend(loc="upper left")
    tidy(axes)
    return figure


def error_over_time(found: ReportData) -> Figure:
    figure = new_figure(5, 3.7)
    axes = figure.add_subplot(yscale="log", xlabel="t", ylabel="error of the step")
    axes.plot(
        found.times,
        positive(found.errors_over_time),
        "o" if len(found.times) == 1 else "-",
        color=BLUE,
        label="worst sample",
    )
    _tolerance_line(axes, found)
    axes.legend()
    tidy(axes)
    return figure


def reduced_mesh(found: ReportData) -> Figure:
    mesh, figure = found.space.mesh, new_figure(5, 3.7)
    axes, chosen = figure.add_subplot(), mesh.cells[found.reduced_cells]
    if mesh.dimension == 1:
        axes.plot(mesh.points[:, 0], np.zeros(len(mesh.points)), "|", color=GREY, markersize=10)
        axes.bar(
            mesh.points[chosen, 0].mean(axis=1),
            1,
            np.ptp(mesh.points[chosen, 0], axis=1),
            -0.5,
            color=ORANGE,
            edgecolor=ORANGE,
        )
        axes.set(xlabel="X", yticks=[], ylim=(-2, 2))
        return figure
    # In 3D, an oblique view of the boundary's mesh, with the reduced cells seen through it.
    flat = mesh.points if mesh.dimension == 2 else mesh.points[:, [0, 2]] + np.outer(mesh.points[:, 1], [0.45, 0.3])
    outline = mesh.cells if mesh.dimension == 2 else mesh.facet_vertices(mesh.exterior)
    axes.add_collection(
        LineCollection(list(flat[outline[:, EDGES[2]]].reshape(-1, 2, 2)), colors="#c9cdd3", linewidths=0.25)
    )
    faces = chosen if mesh.dimension == 2 else chosen[:, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]].reshape(-1, 3)
    axes.add_collection(
        PolyCollection(list(flat[faces]), facecolors=ORANGE, edgecolors="#9c4f04", linewidths=0.3, zorder=3)
    )
    drawing.frame_points(axes, flat, "XY" if mesh.dimension == 2 else "XZ")
    return figure


def fields(found: ReportData) -> Figure:
    figure, difference = new_figure(10, 3.0), found.reduced - found.full
    named = (("full", found.full), ("reduced", found.reduced), ("reduced − full", difference))
    for index, (axes, (name, values)) in enumerate(zip(figure.subplots(1, 3), named, strict=True)):
        axes.set_title(name, fontsize=10)
        if found.space.mesh.dimension == 1:
            x = found.space.node_points(found.vertices)[:, 0]
            axes.plot(np.sort(x), values[np.argsort(x)], color=ORANGE if index == 2 else BLUE)
            axes.set_xlabel("x")
            tidy(axes)
            continue
        cut = section(found.space, found.vertices, values, slice_axis(found.case))
        if index == 0:
            limits = drawing.colour_range(cut.values.min(), cut.values.max())
        elif index == 2:
            limits = drawing.colour_range(-np.abs(cut.values).max(), np.abs(cut.values).max())
        picture = drawing.draw_section(axes, cut, limits, drawing.SIGNED if index == 2 else drawing.HEAT)
        axes.set_title(f"{name}, {cut.place}" if cut.place else name, fontsize=10)
        drawing.add_colour_bar(axes, picture, "")
    return figure
