"""Pictures of a solution, as PNG or animated GIF."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ale_heat.base.files import replacing
from ale_heat.case.case import Case
from ale_heat.discrete.space import Space
from ale_heat.results import drawing
from ale_heat.results.section import section, slice_axis
from ale_heat.results.solution import Step
from ale_heat.results.units import labelled

_FRAMES, _LINES, _OUTPUTS_SHOWN = 41, 201, 4


class FieldPlot:
    """Keeps only the few steps that it will draw."""

    def __init__(self, path: Path, case: Case, space: Space, count: int) -> None:
        self._path, self._case, self._space = path, case, space
        units = case.units
        self._t, self._x, self._u = map(self._label, "txu", (units.time, units.length, units.u))
        self._animated, self._on_line = path.suffix.lower() == ".gif", space.mesh.dimension == 1
        kept = _LINES if self._on_line else _FRAMES if self._animated else 1
        self._wanted = set(np.linspace(count - 1, 0, kept).round().astype(int).tolist())
        self._views: list[tuple[float, Any]] = []
        self._times: list[float] = []
        self._series: dict[str, list[float]] = {name: [] for name in list(case.outputs)[:_OUTPUTS_SHOWN]}

    @staticmethod
    def _label(name: str, unit: str, width: int = 40) -> str:
        return drawing.text(labelled(name, unit), width)

    def add(self, step: Step) -> None:
        self._times.append(step.time)
        for name, values in self._series.items():
            values.append(step.outputs[name])
        if step.index in self._wanted and self._on_line:
            x = self._space.node_points(step.vertices)[:, 0]
            order = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, 2001).round().astype(int))]
            self._views.append((step.time, np.array([x[order], step.values[order]])))
        elif step.index in self._wanted:
            self._views.append((step.time, section(self._space, step.vertices, step.values, slice_axis(self._case))))

    def finish(self, complete: bool) -> Path | None:
        if not complete:
            return None
        if not self._animated:
            drawing.save(next(self._figures([len(self._views) - 1])), self._path)
            return self._path
        shown = np.unique(np.linspace(0, len(self._views) - 1, _FRAMES).round().astype(int)).tolist()
        first, *rest = (_image(figure) for figure in self._figures(shown))
        with replacing(self._path) as temporary:
            first.save(temporary, "GIF", save_all=True, append_images=rest, duration=100, loop=0)
        return self._path

    def _figures(self, shown: list[int]) -> Iterator[Figure]:
        """One figure, redrawn for each view. Its layout is fixed after the first, so that nothing jitters."""
        series = self._series if len(self._times) > 1 else {}
        profile = self._on_line and len(self._times) > 1
        side = bool(series) or profile
        figure = drawing.new_figure(10 if side else 6.5, 4.4, self._case.title)
        parts = figure.add_gridspec(max(len(series) + profile, 1), 1 + side, width_ratios=[1.7, 1][: 1 + side])
        main = figure.add_subplot(parts[:, 0])
        cursors = []
        for row, (name, values) in enumerate(series.items(), start=profile):
            axes = figure.add_subplot(
                parts[row, 1],
                ylabel=self._label(name, self._case.outputs[name].unit, 18),
                xlim=(self._times[0], self._times[-1]),
            )
            axes.plot(self._times, values, color=drawing.BLUE)
            axes.set_xlabel(self._t * (row == len(series) + profile - 1))
            drawing.tidy(axes)
            cursors += [axes.axvline(self._times[0], color=drawing.GREY)] if self._animated else []
        if profile:
            show = self._space_time(main, figure.add_subplot(parts[0, 1]))
        else:
            show = self._profile(main) if self._on_line else self._surface(main)
        for index in shown:
            time, view = self._views[index]
            show(time, view)
            for cursor in cursors:
                cursor.set_xdata([time, time])
            yield figure
            figure.set_layout_engine("none")

    def _caption(self, time: float, place: str = "") -> str:
        moment = drawing.text(f"t = {time:.4g} {self._case.units.time}".strip())
        return ", ".join(filter(None, [moment if self._case.time else "", place]))

    def _profile(self, axes: Any) -> Any:
        lines = np.array([view for _, view in self._views])
        (line,) = axes.plot(
            [lines[:, 0].min(), lines[:, 0].max()], [lines[:, 1].min(), lines[:, 1].max()], color=drawing.ORANGE
        )
        axes.set(xlabel=self._x, ylabel=self._u)
        drawing.tidy(axes)

        def show(time: float, view: Any) -> None:
            line.set_data(*view)
            axes.set_title(self._caption(time), fontsize=10)

        return show

    def _space_time(self, axes: Any, beside: Any) -> Any:
        x, values = np.array([view for _, view in self._views]).transpose(1, 0, 2)
        times = np.broadcast_to(np.array([time for time, _ in self._views])[:, None], x.shape)
        limits, thin = (
            drawing.colour_range(values.min(), values.max()),
            np.unique(np.linspace(0, x.shape[1] - 1, 300).astype(int)),
        )
        picture = axes.pcolormesh(
            x[:, thin], times[:, thin], values[:, thin], shading="gouraud", cmap=drawing.HEAT, **limits
        )
        axes.set(xlabel=self._x, ylabel=self._t)
        drawing.add_colour_bar(axes, picture, self._u)
        beside.locator_params(axis="x", nbins=4)
        cursor, profile = (axes.axhline(times[0, 0], color=drawing.GREY, visible=self._animated), self._profile(beside))

        def show(time: float, view: Any) -> None:
            cursor.set_ydata([time, time])
            profile(time, view)

        return show

    def _surface(self, axes: Any) -> Any:
        cuts = [view for _, view in self._views]
        limits = drawing.colour_range(min(cut.values.min() for cut in cuts), max(cut.values.max() for cut in cuts))
        extent = np.vstack([bound(cut.points, axis=0) for cut in cuts for bound in (np.min, np.max)])
        pictures = [drawing.draw_section(axes, cuts[0], limits)]
        drawing.add_colour_bar(axes, pictures[0], self._u)

        def show(time: float, view: Any) -> None:
            pictures.pop().remove()
            pictures.append(drawing.draw_section(axes, view, limits))
            drawing.frame_points(axes, extent, [self._label(name, self._case.units.length) for name in view.axes])
            axes.set_title(self._caption(time, view.place), fontsize=10)

        return show


def _image(figure: Figure) -> Image.Image:
    buffer = io.BytesIO()
    drawing.render(figure, buffer)
    return Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
