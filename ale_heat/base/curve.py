"""A function given by points: straight between them, and constant beyond the ends."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats


@dataclass(frozen=True)
class Curve:
    """A knot that is there twice makes a jump. At a knot, the value and the slope are those to its right."""

    knots: tuple[float, ...]
    levels: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.knots) == len(self.levels) or any(b < a for a, b in pairwise(self.knots)):
            raise ValueError("a curve's points are out of order")

    @cached_property
    def pieces(self) -> Floats:
        """The start, the level there and the slope [3, piece]. Piece n holds where n knots are not to the right."""
        knots, levels = np.array(self.knots), np.array(self.levels)
        widths = np.diff(knots)
        slopes = np.divide(np.diff(levels), widths, out=np.zeros(len(widths)), where=widths > 0)
        return np.array([np.r_[knots[0], knots], np.r_[levels[0], levels], np.r_[0.0, slopes, 0.0]])

    def value(self, argument: Any) -> Any:
        start, level, slope = self.pieces[:, self._piece(argument)]
        return level + slope * (np.clip(argument, self.knots[0], self.knots[-1]) - start)

    def slope(self, argument: Any) -> Any:
        return self.pieces[2, self._piece(argument)]

    def _piece(self, argument: Any) -> Any:
        return np.searchsorted(self.pieces[0, 1:], argument, side="right")
