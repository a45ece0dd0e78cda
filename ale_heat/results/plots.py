"""The picture of a solution: its field above its outputs and inputs, as a PNG or an animated GIF."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import tell
from ale_heat.base.files import replacing
from ale_heat.base.progress import track
from ale_heat.discrete.space import Space
from ale_heat.results import drawing
from ale_heat.results.error_bars import ErrorBars
from ale_heat.results.fields import Moment, field_panels
from ale_heat.results.solution import Spool, Step
from ale_heat.results.views import Field
from ale_heat.timeline.timeline import Timeline

_FRAMES, _LINES, _MOST_SERIES = 41, 201, 48
# In inches.
_WIDTH, _FILM_WIDTH, _SERIES_HEIGHT, _TEXT_HEIGHT, _TITLE_HEIGHT = 11.0, 9.0, 1.9, 0.2, 0.4
_FILM_DPI, _MILLISECONDS, _ALMOST_WHITE = 90, 100, 244
# Time is drawn on a logarithmic axis if the mean step is so many times the first.
_LOGARITHMIC = 30


class FieldPlot:
    """Keeps only the steps that it will draw. `error_bars` is called after the last."""

    def __init__(self, path: Path, timeline: Timeline, space: Space, error_bars: Callable[[], ErrorBars]) -> None:
        self._path, self._timeline, self._case, self._space = path, timeline, timeline.case, space
        self._error_bars, self._is_film = error_bars, path.suffix.lower() == ".gif"
        kept = _LINES if space.mesh.dimension == 1 else _FRAMES if self._is_film else 1
        self._wanted = set(np.linspace(len(timeline.times) - 1, 0, kept).round().astype(int).tolist())
        self._times, self._fields, self._peak = list[float](), Spool(), list[Moment]()
        self._outputs: dict[str, list[float]] = {name: [] for name in self._case.outputs}

    def add(self, step: Step) -> None:
        for name, values in self._outputs.items():
            values.append(step.outputs[name])
        # The first field is what was given. Of equal peaks the latest counts, so a fixed hot wall makes none.
        best, own = self._peak[0].field.values.max() if self._peak else -math.inf, step.values.max()
        is_peak = step.index < 2 or own > best or drawing.is_flat(own, best)
        if is_peak or step.index in self._wanted:
            field = Field(self._space.node_points(step.vertices), step.values.copy())
            self._peak = [Moment(step.time, field)] if is_peak else self._peak
            if step.index in self._wanted:
                self._times.append(step.time)
                self._fields.append(np.column_stack(field))

    def _moment(self, index: int) -> Moment:
        columns = self._fields[index]
        return Moment(self._times[index], Field(columns[:, :-1], columns[:, -1]))

    def _moments(self) -> Iterator[Moment]:
        return map(self._moment, range(len(self._times)))

    def finish(self, complete: bool) -> Path | None:
        if not complete:
            return None
        figure, show = self._figure()
        if not self._is_film:
            drawing.save(figure, self._path)
            return self._path
        first, *rest = self._frames(figure, show)
        with replacing(self._path) as temporary:
            first.save(temporary, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)
        return self._path

    def _figure(self) -> tuple[Figure, Callable[[Moment], list[Any]]]:
        """And for a film, what shows a moment in it, and gives the artists that have changed."""
        case, width = self._case, _FILM_WIDTH if self._is_film else _WIDTH
        panels = field_panels(case, self._space, self._moments, self._peak[0], width, self._is_film)
        series: list[tuple[str, Any]] = [*self._outputs.items(), *self._timeline.inputs().items()]
        if left_out := [name for name, _ in series[_MOST_SERIES:]]:
            tell(f"{self._path} has no room for {', '.join(left_out)}. A .csv from --out has all outputs.")
        series = series[:_MOST_SERIES]
        columns = len(series) if len(series) < 4 else 2 if len(series) == 4 else 3
        rows = math.ceil(len(series) / max(columns, 1))
        below = rows * (_SERIES_HEIGHT if case.time else _TEXT_HEIGHT) + 0.35 * bool(rows)
        figure = drawing.new_figure(width, panels.height + below + _TITLE_HEIGHT * bool(case.title), case.title)
        parts = figure.subfigures(1 + bool(rows), 1, False, height_ratios=[panels.height, below][: 1 + bool(rows)])
        show_field, cursors = panels.draw(parts[0, 0]), []
        if rows and not case.time:
            self._write_values(parts[1, 0], series, rows, columns)
        for at, (name, values) in enumerate(series if case.time else ()):
            axes = parts[1, 0].add_subplot(rows, columns, at + 1)
            self._draw_series(axes, name, values, is_input=at >= len(self._outputs))
            axes.set_xlabel(drawing.label("t", case.units.time) * (at + columns >= len(series)))
            if self._is_film or len(panels.shown) > 1:
                cursors.append(axes.axvline(self._peak[0].time, color=drawing.GREY, linewidth=0.8, linestyle="--"))

        def show(moment: Moment) -> list[Any]:
            for cursor in cursors:
                cursor.set_xdata([moment.time] * 2)
            return [*show_field(moment), *cursors]

        return figure, show

    def _draw_series(self, axes: Any, name: str, values: Floats | list[float], is_input: bool) -> None:
        case, times = self._case, self._timeline.times
        if is_input:
            style = "steps-post" if case.inputs[name].hold else "default"
            drawing.draw_series(axes, times, values, color=drawing.ORANGE, drawstyle=style)
        elif case.outputs[name].kind == "when":
            self._draw_event(axes, name, float(values[-1]))
        else:
            drawing.draw_series(axes, times, values, self._error_bars().total(name))
        if case.time and case.time.first and times[0] == 0 and times[-1] > _LOGARITHMIC * times[1] * len(times):
            axes.set(xscale="log", xlim=(times[1], times[-1]))
        unit = case.units.names.get(name, "") if is_input else case.outputs[name].unit
        axes.set_ylabel(drawing.label(name, unit, 18))
        axes.set_title(
            drawing.text("input" if is_input else self._error_label(name)), fontsize=9, loc="right", color="0.35"
        )

    def _draw_event(self, axes: Any, name: str, time: float) -> None:
        """A `when` is a mark on the time axis."""
        first, last = self._timeline.times[[0, -1]]
        axes.set(xlim=(first, last), yticks=[])
        words = "not reached" if math.isnan(time) else f"at {time:.5g} {self._case.outputs[name].unit}"
        if not math.isnan(time):
            axes.axvline(time, color=drawing.BLUE)
        side = 0.75 if time < (first + last) / 2 else 0.5 if math.isnan(time) else 0.25
        axes.text(side, 0.5, drawing.text(words), ha="center", va="center", transform=axes.transAxes)

    def _error_label(self, name: str) -> str:
        if (total := (bars := self._error_bars()).total(name)) is None:
            return ""
        size = f"± {total:.2g} {self._case.outputs[name].unit}"
        return f"{size.rstrip()}, {bars.source(name)}" if self._case.time else size

    def _write_values(self, part: Any, series: list[tuple[str, Any]], rows: int, columns: int) -> None:
        for at, (name, (value,)) in enumerate(series):
            words = f"{name[:32]} = {value:.5g} {self._error_label(name) or self._case.outputs[name].unit}"
            place = (at % columns + 0.5) / columns, 1 - (at // columns + 1) / (rows + 1)
            part.text(*place, drawing.text(words), ha="center", va="center", fontsize=10)

    def _frames(self, figure: Figure, show: Callable[[Moment], list[Any]]) -> Iterator[Image.Image]:
        """What stays is drawn once. All frames have the first one's palette, which its colour bar fills."""
        figure.set_dpi(_FILM_DPI)
        canvas, palette = FigureCanvasAgg(figure), None
        shown = np.unique(np.linspace(0, len(self._times) - 1, _FRAMES).round().astype(int)).tolist()
        with drawing.quietly(), track("Drawing", len(shown)) as advance:
            changing = show(self._peak[0])
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
            for artist in changing:
                artist.set_alpha(0)  # a title that is hidden would lose its place
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
            for index in shown:
                canvas.restore_region(background)
                for artist in show(self._moment(index)):
                    artist.set_alpha(None)
                    figure.draw_artist(artist)
                frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
                palette = palette or _palette(frame)
                yield frame.quantize(palette=palette, dither=Image.Dither.NONE)
                advance(1)


def _palette(frame: Image.Image) -> Image.Image:
    """With a true white."""
    reduced = frame.quantize(255, Image.Quantize.MAXCOVERAGE)
    colours = np.reshape(reduced.getpalette() or [], (-1, 3))
    colours[colours.min(axis=1) > _ALMOST_WHITE] = 255
    reduced.putpalette(colours.ravel().tolist())
    return reduced
