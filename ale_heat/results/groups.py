"""A mesh's boundaries and regions: their sizes, and a picture of each."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import tell
from ale_heat.mesh.mesh import Mesh, all_facets, label_rows, unshared
from ale_heat.results import drawing
from ale_heat.results.raster import painted
from ale_heat.results.stages import Stage

_MOST_PANELS, _PIXELS, _PANEL_WIDTH = 48, 600, 3.7
_BODY, _SEEN_THROUGH = "#e4e7eb", 0.4


class Group(NamedTuple):
    """`members` are facets, or cells."""

    caption: str
    members: Ints
    on_facets: bool


def plot_groups(path: Path, title: str, mesh: Mesh, groups: list[Group], unit: str) -> None:
    """One panel for each, since they may overlap. In 3D, what the body would hide is pale."""
    if len(groups) > _MOST_PANELS:
        tell(f"{path} has room for the first {_MOST_PANELS} of {len(groups)} groups.")
    groups = groups[:_MOST_PANELS] or [Group("no groups", np.zeros(0, dtype=int), False)]
    columns = min(len(groups), 2 if len(groups) == 4 else 3)
    rows, aspect = math.ceil(len(groups) / columns), Stage(mesh.points).aspect if mesh.dimension > 1 else 0.1
    height = (_PANEL_WIDTH - 0.7 * (mesh.dimension < 3)) * min(aspect, 1.2) + 0.9
    figure = drawing.new_figure(max(_PANEL_WIDTH * columns, 6.5), 0.4 + height * rows, title)
    for at, group in enumerate(groups):
        axes = figure.add_subplot(rows, columns, at + 1)
        draw_group(axes, mesh, group, "xyz", unit)
        axes.set_title(drawing.text(group.caption, 42), fontsize=10)
    drawing.save(figure, path)


def draw_group(axes: Any, mesh: Mesh, group: Group, names: str, unit: str, pixels: int = _PIXELS) -> None:
    colour = drawing.BLUE if group.on_facets else drawing.ORANGE
    members = mesh.facet_vertices(group.members) if group.on_facets else mesh.cells[group.members]
    if mesh.dimension == 1:
        _draw_on_line(axes, mesh, members, colour)
        axes.set(xlabel=drawing.label(names[0], unit), yticks=[], ylim=(-1, 1))
        return
    stage = Stage(mesh.points)
    body = mesh.cells if mesh.dimension == 2 else mesh.facet_vertices(mesh.exterior)
    image = stage.set_up(axes, names[: mesh.dimension], unit, pixels)
    picture, front = _filled(stage, mesh.points, body, _BODY)
    if members.shape[1] == 2:
        axes.add_collection(LineCollection(list(mesh.points[members]), colors=colour, linewidths=3), autolim=False)
    elif len(members):
        if members.shape[1] == 4:
            members = (faces := all_facets(members))[unshared(label_rows(faces))]
        own, depths = _filled(stage, mesh.points, members, colour)
        hidden = depths < front - 1
        own[hidden, :3] = _SEEN_THROUGH * own[hidden, :3] + (1 - _SEEN_THROUGH) * picture[hidden, :3]
        picture = np.where(own[..., 3:] > 0, own, picture)
    image.set_data(picture)


def _filled(stage: Stage, points: Floats, triangles: Ints, colour: str) -> tuple[Ints, Floats]:
    pixels = stage.pixels(points, triangles)
    colours = np.tile((255 * to_rgba_array(colour)).astype(np.uint8), (*pixels.triangles.shape, 1))
    return painted(pixels, colours, np.zeros(len(triangles), dtype=int)), pixels.depths


def _draw_on_line(axes: Any, mesh: Mesh, members: Ints, colour: str) -> None:
    x = mesh.points[:, 0]
    for cells, own in ((mesh.cells, _BODY), *[(members, colour)] * (members.shape[1] == 2)):
        axes.hlines(np.zeros(len(cells)), *x[cells].T, color=own, linewidth=14)
    if members.shape[1] == 1:
        axes.vlines(x[members[:, 0]], -0.8, 0.8, color=colour, linewidth=3)
    axes.locator_params(axis="x", nbins=5)
    axes.spines[["top", "left", "right"]].set_visible(False)
    drawing.without_offsets(axes)
