"""Large arrays that wait in a temporary file between the rounds of training, so that the solves have their memory."""

from collections.abc import Mapping

from ale_heat.base.arrays import Floats
from ale_heat.discrete.subdomain import Subdomain
from ale_heat.results.solution import Spool

# Of an array, over all ranks.
_LARGEST_IN_MEMORY = 2**24


class Shelf:
    def __init__(self, subdomain: Subdomain, arrays: Mapping[str, Floats]) -> None:
        self._arrays = dict[str, Floats | Spool](arrays)
        large = [
            name
            for name, each in arrays.items()
            if each.dtype == float and subdomain.total(each.nbytes) > _LARGEST_IN_MEMORY
        ]
        with subdomain.failing_together():
            for name in large:
                self._arrays[name] = spool = Spool(in_memory=False)
                spool.append(arrays[name])

    def __getitem__(self, name: str) -> Floats:
        return own[0] if isinstance(own := self._arrays[name], Spool) else own

    def arrays(self) -> dict[str, Floats]:
        return {name: self[name] for name in self._arrays}
