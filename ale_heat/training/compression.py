"""The package `rom`."""

from typing import TYPE_CHECKING

from ale_heat.base.siblings import sibling

if TYPE_CHECKING:
    import rom
else:
    rom = sibling("rom")

__all__ = ["rom"]
