"""What a model without a field knows beside its excerpt of the mesh."""

from dataclasses import dataclass

from ale_heat.base.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The whole mesh had so many `vertices` and `cells`, and the basis had these `means` over it.

    Only the nodes that are `read` have rows of the basis. The others have a copy of the first, and give the shape of
    the body to the checks. Strokes are checked on the `stroke_cells`.
    """

    vertices: int
    cells: int
    means: Floats
    read: Ints
    stroke_cells: Ints
