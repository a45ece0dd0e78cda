"""Temporary folders that do not outlive a killed run for long: the next run clears them away.

Each holds a lock for as long as its process lives, so that one in use is never taken for a leftover.
"""

import glob
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOCK = ".in-use"
# A folder is made a moment before it is locked. One with no lock at all is left alone for so many seconds.
_GRACE = 60.0


class Scratch:
    """A new folder in `parent`, named PREFIX.RANDOM.tmp. Leftovers of that form are removed first."""

    def __init__(self, parent: Path, prefix: str) -> None:
        for other in parent.glob(f"{glob.escape(prefix)}.{'[0-9a-f]' * 12}.tmp"):
            if _is_abandoned(other):
                shutil.rmtree(other, ignore_errors=True)
        self.path = parent / f"{prefix}.{uuid.uuid4().hex[:12]}.tmp"
        self.path.mkdir(mode=0o700)
        self._lock = (pending := self.path / f"{_LOCK}.new").open("w")
        if _try_to_lock(self._lock.fileno()):
            pending.rename(self.path / _LOCK)

    def remove(self) -> None:
        self._lock.close()
        shutil.rmtree(self.path, ignore_errors=True)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """In the system's folder for temporary files."""
    scratch = Scratch(Path(tempfile.gettempdir()), "ale-heat")
    try:
        yield scratch.path
    finally:
        scratch.remove()


def _try_to_lock(descriptor: int) -> bool:
    """False if another process holds it, or where the system has no locks."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _is_abandoned(folder: Path) -> bool:
    with suppress(OSError):
        if not (folder / _LOCK).exists():
            return not any(folder.iterdir()) and time.time() - folder.stat().st_mtime > _GRACE
        with (folder / _LOCK).open("r+") as lock:
            return folder.stat().st_uid == os.getuid() and _try_to_lock(lock.fileno())
    return False
