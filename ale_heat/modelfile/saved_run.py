"""What `run.save()` gives, written down. docs/model-file.md describes it for users."""

import hashlib
import io
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.base.npz import DAMAGE, Archive, archive_bytes
from ale_heat.modelfile.codecs import REAL, TEXT, WHOLE, named, several
from ale_heat.modelfile.reduction import TrainedModel

FORMAT, VERSION = "ale-heat run", 7
_CLOCK = {"since": REAL, "dt": REAL, "count": WHOLE, "time": REAL}
# The version that added each array. If an earlier file lacks one, the run keeps that array's initial contents.
_SINCE = {"second inverse": 2, "derived": 2, "peaks": 3, "doubt": 3, "short steps": 4}
_SINCE |= dict.fromkeys(("corrected", "latest rates", "earlier rates", "known rates"), 6)
_digests: weakref.WeakKeyDictionary[TrainedModel, str] = weakref.WeakKeyDictionary()


def _digest(trained: TrainedModel) -> str:
    if trained not in _digests:
        digest = hashlib.sha256(f"{trained.sizes.modes} {trained.rich_sizes.modes}".encode())
        for array in (
            trained.reduction.basis,
            *(each.projected_modes for each in trained.reduction.expansions.values()),
        ):
            digest.update(array.astype("<f8").tobytes())
        _digests[trained] = digest.hexdigest()[:32]
    return _digests[trained]


def damaged(cause: object) -> InputError:
    return InputError(f"This is not a saved run, or it is truncated or damaged ({str(cause)[:120]}).")


@dataclass(frozen=True)
class SavedRun:
    parameters: dict[str, float]
    clock: tuple[Any, ...]
    extrapolated: tuple[str, ...]
    arrays: Mapping[str, Floats]
    version: int = VERSION

    def as_bytes(self, trained: TrainedModel) -> bytes:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "model": _digest(trained),
            "parameters": self.parameters,
            "clock": dict(zip(_CLOCK, self.clock, strict=True)),
            "extrapolated": self.extrapolated,
        }
        return archive_bytes(header, self.arrays)

    @classmethod
    def from_bytes(cls, data: bytes, trained: TrainedModel) -> "SavedRun":
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError(f"resume takes the bytes that run.save() gave, not {type(data).__name__}.")
        try:
            with Archive(io.BytesIO(data)) as archive:
                header = archive.checked_header(FORMAT, VERSION, "The saved run")
                if header["model"] != _digest(trained):
                    raise InputError("The run was saved from another model. Resume it with the one that started it.")
                return cls(
                    named(REAL).read(header["parameters"]),
                    tuple(codec.read(header["clock"][key]) for key, codec in _CLOCK.items()),
                    several(TEXT).read(header["extrapolated"]),
                    {name: archive[name] for name in archive.names},
                    WHOLE.read(header["version"]),
                )
        except InputError:
            raise
        except DAMAGE as error:
            raise damaged(error) from None

    def copy_into(self, arrays: Mapping[str, Floats], cells: int) -> None:
        """The integers among them are cell numbers, which the kernel trusts, so they are checked."""
        for name, array in arrays.items():
            if self.version < max(_SINCE.get(part, 1) for part in name.split("/")):
                continue
            saved = self.arrays.get(name, np.zeros(0, dtype=bool))
            fits = saved.shape == array.shape and saved.dtype.kind == array.dtype.kind
            if not fits or (array.dtype.kind == "i" and not ((saved >= 0) & (saved < cells)).all()):
                raise damaged(f"{name} does not fit the model")
            array[:] = saved
