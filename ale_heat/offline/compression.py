"""The package `rom`."""

from typing import TYPE_CHECKING

from ale_heat.base.siblings import sibling

if TYPE_CHECKING:
    from rom._deim import interpolation_points
    from rom._stream import Stream
    from rom._svd import count_above
else:
    rom = sibling("rom")
    interpolation_points, Stream, count_above = rom._deim.interpolation_points, rom._stream.Stream, rom._svd.count_above

__all__ = ["Stream", "count_above", "interpolation_points"]
