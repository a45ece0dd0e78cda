"""The part of a picture that shows the field: at its peak and at the last time, or in a film at one time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.discrete.space import Space
from ale_heat.mesh.split import part_numbers
from ale_heat.results import drawing
from ale_heat.results.raster import Canvas, painted, rasterise
from ale_heat.results.views import Field, colour_scale, coloured, views

# In inches: the most that a view may be high, and what its labels, and the colour bar, need beside it.
_TALLEST, _LABELS, _BAR = 3.8, 0.85, 1.1
# And the width of a caption.
_CAPTION = 2.4
# Images have so many pixels to the inch, more than the figure has, for smooth lines.
_SHARP, _FILM_SHARP = 200, 110
# Two times stand side by side, unless a view is flatter than this.
_FLAT = 0.3
# As shares of the scale: a peak that is this little above the end is none, and an end that fills less gets its own.
_NO_PEAK, _FADED = 1e-3, 0.25
_POINTS_OF_A_LINE = 600


class Moment(NamedTuple):
    time: float
    field: Field


Show = Callable[[Moment], list[Any]]


class _Panels:
    """`kept` gives the moments in order, up to the last. The scale and the frame hold them all."""

    height: float

    def __init__(
        self, case: Case, space: Space, kept: Callable[[], Iterator[Moment]], peak: Moment, width: float, is_film: bool
    ) -> None:
        self._case, self._space, self._kept, self._peak, self._is_film = case, space, kept, peak, is_film
        self._width, self._boxes, ends = width, [peak.field.points], [peak.field.values.min(), peak.field.values.max()]
        for last in kept():
            self._boxes.append(np.array([last.field.points.min(axis=0), last.field.points.max(axis=0)]))
            ends += [last.field.values.min(), last.field.values.max()]
        self._scale, self._u = colour_scale(min(ends), max(ends)), drawing.label(case.units.symbol, case.units.u)
        stands_out = peak.field.values.max() - last.field.values.max() > _NO_PEAK * np.ptp(ends)
        self.shown = [peak] if is_film else [peak, last] if stands_out else [last]

    def _caption(self, moment: Moment) -> str:
        units = self._case.units
        time = f"t = {moment.time:.4g} {units.time}".strip()
        if not self._is_film and len(self.shown) > 1:
            time = f"{'The peak' if moment is self._peak else 'The end'}, {time}"
        hottest = f"{moment.field.values.max():.4g} {units.u}".strip()
        return drawing.text(f"{time}: up to {hottest}" if self._case.time else f"Up to {hottest}")


class _BodyPanels(_Panels):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._views = [views(self._case, self._space, self._boxes, self._peak.field) for _ in self.shown]
        aspects = [each.aspect for each in self._views[0]]
        is_stacked = len(aspects) == 1 and aspects[0] < _FLAT
        # One moment's views stand side by side if the cut is tall.
        self._by_moment = is_stacked or (len(self.shown) == 1 and min(aspects) > _FLAT)
        self._columns = len(aspects) if self._by_moment else len(self.shown)
        across = (self._width - _BAR) / self._columns - _LABELS
        heights = [min(across * each, _TALLEST) for each in aspects]
        self._heights = [max(heights)] * len(self.shown) if self._by_moment else heights
        self._longest = [max(own, own / aspect) for own, aspect in zip(heights, aspects, strict=True)]
        self.height = sum(self._heights) + _LABELS * len(self._heights)
        widest = max(_CAPTION, *(own / aspect for own, aspect in zip(heights, aspects, strict=True)))
        self._needed = self._columns * (widest + _LABELS) + _BAR * len(self.shown)

    def draw(self, part: Any) -> Show:
        if (margin := (self._width - self._needed) / 2) > 0:  # or a tall body would cling to the colour bar
            part = part.subfigures(1, 3, width_ratios=[margin, self._needed, margin], wspace=0)[1]
        ratios = [max(each, 0.3) for each in self._heights]
        grid = part.subplots(len(ratios), self._columns, squeeze=False, height_ratios=ratios)
        ends, by_moment = self.shown[-1].field.values, grid if self._by_moment else grid.T
        scales = [self._scale] * len(self.shown)
        if len(scales) > 1 and np.ptp(ends) < _FADED * np.ptp(self._scale.get_clim()):
            scales[-1] = colour_scale(ends.min(), ends.max())
        for moment, own, places, scale in zip(self.shown, self._views, by_moment, scales, strict=True):
            for view, axes, inches in zip(own, places, self._longest, strict=True):
                view.set_up(axes, int(inches * (_FILM_SHARP if self._is_film else _SHARP)))
                view.show(moment.field, scale)
                axes.set_title(view.caption or self._caption(moment), fontsize=10)
                if moment is self.shown[0] and not self._is_film:
                    view.mark(moment.field.points[moment.field.hottest])
        bars = [(self._scale, grid)] if scales[0] is scales[-1] else list(zip(scales, by_moment, strict=True))
        for scale, beside in bars:
            slenderness = 7 * self.height / (len(bars) if self._by_moment else 1)
            drawing.add_colour_bar(part, scale, self._u, ax=beside, shrink=0.85, aspect=slenderness, pad=0.02)

        def show(moment: Moment) -> list[Any]:
            for view in self._views[0]:
                view.show(moment.field, self._scale)
            grid[0, 0].title.set_text(self._caption(moment))
            return [grid[0, 0].title, *(each for view in self._views[0] for each in (view.image, *view.over_image))]

        return show


def line_of(case: Case, field: Field) -> Floats:
    """[x or u, point] in order, with both extremes, and with NaN between parts.

    An axisymmetric body's is mirrored, with NaN across its bore.
    """
    parts = part_numbers(case.mesh)
    if case.degree == 2:  # each cell has one more node, and those are in the order of their vertices
        ends = np.sort(case.mesh.cells, axis=1)
        parts = np.r_[parts, parts[ends[np.lexsort(ends.T[::-1]), 0]]]
    lines = [_part_of_line(field, np.flatnonzero(parts == each)) for each in range(parts.max() + 1)]
    line = np.hstack([each for own in lines for each in ([[own[0, 0]], [np.nan]], own)][1:])
    return np.hstack([line[:, ::-1] * [[-1], [1]], [[0], [np.nan]], line]) if case.symmetry else line


def _part_of_line(field: Field, nodes: Ints) -> Floats:
    order = nodes[field.points[nodes, 0].argsort()]
    x, values = field.points[order, 0], field.values[order]
    chosen = np.linspace(0, len(x) - 1, min(len(x), _POINTS_OF_A_LINE)).round().astype(int)
    if len(chosen) < len(x):
        chosen = np.sort(np.r_[chosen, values.argmax(), values.argmin()])
    return np.array([x[chosen], values[chosen]])


class _LinePanels(_Panels):
    height = _TALLEST

    def draw(self, part: Any) -> Show:
        case, x = self._case, drawing.label("x", self._case.units.length)
        *rest, axes = part.subplots(1, 1 + bool(case.time), squeeze=False)[0]
        cursors = [self._draw_history(part, each, x) for each in rest]
        for moment, colour in zip(self.shown[::-1], (drawing.BLUE, drawing.ORANGE), strict=False):
            (line,) = axes.plot(*line_of(case, moment.field), color=colour, label=self._caption(moment))
        low, high = self._scale.get_clim()
        axes.set(xlabel=x, ylabel=self._u, ylim=(low - 0.04 * (high - low), high + 0.04 * (high - low)))
        axes.locator_params(axis="x", nbins=5)
        drawing.tidy(axes)
        if len(self.shown) > 1:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0, reverse=True)
        else:
            axes.set_title(line.get_label(), fontsize=10)
        if rest and self._is_film:
            axes.set_xlim(rest[0].get_xlim())

        def show(moment: Moment) -> list[Any]:
            line.set_data(*line_of(case, moment.field))
            axes.title.set_text(self._caption(moment))
            for cursor in cursors:
                cursor.set_ydata([moment.time] * 2)
            return [line, axes.title, *cursors]

        return show

    def _draw_history(self, part: Any, axes: Any, label: str) -> Any:
        """The field over space and time. Gives the line that marks a time."""
        times, lines = zip(*((each.time, line_of(self._case, each.field)) for each in self._kept()), strict=True)
        x, values = np.transpose(lines, (1, 0, 2))
        points = np.column_stack([x.ravel(), np.repeat(times, x.shape[1])])
        nodes = np.arange(x.size).reshape(x.shape)
        a, b, c, d = nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]
        triangles = np.stack([a, b, c, b, d, c], axis=-1).reshape(-1, 3)
        triangles = triangles[np.isfinite(values.ravel()[triangles]).all(axis=1)]
        canvas = Canvas(points.min(axis=0), points.max(axis=0), _SHARP * np.array([4, 3]))
        pixels = rasterise(canvas, points, triangles, values.ravel())
        image = painted(pixels, coloured(self._scale, pixels.values), np.zeros(len(triangles), dtype=int))
        axes.imshow(image, extent=canvas.extent, origin="lower", aspect="auto")
        axes.set(xlabel=label, ylabel=drawing.label("t", self._case.units.time))
        axes.locator_params(axis="x", nbins=5)
        drawing.without_offsets(axes)
        drawing.add_colour_bar(part, self._scale, self._u, ax=axes, pad=0.02)
        return axes.axhline(times[0], color=drawing.GREY, visible=self._is_film)


def field_panels(
    case: Case, space: Space, kept: Callable[[], Iterator[Moment]], peak: Moment, width: float, is_film: bool
) -> _BodyPanels | _LinePanels:
    return (_LinePanels if space.mesh.dimension == 1 else _BodyPanels)(case, space, kept, peak, width, is_film)
