"""NumPy archives with a JSON header: nothing pickled, nothing unpacked past a limit, never half written."""

import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from ale_heat.base import limits
from ale_heat.base.arrays import Floats
from ale_heat.base.errors import InputError
from ale_heat.base.files import PathLike, replacing
from ale_heat.base.shared_arrays import shared_bytes

# A larger array, such as a large mesh's basis, is read into memory that our own ranks can share.
_SHARED_BYTES, _BYTES_AT_ONCE = 2**28, 2**22


class TooLargeError(ValueError):
    pass


class InBlocks(NamedTuple):
    """An array of doubles that is written some rows at a time."""

    shape: tuple[int, int]
    blocks: Iterator[Floats]

    @property
    def nbytes(self) -> int:
        return 8 * math.prod(self.shape)


def _write(file: IO[bytes], header: Mapping[str, Any], arrays: Mapping[str, Floats | InBlocks]) -> None:
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), dtype=np.uint8)
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in {"header": text, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(array, InBlocks):
                    np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)
                    continue
                layout = {"descr": "<f8", "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, layout)
                for block in array.blocks:
                    member.write(block.astype("<f8").tobytes())


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Floats | InBlocks]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        _write(file, header, arrays)
        file.flush()
        os.fsync(file.fileno())


def archive_bytes(header: Mapping[str, Any], arrays: Mapping[str, Floats]) -> bytes:
    _write(file := io.BytesIO(), header, arrays)
    return file.getvalue()


class Archive:
    """Reads arrays one at a time. A damaged file raises one of `DAMAGE`."""

    def __init__(self, path: PathLike | IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(path)
        self.names = [name.removesuffix(".npy") for name in self._zip.namelist()]

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *_: object) -> None:
        self._zip.close()

    def check_size(self) -> None:
        unpacked = sum(member.file_size for member in self._zip.infolist())
        packed = sum(member.compress_size for member in self._zip.infolist())
        if unpacked > limits.MODEL_BYTES:
            raise TooLargeError(
                f"it has {unpacked / 2**20:,.0f} MiB, and the limit is {limits.MODEL_BYTES // 2**20:,} MiB"
            )
        if unpacked > max(2**26, packed, min(limits.MODEL_EXPANSION * packed, limits.UNPACKED_BYTES)):
            raise TooLargeError(
                f"it unpacks to {unpacked / 2**20:,.0f} MiB, and the limit is {limits.UNPACKED_BYTES // 2**20:,} MiB, "
                f"or {limits.MODEL_EXPANSION} times its packed size"
            )

    def verify(self) -> None:
        """Checks every checksum, without holding an array."""
        if name := self._zip.testzip():
            raise ValueError(f"{name} is damaged")

    def header(self) -> Any:
        return json.loads(self["header"].tobytes())

    def checked_header(self, name: str, version: int, source: object) -> Any:
        """That of an archive of this format, which is not too large, nor from a later release."""
        self.check_size()
        header = self.header()
        if header["format"] != name:
            raise ValueError("it is another kind of archive")
        if header["version"] > version:
            raise InputError(
                f"{source} has format version {header['version']}, and this release reads up to {version}. "
                "Upgrade ale-heat."
            )
        return header

    def __getitem__(self, name: str) -> Floats:
        with self._zip.open(f"{name}.npy") as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is in an unknown format")
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            expected = self._zip.getinfo(f"{name}.npy").file_size - member.tell()
            if dtype.kind not in "fiu" or math.prod(shape) * dtype.itemsize != expected:
                raise ValueError(f"{name} is not an array of numbers of the size that it claims")
            if expected > _SHARED_BYTES:
                return _read_shared(member, expected).view(dtype).reshape(shape, order="F" if is_fortran else "C")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)


def _read_shared(member: IO[bytes], size: int) -> Floats:
    array = shared_bytes(size)
    for first in range(0, size, _BYTES_AT_ONCE):
        array.data[first : first + _BYTES_AT_ONCE] = member.read(_BYTES_AT_ONCE)
    return array


# zipfile and NumPy raise all of these, depending on which byte is wrong.
DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, LookupError, OSError, RuntimeError, SyntaxError,
    TypeError, ValueError, AttributeError,
)  # fmt: skip
