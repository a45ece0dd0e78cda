"""Deciding how many ranks a piece of work gets and how they form groups, saying what it will take, and running it."""

import functools
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ale_heat.base import limits
from ale_heat.base.cores import core_count
from ale_heat.base.errors import InputError, SolveError, tell
from ale_heat.base.memory import available_memory
from ale_heat.base.words import duration, in_bytes
from ale_heat.parallel.groups import Groups, in_groups
from ale_heat.parallel.launcher import is_launched
from ale_heat.parallel.ranks import NoRanksError, on_own_ranks
from ale_heat.parallel.sharing import Comm, Result, on_first_rank

# Starting ranks takes some seconds, so less work than this stays in the process; more than the second is announced.
_WORTH_RANKS, _LONG = 8.0, 20.0
# The memory is an estimate: a run is refused only if it needs this many times what is free.
_SURELY_TOO_MUCH = 1.25


class Memory(NamedTuple):
    """In bytes: what `each_rank` needs whatever the split, and what the ranks of a group need `together`."""

    each_rank: float
    together: float

    def of_a_rank(self, split: int) -> float:
        return self.each_rank + self.together / split


@dataclass(frozen=True)
class Demand:
    """A guess at the `seconds` on one core and at the `memory`. No more than `parts` groups have work.

    Work that `announces_itself` does so once it has measured its speed.
    """

    what: str
    seconds: float
    memory: Memory
    parts: int
    announces_itself: bool = False


def run(
    work: Callable[[Groups], Result], demand: Demand, comm: Comm, is_given: bool, jobs: int | None, split: int | None
) -> Result:
    """On the communicator, if it `is_given` or a launcher made it; else on `jobs` ranks of its own.

    They form groups of `split` ranks: by default, of as few as fit in memory.
    """
    jobs, split = (
        None if value is None else limits.whole_number(name, value, 1, most)
        for name, value, most in (("jobs", jobs, limits.JOBS), ("split", split, limits.SPLIT))
    )
    if is_given or is_launched() or comm.size > 1:
        size = _least_split(demand.memory, _splits(comm.size, split), _room_of_a_rank(comm))
        on_first_rank(comm, lambda: _begin(demand, comm.size, size, here=1))
        return _in_groups(work, size, comm)
    count, size = _own_ranks(demand, jobs, split)
    _begin(demand, count, size, here=count)
    if count > 1:
        try:
            return on_own_ranks(count, functools.partial(_in_groups, work, size))
        except NoRanksError as error:
            tell(f"Going on with one core, as {error}")
    return _in_groups(work, 1, comm)


def _in_groups(work: Callable[[Groups], Result], split: int, comm: Comm) -> Result:
    with in_groups(comm, split) as groups:
        return work(groups)


def _splits(ranks: int, asked: int | None) -> list[int]:
    """The sizes that the groups may have, in rising order."""
    divisors = [each for each in range(1, ranks + 1) if not ranks % each]
    if asked and asked not in divisors:
        raise InputError(
            f"split ({asked}) must divide the number of ranks ({ranks}). It may be {', '.join(map(str, divisors))}."
        )
    return [asked] if asked else divisors


def _least_split(memory: Memory, splits: list[int], room: float) -> int:
    return next((each for each in splits if memory.of_a_rank(each) <= room), splits[-1])


def _room_of_a_rank(comm: Comm) -> float:
    """The least share that any rank has of its machine's free memory."""
    hosts, free = zip(*comm.allgather((socket.gethostname(), available_memory())), strict=True)
    return float(min(own / hosts.count(host) for host, own in dict(zip(hosts, free, strict=True)).items()))


def _own_ranks(demand: Demand, jobs: int | None, split: int | None) -> tuple[int, int]:
    """The most ranks that fit and have work, and their split. If none fit, the fewest that may be."""
    free, least = available_memory(), split or 1
    most = max(core_count() if demand.seconds > _WORTH_RANKS else 1, least)
    for count in [jobs] if jobs else range(most - most % least, 0, -least):
        size = _least_split(demand.memory, _splits(count, split), free / count)
        if (used := min(count, size * demand.parts)) * demand.memory.of_a_rank(size) <= free:
            return used, size
    return used, size


def _begin(demand: Demand, ranks: int, split: int, here: int) -> None:
    """So many of the ranks are known to be on this machine."""
    needed, free = here * demand.memory.of_a_rank(split), available_memory()
    if needed > _SURELY_TOO_MUCH * free:
        remedy = "fewer cells or degree 1, or more machines under mpirun"
        if (alone := demand.memory.of_a_rank(1)) < _SURELY_TOO_MUCH * free:
            remedy = f"--jobs {max(int(free / alone), 1)}" + " --split 1" * (split > 1)
        elif split < ranks:
            remedy = "a larger --split"
        raise SolveError(
            f"{demand.what} needs about {in_bytes(needed)} of memory, and {in_bytes(free)} is free. Use {remedy}."
        )
    if not demand.announces_itself:
        announce(demand, ranks, split)


def announce(demand: Demand, ranks: int, split: int) -> None:
    if demand.seconds > _LONG:
        seconds = float(f"{demand.seconds / min(ranks, split * demand.parts):.1g}")
        cores = "one core" if ranks == 1 else f"{ranks} cores" + f" in groups of {split}" * (split > 1)
        memory = in_bytes(float(f"{demand.memory.of_a_rank(split):.2g}"))
        tell(f"{demand.what} should take about {duration(seconds)} on {cores}, and {memory} of memory for each.")
