"""An axisymmetric body, of which the mesh is a section."""

import math
from dataclasses import dataclass
from typing import Any

from ale_heat.expressions.formula import CURRENT, Formula

# For each kind: the mesh's dimension, the axis along which the radius runs, and the radius's power in a volume.
SYMMETRIES = {"about-x": (2, 1, 1), "about-y": (2, 0, 1), "cylinder": (1, 0, 1), "sphere": (1, 0, 2)}
# A radius within this share of the largest is zero.
ON_AXIS = 1e-9


@dataclass(frozen=True)
class Symmetry:
    kind: str
    # The radius of a reference point at some time and parameters: zero only for a point that stays on the axis.
    typical_radius: Formula

    @property
    def axis(self) -> int:
        return SYMMETRIES[self.kind][1]

    @property
    def power(self) -> int:
        return SYMMETRIES[self.kind][2]

    @property
    def radius(self) -> str:
        """The variable's name."""
        return CURRENT[self.axis]

    def weight(self, radius: Any) -> Any:
        """The circumference, or the area of the sphere, for any kind of number."""
        return math.tau * radius if self.power == 1 else 2 * math.tau * radius * radius


def is_planar(dimension: int, symmetry: Symmetry | None) -> bool:
    """Whether a mesh is the cross-section of a long prism."""
    return dimension == 2 and symmetry is None
