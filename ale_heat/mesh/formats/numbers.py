"""Numbers and text in mesh files."""

from pathlib import Path

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.files import decode, unicode_encoding


def read_text(path: Path) -> str:
    return as_text(path.read_bytes())


def as_text(data: bytes) -> str:
    """A code page draws no warning: it mostly spells comments, and a name that it garbles is not found."""
    return decode(data if unicode_encoding(data) else data.decode("cp1252", "replace").encode(), "it")


def parse_numbers(text: str | bytes, kind: type = float) -> Floats:
    """Numbers between spaces."""
    if not text or text.isspace():
        return np.zeros(0, dtype=kind)
    try:
        return np.fromstring(text, dtype=kind, sep=" ")
    except (ValueError, DeprecationWarning):
        for word in text.split():
            try:
                kind(word)
            except ValueError:
                text = word
                break
        shown = text[:40].decode("latin-1") if isinstance(text, bytes) else text[:40]
        raise ValueError(f"{shown!r} stands where a {'' if kind is float else 'whole '}number belongs") from None


def whole(values: Floats) -> Ints:
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        raise ValueError("a fraction stands where a whole number belongs")
    return values.astype(np.int64)


def cylindrical(points: Floats) -> Floats:
    """From (radius, angle in degrees, z)."""
    radius, angle = points[:, 0], np.radians(points[:, 1])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])


def spherical(points: Floats) -> Floats:
    """From (radius, angle about z, angle above the xy plane), in degrees."""
    radius, height = points[:, 0], np.radians(points[:, 2])
    return cylindrical(np.column_stack([radius * np.cos(height), points[:, 1], radius * np.sin(height)]))


def frame(first: Floats, in_plane: Floats) -> Floats:
    """Right-handed unit axes as rows: the first along one vector, and the second towards another."""
    normal = np.cross(first, in_plane)
    if not normal.any():
        raise ValueError("the points that define a coordinate system lie on one line")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
