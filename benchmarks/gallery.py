"""Draws the pictures of docs/gallery.md, with its own commands."""

import re
from pathlib import Path

from PIL import Image

from benchmarks.measure import command

DOCS = Path(__file__).parent.parent / "docs"


def main() -> None:
    for name in re.findall(r"ale-heat solve (\S+) --plot", (DOCS / "gallery.md").read_text()):
        command("solve", name, "--plot", path := DOCS / "gallery" / f"{name}.png")
        Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


if __name__ == "__main__":
    main()
