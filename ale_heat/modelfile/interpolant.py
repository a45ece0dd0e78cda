"""How a reduced model knows an enthalpy at all nodes from a few values of u."""

from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The enthalpy, less u times the least capacity at the `levels`, is a sum of shapes.

    Either they are modes, with their values at some nodes as `samples` [node, mode]. Or each is a group of nodes that
    share one enthalpy, that of their mean u: group n was split from `parents[n]`, and has the mass `weights[n]`.
    `rows` [node or group, column] gives u there from the basis's coefficients.
    """

    rows: Floats
    samples: Floats
    parents: Ints
    weights: Floats
    levels: Floats
    singular_values: Floats

    @property
    def grouped(self) -> bool:
        return bool(len(self.parents))

    @property
    def count(self) -> int:
        """Of shapes."""
        return len(self.parents) or self.samples.shape[1]

    def using(self, points: Ints) -> tuple[Floats, Floats]:
        """With these nodes, or with as many groups: the rows that give u, and the shapes' amplitudes [shape, value]."""
        count, amplitudes = len(points), np.zeros((self.count, len(points)))
        if not self.grouped:
            amplitudes[:count] = np.linalg.inv(self.samples[points, :count])
            return self.rows[points], amplitudes
        owners = np.arange(self.count)
        for group in range(count, self.count):
            owners[group] = owners[self.parents[group]]
        amplitudes[np.arange(self.count), owners] = 1.0
        shares = amplitudes * self.weights[:, None]
        return (shares / shares.sum(axis=0)).T @ self.rows, amplitudes
