"""From a Krylov subspace to POD modes, and the number of them that holds for every signal and parameter."""

from dataclasses import dataclass

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.training.compression import rom
from ale_heat.training.shifted.krylov import Krylov
from ale_heat.training.shifted.subspace import combined

_SNAPSHOTS = 192


@dataclass(frozen=True)
class ShiftedModes:
    """Frequency responses in `count` modes.

    Any signal is a sum of sines, and their errors are larger than
    those at real shifts. Each has the complex `factors` of the `matrices`, and `rights` and `responses` [mode, shape].
    """

    count: int
    singular_values: Floats
    matrices: Floats
    factors: Floats
    rights: Floats
    responses: Floats

    def rows(self) -> list[Floats]:
        """The real and imaginary parts [part, mode] at each frequency, with a mean spread of 1."""
        return [np.vstack([each.real.T, each.imag.T]) / each.shape[1] ** 0.5 for each in self.responses]

    def needed(self, rotation: Floats, allowed: float) -> int:
        """The fewest of the rotated modes whose Galerkin error is allowed in every response."""
        matrices, order = rotation.T @ self.matrices @ rotation, list(range(len(self.factors)))
        rights, responses = rotation.T @ self.rights, rotation.T @ self.responses

        def is_enough(count: int) -> bool:
            own = np.ascontiguousarray(matrices[:, :count, :count])
            for at in order:
                errors = responses[at].copy()
                errors[:count] -= np.linalg.solve(combined(self.factors[at], own), rights[at, :count])
                if np.linalg.norm(errors, axis=0).max() > allowed:
                    order.insert(0, order.pop(order.index(at)))  # it is likely to fail again
                    return False
            return True

        # The projection error is a lower bound, and a failure costs far less to find than a success.
        tails = np.cumsum(np.square(np.abs(responses))[:, ::-1], axis=1).max(axis=(0, 2))
        count = max(int((tails > allowed**2).sum()), 1)
        while count < len(rotation) and not is_enough(count):
            count += 1
        return count


def shifted_modes(krylov: Krylov, accuracy: float, uniform: int, most: int) -> tuple[Floats, ShiftedModes]:
    """The POD [row, mode] of responses at many points and shifts. It follows the `uniform` modes, and keeps this
    `accuracy`. The subspace is cut down to it."""
    subspace = krylov.subspace
    stream = rom.Stream(len(subspace.vectors) - uniform, accuracy)
    for point, shift in krylov.draw(krylov.shifts, _SNAPSHOTS):
        stream.add_group(subspace.responses(point, shift).coefficients[uniform:].T, 1.0)
    own, values = subspace.system.subdomain.broadcast(lambda: tuple(stream.basis()))
    modes = np.pad(own[:, : most - uniform], ((uniform, 0), (uniform, 0)))
    modes[:uniform, :uniform] = 1.0
    vectors = subspace.keep_only(modes)
    sines = [subspace.responses(point, 1j * frequency) for point, frequency in krylov.draw(krylov.shifts, _SNAPSHOTS)]
    return vectors, ShiftedModes(
        modes.shape[1],
        np.r_[[values[:1].sum()] * uniform, values],
        subspace.projected,
        np.array([subspace.system.factors(each.point, each.shift) for each in sines]),
        np.array([each.right for each in sines]),
        np.array([each.coefficients for each in sines]),
    )
