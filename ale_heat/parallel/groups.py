"""Groups of ranks. A group splits one mesh among its ranks, and the groups share the samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ale_heat.parallel import sharing
from ale_heat.parallel.sharing import Comm, Item, Result


@dataclass(frozen=True)
class Groups:
    """`own` has the ranks of this group. `across` has one rank of each group: those with the same part of the mesh."""

    world: Comm
    own: Comm
    across: Comm

    @property
    def split(self) -> int:
        return int(self.own.size)

    @property
    def count(self) -> int:
        return int(self.across.size)

    def share(
        self,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        advance: Callable[[int], None] = lambda count: None,
        owners: Sequence[int] | None = None,
    ) -> list[Result]:
        """As `sharing.share`, but all ranks of a group work on each item together.

        A rank gets the results of the ranks `across` from it, so a result may hold a rank's own rows.
        """
        return sharing.share(self.across, work, items, advance, owners, self.own)

    def on_first(self, work: Callable[[], Result]) -> Result:
        """One group does it; all get its result, or its failure."""
        return self.share(lambda _: work(), [None])[0]

    def on_each(self, work: Callable[[], Result]) -> Result:
        """This group's own result. A failure in any group is raised in all."""
        return sharing.on_every_rank(self.across, work, self.own)


@contextmanager
def in_groups(world: Comm, split: int) -> Iterator[Groups]:
    """Neighbouring ranks form a group, since a launcher puts those on one machine."""
    from mpi4py import MPI

    if split == 1:
        yield Groups(world, MPI.COMM_SELF, world)
        return
    groups = Groups(world, world.Split(world.rank // split), world.Split(world.rank % split))
    yield groups
    # After a failure they stay, as not every rank may get here.
    groups.own.Free()
    groups.across.Free()
