"""Draws the pictures of docs/gallery.md, with its own commands, and the README's film."""

import re
from pathlib import Path

from PIL import Image, ImageSequence

from benchmarks.measure import command

DOCS = Path(__file__).parent.parent / "docs"


def main() -> None:
    for name in re.findall(r"ale-heat solve (\S+) --plot", (DOCS / "gallery.md").read_text()):
        command("solve", name, "--plot", path := DOCS / "gallery" / f"{name}.png")
        Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)
    command("solve", "channel", "--cells", "100,50", "--plot", path := DOCS / "channel.gif")
    with Image.open(path) as film:
        first, *rest = [frame.convert("RGB") for frame in ImageSequence.Iterator(film)][::2]
    colours = rest[len(rest) // 2].quantize(96, Image.Quantize.MAXCOVERAGE, kmeans=1)
    first, *rest = (frame.quantize(palette=colours, dither=Image.Dither.NONE) for frame in (first, *rest))
    first.save(path, save_all=True, append_images=rest, duration=200, loop=0)


if __name__ == "__main__":
    main()
