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
