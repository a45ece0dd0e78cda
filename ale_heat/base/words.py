"""Numbers and lists as people read them."""

from collections.abc import Iterable, Sequence


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else "1 s"
    return f"{seconds:.3g} s" if seconds < 600 else f"{seconds / 60:.0f} min"


def position(coordinates: Iterable[float]) -> str:
    """What is rounding beside the largest coordinate shows as zero."""
    values = list(coordinates)
    noise = 1e-12 * max(map(abs, values))
    return f"({', '.join(f'{value:.6g}' if abs(value) > noise else '0' for value in values)})"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def in_bytes(size: float) -> str:
    return next(
        f"{size / 1000**power:.3g} {unit}"
        for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB"))
        if size < 999.5 * 1000**power or unit == "TB"
    )


def line_ranges(lines: Iterable[int], most: int = 12) -> str:
    """Such as 'lines 3, 7 to 12 and 40'."""
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    words = [str(first) if first == last else f"{first} to {last}" for first, last in runs[:most]]
    if rest := sum(last - first + 1 for first, last in runs[most:]):
        words.append(f"{rest:,} more")
    return f"line{'s' * (len(runs) > 1 or runs[0][0] != runs[0][1])} {listed(words)}"


def basis_source(samples: int) -> str:
    """What a basis was built from. One from shifted solves has no transient samples."""
    return f"{samples} samples" if samples else "shifted solves"
