"""How much memory this process and its children may still take."""

import math
from contextlib import suppress
from pathlib import Path

from ale_heat.base.cgroups import groups


def available_memory() -> float:
    """In bytes: the least of the machine's and of its container's or job's. Infinite where that is not known."""
    free = math.inf
    with suppress(OSError, ValueError, KeyError):
        free = 1024 * _counts(Path("/proc/meminfo"))["MemAvailable:"]
    return min([free, *map(_left_in, groups("memory"))])


def _counts(file: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, file.read_text().splitlines())}


def _left_in(group: Path) -> float:
    """Cached files do not count, as they give way."""
    for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
        with suppress(OSError, ValueError, KeyError):
            return int((group / limit).read_text()) - _counts(group / "memory.stat")[used]
    return math.inf
