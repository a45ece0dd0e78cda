"""How much memory this process and its children may still take."""

import math
from contextlib import suppress
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")


def available_memory() -> float:
    """In bytes: the least of the machine's and of its container's or job's. Infinite where that is not known."""
    free = math.inf
    with suppress(OSError, ValueError, KeyError):
        free = 1024 * _counts(Path("/proc/meminfo"))["MemAvailable:"]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, path = line.split(":", 2)
            if kinds in ("", "memory"):
                own = _GROUPS / kinds / path.lstrip("/")
                free = min([free, *(_left_in(each) for each in (own, *own.parents) if each.is_relative_to(_GROUPS))])
    return free


def _counts(file: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, file.read_text().splitlines())}


def _left_in(group: Path) -> float:
    """Cached files do not count, as they give way."""
    for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
        with suppress(OSError, ValueError, KeyError):
            return int((group / limit).read_text()) - _counts(group / "memory.stat")[used]
    return math.inf
