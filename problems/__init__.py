"""The built-in problems: plain case files."""

from pathlib import Path

__all__ = ["names", "path"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        raise KeyError(name)
    return _FOLDER / f"{name}.toml"
