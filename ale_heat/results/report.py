"""The validation report: one HTML page, with no script and no reference to any other file."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import describe
from ale_heat.base.files import PathLike, replacing
from ale_heat.base.words import basis_source, duration
from ale_heat.results import report_figures as figures
from ale_heat.results.drawing import is_flat, render
from ale_heat.results.report_figures import ReportData
from ale_heat.results.units import labelled

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2129; background: #fff; max-width: 1240px;
       margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.25rem; margin: 2rem 0 .1rem; border-bottom: 1px solid #e2e5ea; }
h3 { font-size: 1rem; margin: 1rem 0 0; overflow-wrap: anywhere; }
p { margin: .1rem 0 .6rem; color: #555b66; overflow-wrap: anywhere; }
img { max-width: 100%; }
.tiles, .halves, .thirds, .small { display: grid; gap: 0 1.2rem; }
.tiles { grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 1rem; margin: 1rem 0; }
.halves { grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); }
.thirds { grid-template-columns: repeat(auto-fit, minmax(min(340px, 100%), 1fr)); }
.small { grid-template-columns: repeat(auto-fill, minmax(min(230px, 45%), 1fr)); }
.tile { background: #f3f5f8; border-radius: 8px; padding: .7rem 1rem; }
.tile b { display: block; font-size: 1.5rem; }
.missed { background: #fde8e4; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .55rem; text-align: right; border-bottom: 1px solid #e2e5ea; }
td { white-space: nowrap; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
"""


def write_report(path: PathLike, found: ReportData) -> None:
    title = escape(found.case.title or "Reduced model")
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
<p>The reduced model against the full one, on {len(found.samples)} samples that training has not seen.</p>
{_outputs(found)}{_field(found)}{_reduction(found)}{_details(found)}</body></html>
"""
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _outputs(found: ReportData) -> str:
    if not (outputs := found.case.outputs):
        return ""
    rows, panels, has_tols = [], [], any(found.output_tols.values())
    for name, each in outputs.items():
        error, estimate = (max(x[key][name] for x in found.samples) for key in ("output_errors", "output_estimates"))
        tol, values = found.output_tols.get(name), np.concatenate([own[name][1] for own in found.series if own])
        allowed = ["" if tol is None else f"{tol:.2g}" + ", missed" * (error > tol)] * has_tols
        change = [f"{found.mesh_changes[name]:.2g}"] if found.mesh_changes else []
        rows.append([name, each.unit, f"{error:.2g}", f"{estimate:.2g}", *allowed, *change, _span(values)])
        if np.isfinite(values).sum() > 1:
            panels.append(_panel(name, f"Off by up to {error:.2g} {each.unit}", figures.output(found, name)))
    shown = "Each is drawn in the sample where it is furthest off." if found.case.time else ""
    optional = ["tolerance"] * has_tols + ["change on a finer mesh"] * bool(found.mesh_changes)
    table = _table(["output", "unit", "largest error", "largest estimate", *optional, "its values"], rows)
    return _chapter("Outputs", shown, table, _grid("thirds", panels))


def _span(values: Floats) -> str:
    if not len(known := values[np.isfinite(values)]):
        return "no value"
    ends = [known.min(), known.max()]
    return " to ".join(f"{0.0 if is_flat(1, 1 + abs(end) / (np.abs(ends).max() or 1)) else end:.4g}" for end in ends)


def _field(found: ReportData) -> str:
    moment = "" if found.time is None else f", at t = {found.time:.4g} {found.case.units.time}".rstrip()
    where = (
        f"The worst sample{describe({name: found.worst[name] for name in found.case.parameters})}{moment}"
        + ", where its error peaks" * bool(moment)
    )
    panels = [_panel(name, "", figure) for name, figure in figures.fields(found)]
    meaning = "Its error is the space-time L² norm of the difference, over that of the variation about the mean."
    tiles = f'<div class="tiles">{_tiles(found)}</div><p>{escape(where)}:</p>'
    return _chapter("The field", meaning, tiles, _grid("thirds", panels))


def _reduction(found: ReportData) -> str:
    """A panel that would hold a single dot, or nothing, is left out."""
    cells, sampled = len(found.space.mesh.cells), len(found.reduced_cells)
    modes = "For the worst sample: what the basis, the projected equation and the interpolation each reach."
    offered = (
        (
            len(found.samples) > 1,
            "Estimate against true error",
            "One point for each sample.",
            figures.estimate_against_error,
        ),
        (
            len(found.times) > 1,
            "Error over time",
            "Its root mean square is the sample's error.",
            figures.error_over_time,
        ),
        (len(found.mode_counts) > 1, "Error against the number of modes", modes, figures.error_by_modes),
        (
            sampled > 0,
            "The reduced mesh",
            f"A solve integrates over {sampled:,} of {cells:,} cells.",
            figures.reduced_mesh,
        ),
    )
    panels = [_panel(heading, caption, draw(found)) for is_shown, heading, caption, draw in offered if is_shown]
    spectra = [
        _image(f"Singular values of {name}", figures.singular_values(found, name))
        for name, values in found.singular_values.items()
        if np.count_nonzero(values) > 2
    ]
    about = (
        "<h3>Singular values</h3><p>Of the solution and of each operator, over the largest. Blue ones are in use.</p>"
    )
    return _chapter("The reduction", "", _grid("halves", panels), about * bool(spectra), _grid("small", spectra))


def _details(found: ReportData) -> str:
    timings = {
        "full solve": "full",
        "reduced solve": "reduced",
        "with its estimate": "with_estimate",
        "training": "training",
    }
    names = list(found.case.parameters)
    header = [labelled(name, found.case.units.names.get(name, "")) for name in names]
    samples = [
        [
            str(at),
            *(f"{x['parameters'][name]:.4g}" for name in names),
            f"{x['error']:.2e}",
            f"{x['error_estimate']:.2e}",
        ]
        for at, x in enumerate(found.samples, start=1)
    ]
    seconds = _table(list(timings), [[duration(found.seconds[key]) for key in timings.values()]])
    return _chapter("Timings", "Solves are means over the samples.", seconds) + _chapter(
        "Samples", "", _table(["sample", *header, "error", "estimate"], samples)
    )


def _tiles(found: ReportData) -> str:
    worst, count = max(sample["error"] for sample in found.samples), len(found.samples)
    within = sum(sample["error"] <= (found.tol or 0) for sample in found.samples)
    verdict = "" if found.tol is None else f"; {within} within the tolerance {found.tol:g}"
    tiles = [
        (
            f"{worst:.1e}",
            f"largest error on {count} unseen samples{verdict}",
            found.tol is not None and within < 0.9 * count,
        ),
        (f"{found.seconds['full'] / found.seconds['reduced']:,.0f}×", "faster than the full model", False),
        (duration(found.seconds["reduced"]), "for one reduced solve", False),
        (
            f"{found.sizes['solution']} modes",
            f"for {found.space.size:,} unknowns, from {basis_source(found.training_samples)}",
            False,
        ),
    ]
    return "".join(f'<div class="tile{" missed" * bad}"><b>{value}</b>{label}</div>' for value, label, bad in tiles)


def _chapter(heading: str, remark: str, *parts: str) -> str:
    return f"<h2>{heading}</h2><p>{remark}</p>{''.join(parts)}\n"


def _grid(kind: str, panels: Sequence[str]) -> str:
    return f'<div class="{kind}">{"".join(panels)}</div>'


def _panel(heading: str, caption: str, figure: Figure) -> str:
    return f"<section><h3>{escape(heading)}</h3><p>{escape(caption)}</p>{_image(heading, figure)}</section>"


def _image(description: str, figure: Figure) -> str:
    render(figure, buffer := io.BytesIO())
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{escape(name)}</th>" for name in header)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
