"""Deciding how many ranks a piece of work gets, saying what it will take, and running it on them."""

from collections.abc import Callable
from dataclasses import dataclass

from ale_heat.base import limits
from ale_heat.base.cores import core_count
from ale_heat.base.errors import SolveError, tell
from ale_heat.base.memory import available_memory
from ale_heat.base.words import duration, in_bytes
from ale_heat.parallel.launcher import is_launched
from ale_heat.parallel.ranks import NoRanksError, on_own_ranks
from ale_heat.parallel.sharing import Comm, Result, on_first_rank

# Starting ranks takes some seconds, so less work than this stays in the process; more than the second is announced.
_WORTH_RANKS, _LONG = 8.0, 20.0
# The memory is an estimate: a run is refused only if it needs this many times what is free.
_SURELY_TOO_MUCH = 1.25


@dataclass(frozen=True)
class Demand:
    """A guess at the `seconds` on one core and the bytes of each rank. No more than `parts` ranks have work.

    Work that `announces_itself` does so once it has measured its speed.
    """

    what: str
    seconds: float
    memory: float
    parts: int
    announces_itself: bool = False


def run(work: Callable[[Comm], Result], demand: Demand, comm: Comm, is_given: bool, jobs: int | None) -> Result:
    """On the communicator, if it `is_given` or a launcher made it; else on `jobs` ranks of its own."""
    jobs = None if jobs is None else limits.whole_number("jobs", jobs, 1, limits.JOBS)
    if is_given or is_launched() or comm.size > 1:
        on_first_rank(comm, lambda: _begin(demand, comm.size, here=1))
        return work(comm)
    fitting = max(int(min(available_memory() / demand.memory, core_count())), 1)
    count = min(jobs or (fitting if demand.seconds > _WORTH_RANKS else 1), demand.parts)
    _begin(demand, count, here=count)
    if count > 1:
        try:
            return on_own_ranks(count, work)
        except NoRanksError as error:
            tell(f"Going on with one core, as {error}")
    return work(comm)


def _begin(demand: Demand, ranks: int, here: int) -> None:
    """So many of the ranks are known to be on this machine."""
    needed, free = here * demand.memory, available_memory()
    if needed > _SURELY_TOO_MUCH * free:
        fewer = f"--jobs {max(int(free / demand.memory), 1)}" if demand.memory < _SURELY_TOO_MUCH * free else ""
        remedy = fewer or "fewer cells or degree 1, or a machine with more memory"
        raise SolveError(
            f"{demand.what} needs about {in_bytes(needed)} of memory, and {in_bytes(free)} is free. Use {remedy}."
        )
    if not demand.announces_itself:
        announce(demand, ranks)


def announce(demand: Demand, ranks: int) -> None:
    if demand.seconds > _LONG:
        seconds = float(f"{demand.seconds / min(ranks, demand.parts):.1g}")
        cores = "one core" if ranks == 1 else f"{ranks} cores"
        memory = in_bytes(float(f"{demand.memory:.2g}"))
        tell(f"{demand.what} should take about {duration(seconds)} on {cores}, and {memory} of memory for each.")
