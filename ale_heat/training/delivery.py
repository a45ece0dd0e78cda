"""Writing a model whose basis is split among the ranks of a group."""

from collections import deque
from pathlib import Path

from ale_heat.base.npz import InBlocks
from ale_heat.modelfile.format import write_model
from ale_heat.modelfile.reduction import TrainedModel


def write_together(path: Path, trained: TrainedModel) -> None:
    """The first rank writes, and gets the basis a few nodes at a time. No rank holds all of it."""
    subdomain, basis = trained.reduction.subdomain, trained.reduction.basis
    if not subdomain.is_split:
        write_model(path, trained)
        return
    blocks = subdomain.blocks(basis)
    with subdomain.failing_together():
        try:
            if subdomain.is_first:
                write_model(path, trained, InBlocks((subdomain.space.size, basis.shape[1]), blocks))
        finally:
            deque(blocks, 0)  # also after a failure, or the other ranks would wait for ever
