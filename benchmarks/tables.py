"""Markdown tables, printed and kept between markers in the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def publish(page: str, name: str, table: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->`."""
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, count = pattern.subn(lambda found: f"{found[1]}{table}\n{found[2]}", path.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{path} has no place for the table {name!r}.")
    path.write_text(text, "utf-8")
    print(f"{table}\n\nWritten to {path}")
