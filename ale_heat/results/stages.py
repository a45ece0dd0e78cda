"""Axes that show a body: flat, with ticks; or as a solid, with its dimensions."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.results import drawing
from ale_heat.results.raster import Canvas, Pixels, rasterise

# A flat body that is more slender than this is not drawn to scale.
_SLENDER = 25.0
# As shares of the body's extent: the room around it, that around a solid, and the distance of a dimension's line.
_MARGIN, _ROOM, _APART = 0.015, 0.09, 0.025
_TOWARDS_VIEWER = np.array([0.42, -0.72, 0.55])


class Stage:
    """It holds all `points`. With `facing`, a solid is turned to show the corner that is nearest to that point."""

    def __init__(self, points: Floats, facing: Floats | None = None, to_scale: bool = False) -> None:
        self._low, self._high, self._turn = points.min(axis=0), points.max(axis=0), np.eye(points.shape[1])
        if is_solid := points.shape[1] == 3:
            self._turn = _turn(np.zeros(3) if facing is None else (facing - self._low) / (self._high - self._low) - 0.5)
            points = np.array(list(itertools.product(*zip(self._low, self._high, strict=True))))
        seen = self.seen(points)[:, :2]
        extent = np.ptp(seen, axis=0)
        self.is_to_scale = is_solid or to_scale or extent.max() < _SLENDER * extent.min()
        margin = (
            _ROOM * extent.max() if is_solid else _MARGIN * (np.sqrt(extent.prod()) if self.is_to_scale else extent)
        )
        self._frame = seen.min(axis=0) - margin, seen.max(axis=0) + margin
        width, height = self._frame[1] - self._frame[0]
        self.aspect = float(height / width) if self.is_to_scale else 0.3 if width > height else 1.5

    def seen(self, points: Floats) -> Floats:
        return points @ self._turn.T

    def set_up(self, axes: Any, names: Sequence[str], unit: str, pixels: int) -> Any:
        """Gives the image to fill, which has so many `pixels` along its longer side."""
        size = np.maximum(np.array([1, self.aspect]) * pixels / max(self.aspect, 1), 8).astype(int)
        self.canvas = Canvas(*self._frame, size)
        image = axes.imshow(
            np.zeros((1, 1, 4)),
            extent=self.canvas.extent,
            origin="lower",
            aspect="equal" if self.is_to_scale else "auto",
        )
        if len(self._turn) == 3:
            axes.set_axis_off()
            self._draw_dimensions(axes, names, unit)
            return image
        labels = [drawing.label(name, unit) for name in names]
        axes.set(xlabel=labels[0] + ", not to scale" * (not self.is_to_scale), ylabel=labels[1])
        axes.locator_params(nbins=5 if self.aspect > 0.25 else 3 if self.aspect > 0.12 else 2, axis="y")
        axes.locator_params(nbins=5 if self.aspect < 1.5 else 2, axis="x")
        drawing.without_offsets(axes)
        return image

    def pixels(self, points: Floats, triangles: Ints, values: Floats | None = None) -> Pixels:
        return rasterise(self.canvas, self.seen(points), triangles, np.zeros(len(points)) if values is None else values)

    def _draw_dimensions(self, axes: Any, names: Sequence[str], unit: str) -> None:
        """Along the lowest of the box's edges for x and y, and the leftmost for z."""
        corners = np.array(list(itertools.product(*zip(self._low, self._high, strict=True))))
        centre, apart = self.seen(corners).mean(axis=0)[:2], _APART * np.ptp(self.seen(corners)[:, :2], axis=0).max()
        for axis, name in enumerate(names):
            starts = self.seen(corners[corners[:, axis] == self._low[axis]])[:, :2]
            along = (self._high[axis] - self._low[axis]) * self._turn[:2, axis]
            out = np.array([along[1], -along[0]]) / np.linalg.norm(along)
            out *= -np.sign(out[int(axis < 2)])
            start = starts[((starts - centre) @ out).argmax()] + apart * out
            arrow = {"arrowstyle": "->", "color": "0.35", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8}
            axes.annotate("", start + along, start, arrowprops=arrow)
            axes.annotate(
                drawing.text(f"{name}: {self._low[axis] + 0.0:.4g} to {self._high[axis] + 0.0:.4g} {unit}".strip()),
                start + along / 2,
                9 * out,
                textcoords="offset points",
                rotation=90 if axis == 2 else np.degrees(np.arctan(along[1] / along[0])),
                rotation_mode="anchor",
                ha="center",
                va="center",
                fontsize=9,
            )


def _turn(place: Floats) -> Floats:
    """Rows: to the right, upwards, and towards the viewer. `place` is within ±0.5; only a clear one turns the body."""
    towards = np.where(np.abs(place) > 0.3, np.copysign(_TOWARDS_VIEWER, place), _TOWARDS_VIEWER)
    towards /= np.linalg.norm(towards)
    right = np.cross([0, 0, 1], towards)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(towards, right), towards])
