"""The validation report: one HTML page, with no script and no reference to any other file."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from ale_heat.base.errors import describe
from ale_heat.base.files import PathLike, replacing
from ale_heat.base.words import duration
from ale_heat.results import report_figures as figures
from ale_heat.results.drawing import render
from ale_heat.results.report_figures import ReportData

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2129; background: #fff; max-width: 1080px;
       margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.1rem; margin: 1.8rem 0 .1rem; }
p { margin: .1rem 0 .6rem; color: #555b66; }
img { max-width: 100%; }
.tiles, .pairs { display: grid; gap: 0 1.5rem; }
.tiles { grid-template-columns: repeat(auto-fit, minmax(200px, 1fr)); gap: 1rem; margin-top: 1rem; }
.pairs { grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); }
.tile { background: #f3f5f8; border-radius: 8px; padding: .7rem 1rem; }
.tile b { display: block; font-size: 1.5rem; }
.missed { background: #fde8e4; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e2e5ea; }
"""


def write_report(path: PathLike, found: ReportData) -> None:
    title, cells = escape(found.case.title or "Reduced model"), len(found.space.mesh.cells)
    moment = "" if found.time is None else f", at t = {found.time:.4g}, where its error peaks"
    seconds, names = found.seconds, list(found.case.parameters)
    timings = [
        ("full solve", "full"),
        ("reduced solve", "reduced"),
        ("with its estimate", "with_estimate"),
        ("training", "training"),
    ]
    samples = [
        [
            *(f"{sample['parameters'][name]:.4g}" for name in names),
            f"{sample['error']:.2e}",
            f"{sample['error_estimate']:.2e}",
        ]
        for sample in found.samples
    ]
    modes = "For the worst sample: what the basis, the projected equation and the interpolation each reach."
    over_time = "Its root mean square is the sample's error." if found.case.time else "A steady case has one time."
    sampled = f"A solve integrates over {len(found.reduced_cells):,} of {cells:,} cells."
    spectra = "Of the solution and of each operator, relative to the largest. Blue modes are in use."
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
<p>The reduced model against the full one. An error is the space-time L² norm of their difference,
over that of the full solution's variation about its mean.</p>
<div class="tiles">{_tiles(found)}</div>
<div class="pairs">
{_figure("Estimate against true error", "One point for each validation sample.", figures.estimate_against_error(found))}
{_figure("Error against the number of modes", modes, figures.error_by_modes(found))}
{_figure("Error over time", over_time, figures.error_over_time(found))}
{_figure("Reduced mesh on the full one", sampled, figures.reduced_mesh(found))}
</div>
{_figure("Full, reduced and difference fields", f"Worst sample{describe(found.worst)}{moment}.", figures.fields(found))}
{_figure("Singular values", spectra, figures.singular_values(found))}
<h2>Timings</h2><p>Solves are means over the validation samples.</p>
{_table([label for label, _ in timings], [[duration(seconds[key]) for _, key in timings]])}
<h2>Samples</h2>
{_table([*names, "error", "estimate"], samples)}
</body></html>
"""
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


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
            f"for {found.space.size:,} unknowns, from {found.training_samples} samples",
            False,
        ),
    ]
    return "".join(f'<div class="tile{" missed" * bad}"><b>{value}</b>{label}</div>' for value, label, bad in tiles)


def _figure(heading: str, caption: str, figure: Figure) -> str:
    render(figure, buffer := io.BytesIO())
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<section><h2>{heading}</h2><p>{escape(caption)}</p><img alt="{heading}" src="{source}"></section>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{escape(name)}</th>" for name in header)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
