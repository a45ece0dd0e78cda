"""How a reduced model finds a `max` or a `min`: by a hill climb from a few nodes."""

from dataclasses import dataclass, field

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.discrete.subdomain import Subdomain

# So many rings of nodes around a climb count as near it.
_RINGS = 2


@dataclass(frozen=True, eq=False)
class Extreme:
    """The `start_nodes` are always read. The `neighbours` of node n start at index `starts[n]`.

    In training, `climbed` has the nodes near the climbs that were tried. A file does not keep them.
    """

    start_nodes: Ints
    starts: Ints
    neighbours: Ints
    climbed: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))

    def climb(self, subdomain: Subdomain, basis: Floats, states: Floats) -> tuple[Floats, Ints]:
        """The hill climb of `kernel/extremes.py`, for many fields at once.

        Returns the values reached and the nodes visited.
        """
        values, starts = states @ subdomain.at(basis, self.start_nodes).T, self.starts
        nodes, heights = self.start_nodes[values.argmax(axis=1)], values.max(axis=1)
        visited, climbing = [nodes.copy()], np.flatnonzero(starts[nodes + 1] > starts[nodes])
        while len(climbing):
            here = nodes[climbing]
            for link in range((starts[here + 1] - starts[here]).max()):
                others = self.neighbours[np.minimum(starts[here] + link, starts[here + 1] - 1)]
                is_own = subdomain.owns(others)
                own = np.einsum("fm,fm->f", basis[subdomain.rows_of(others)], states[climbing[is_own]])
                higher = (values := subdomain.joined(own, is_own)) > heights[climbing]
                nodes[climbing[higher]], heights[climbing[higher]] = others[higher], values[higher]
            visited.append(nodes[climbing := climbing[nodes[climbing] != here]])
        return heights, np.concatenate(visited)

    def near(self, visited: Ints) -> Ints:
        """The nodes around these, and around the start nodes."""
        nodes = np.union1d(self.start_nodes, visited)
        for _ in range(_RINGS):
            nodes = np.union1d(nodes, self._links_of(nodes)[1])
        return nodes

    def _links_of(self, nodes: Ints) -> tuple[Ints, Ints]:
        """Each link's position among these nodes, and its other end."""
        counts = self.starts[nodes + 1] - self.starts[nodes]
        owners = np.repeat(np.arange(len(nodes)), counts)
        return owners, self.neighbours[
            self.starts[nodes][owners] + np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        ]

    def among(self, nodes: Ints, reached: Ints | None = None) -> "Extreme":
        """On these nodes alone, which are in rising order and get new numbers by it. Only some may be `reached`."""
        owners, others = self._links_of(nodes)
        kept = np.isin(others, reached := nodes if reached is None else reached) & np.isin(nodes, reached)[owners]
        starts = np.searchsorted(owners[kept], np.arange(len(nodes) + 1))
        arrays = np.searchsorted(nodes, self.start_nodes), starts, np.searchsorted(nodes, others[kept])
        return Extreme(*(each.astype(np.int32) for each in arrays))
