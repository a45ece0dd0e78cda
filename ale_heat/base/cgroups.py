"""The control groups that limit this process, as a container or a batch job sets them."""

from contextlib import suppress
from pathlib import Path

ROOT, MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def groups(controller: str) -> list[Path]:
    """The folders of its own groups and of those above them, in either version of the interface."""
    found = []
    with suppress(OSError, ValueError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = ROOT / controllers / path.lstrip("/")
                found += [each for each in (own, *own.parents) if each.is_relative_to(ROOT)]
    return found
