"""What the pictures hold, read from their figures."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ale_heat
from ale_heat.results import drawing, section
from ale_heat.results.charts import Swept, plot_sweep
from ale_heat.results.error_bars import ErrorBars
from ale_heat.results.plots import FieldPlot
from ale_heat.results.raster import Canvas, rasterise
from tests.helpers import solve
from tests.results.test_files import stretching, write
from tests.timeline.slabs import heated_slab

# An off-centre spot inside a block is heated for half of the time.
BLOCK = {
    "units": {"u": "°C", "length": "m", "time": "s"},
    "inputs": {"on": {"default": "where(t < 0.5, 1, 0)", "hold": True}},
    "mesh": {"bounds": [[0, 2], [0, 1], [0, 1]], "cells": [8, 4, 4]},
    "equation": {
        "diffusion": 0.2,
        "initial": 20,
        "source": "500*on*exp(-((x - 0.5)^2 + (y - 0.25)^2 + (z - 0.75)^2)/0.1)",
    },
    "boundary": {"all": {"value": 20}},
    "time": {"end": 1, "steps": 10},
    "outputs": {"hottest": {"max": "domain"}, "flat": {"expression": "20 + 1e-13*t"}}
    | {f"p{at}": {"point": [at / 4, 0.5, 0.5]} for at in range(1, 5)},
}


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(drawing, "save", lambda figure, _: (figure.draw_without_rendering(), saved.append(figure)))
    return saved


def still(result, figures, estimates=None):
    plot = FieldPlot(Path("u.png"), result._timeline, result._space, lambda: ErrorBars(estimates))
    for step in result._steps():
        plot.add(step)
    plot.finish(complete=True)
    return figures[-1].axes


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("suffix", "frames"), [("png", 1), ("gif", 5)])
def test_files(dimension, suffix, frames, tmp_path):
    write(stretching(dimension, 2), plot=tmp_path / f"u.{suffix}")
    with Image.open(tmp_path / f"u.{suffix}") as image:
        assert (image.format, image.n_frames) == (suffix.upper(), frames)
        assert len(image.convert("RGB").getcolors(10**6)) > 50


def test_a_still_has_the_hot_spot_and_every_series(figures):
    result = solve(BLOCK)
    panels, peak = still(result, figures, {"hottest": 0.5}), result.outputs["hottest"].max()
    titles, by_label = [axes.get_title() for axes in panels], {axes.get_ylabel(): axes for axes in panels}
    assert titles[0] == f"The peak, t = 0.5 s: up to {peak:.4g} °C"
    assert (titles[1].startswith("The end, t = 1 s"), titles[2]) == (True, "cut at z = 0.75 m")
    assert max(axes.get_ylim()[1] for axes in panels if axes.get_ylabel() == "u [°C]") == pytest.approx(peak)
    assert (panels[2].get_aspect(), panels[2].lines[0].get_xydata().tolist()) == (1, [[0.5, 0.25]])
    assert {"hottest [°C]", "flat", "p4 [°C]", "on"} <= by_label.keys()
    assert by_label["hottest [°C]"].collections[0].get_datalim(by_label["hottest [°C]"].transData).y1 == pytest.approx(
        peak + 0.5
    )
    assert (np.ptp(by_label["flat"].lines[0].get_ydata()), np.ptp(by_label["flat"].get_ylim())) == (
        0,
        pytest.approx(0.4),
    )
    assert {axis.get_offset_text().get_text() for axes in panels for axis in (axes.xaxis, axes.yaxis)} == {""}


def test_growing_steps_get_a_logarithmic_axis_and_the_band_says_what_it_is(figures):
    result = solve(heated_slab(end=3, steps=60, first=1e-5))
    plot = FieldPlot(Path("u.png"), result._timeline, result._space, lambda: ErrorBars({"face": 1e-4}, {"face": 2e-3}))
    for step in result._steps():
        plot.add(step)
    plot.finish(complete=True)
    (axes,) = (each for each in figures[-1].axes if each.get_ylabel() == "face")
    assert (axes.get_xscale(), axes.get_xlim()) == ("log", pytest.approx((1e-5, 3)))
    assert axes.get_title("right") == "± 0.0021, mostly from the time steps"


def test_a_steady_round_body_is_mirrored_and_its_outputs_are_written(figures):
    case = {
        "mesh": {"bounds": [[0.5, 1], [0, 1]], "cells": 4, "symmetry": "about-y"},
        "equation": {"diffusion": 1},
        "boundary": {"left": {"value": 3}, "right": {"value": 1}},
        "outputs": {"hottest": {"max": "domain", "unit": "K"}},
    }
    (image,) = still(solve(case), figures)[0].images
    middle = np.array(image.get_array()[len(image.get_array()) // 2], dtype=int)
    assert image.get_extent()[:2] == pytest.approx([-1, 1], abs=0.03)
    assert np.median(np.abs(middle - middle[::-1])) == 0
    assert np.mean(middle[:, 3] > 0) == pytest.approx(0.5, abs=0.02)
    assert [each.get_text() for each in figures[0].subfigs[1].texts] == ["hottest = 3 K"]


def areas(sheet):
    edges = sheet.points[sheet.triangles[:, 1:]] - sheet.points[sheet.triangles[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / 2


@pytest.mark.parametrize("degree", [1, 2])
def test_cuts_and_the_surface_cover_the_body_and_carry_the_field(degree):
    result = solve(stretching(3, degree))
    field = result._space, result.points(4), result.values(4)
    cuts = [section.cut(*field, section.Plane(2, level)) for level in (0, 0.3, 0.5, 1)]
    for sheet, area in (*((each, 2) for each in cuts), (section.surface(*field), 10)):
        assert areas(sheet).sum() == pytest.approx(area)
        np.testing.assert_allclose(sheet.values, sheet.points[:, 0] + 1, atol=1e-9)


def test_the_nearer_triangle_hides_the_other_and_values_are_linear():
    points = np.array([[0, 0, 0], [4, 0, 0], [0, 4, 0], [0, 0, -1], [4, 0, 1], [0, 4, -1]], dtype=float)
    canvas = Canvas(np.zeros(2), np.full(2, 4.0), np.array([4, 4]))
    pixels = rasterise(canvas, points, np.array([[0, 1, 2], [3, 5, 4]]), points[:, 0] + 10 * points[:, 1])
    assert pixels.triangles.tolist() == [[0, 0, 1, 1], [0, 0, 1, -1], [0, 0, -1, -1], [0, -1, -1, -1]]
    assert pixels.values[1, :3] == pytest.approx([15.5, 16.5, 17.5])


def test_a_sweep_is_joined_where_one_parameter_varies(figures):
    case = ale_heat.load_case("cell")

    def rows(*given):
        return [Swept({"h": h, "k": k}, 3600, dict.fromkeys(case.outputs, 1 / h), {}, False) for h, k in given]

    plot_sweep(Path(), case, rows((40, 1), (10, 1), (20, 1)))
    plot_sweep(Path(), case, rows((40, 1), (10, 2), (20, 1)))
    one, two = (each.axes for each in figures)
    assert [each.get_title("right") for each in one[1:3]] == ["at t = 3600 s", "max until t = 3600 s"]
    assert (one[0].lines[0].get_linestyle(), one[0].lines[0].get_xdata().tolist()) == ("-", [10, 20, 40])
    assert (len(two), {line.get_linestyle() for axes in two for line in axes.lines}) == (8, {"None"})


def test_a_tall_body_stands_in_the_middle(figures):
    tall = {
        "mesh": {"bounds": [[0, 1], [0, 4]], "cells": [2, 4]},
        "equation": {"diffusion": 1, "source": 1},
        "boundary": {"all": {"value": 0}},
    }
    box = still(solve(tall), figures)[0].get_window_extent()
    assert 0.4 < box.intervalx.mean() / figures[-1].bbox.width < 0.6
