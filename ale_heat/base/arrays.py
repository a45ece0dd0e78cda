"""Short names for array types, and a hint to the allocator."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]


def keep_freed_memory() -> None:
    """Make glibc reuse the memory of large temporary arrays, whose page faults otherwise cost more than their sums.

    It raises its limit for that to the size of the largest block freed so far, up to 32 MiB.
    """
    np.empty(2**22 - 2**10)
