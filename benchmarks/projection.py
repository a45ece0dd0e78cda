"""What training would take on more ranks, from one timed run on a single rank.

Every piece of work that ranks would share is timed, and then dealt out on paper, evenly.
"""

import pickle
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import ale_heat
from ale_heat.parallel import sharing
from benchmarks.tables import markdown, publish

RANKS = (1, 2, 8, 16, 32, 64)
# An ordinary network, and the time that ranks take to notice that all are done.
BYTES_PER_SECOND, SECONDS_PER_EXCHANGE = 1e9, 5e-3


def _longest_share(seconds: list[float], ranks: int) -> float:
    return float(np.bincount(sharing.balanced(ranks, seconds), seconds).max())


def main() -> None:
    ale_heat.train(ale_heat.load_case("channel", cells=(40, 20), steps=100), modes=20, samples=2, jobs=1)  # compiles
    share, exchanges, sizes = sharing.share, [], []

    def timed_share(comm: Any, work: Callable[[Any], Any], items: Sequence[Any], *advance: Any, **owners: Any) -> Any:
        seconds: list[float] = []

        def timed(item: Any) -> Any:
            start = time.perf_counter()
            result = work(item)
            seconds.append(time.perf_counter() - start)
            return result

        results = share(comm, timed, items, *advance, **owners)
        exchanges.append(seconds)
        sizes.append(len(pickle.dumps(results)))
        return results

    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith(("ale_heat.", "rom.")) and vars(module).get("share") is share:
            module.share = timed_share
    total = ale_heat.train("channel", jobs=1).seconds["total"]
    serial = total - sum(sum(seconds) for seconds in exchanges if len(seconds) > 1)

    def projected(ranks: int) -> float:
        shared = sum(_longest_share(each, ranks) for each in exchanges if len(each) > 1)
        return serial + shared + (ranks > 1) * (sum(sizes) / BYTES_PER_SECOND + len(sizes) * SECONDS_PER_EXCHANGE)

    rows = [
        ["Seconds", *(f"{projected(n):.0f}" for n in RANKS)],
        ["Speed-up", *(f"{total / projected(n):.1f}" for n in RANKS)],
    ]
    facts = (
        f"Measured on one rank: {total:.0f} s, of which {serial / total:.1%} is serial. Each rank receives "
        f"{sum(sizes) / 1e6:.0f} MB\nin {len(sizes)} exchanges, the largest of {max(sizes) / 1e6:.0f} MB."
    )
    publish("clusters.md", "projection", f"{facts}\n\n{markdown(('Ranks', *map(str, RANKS)), rows)}")


if __name__ == "__main__":
    main()
