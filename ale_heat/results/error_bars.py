"""The one ± that the terminal and the plots show for each output, and the words for what it counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from ale_heat.base.words import listed


@dataclass(frozen=True)
class ErrorBars:
    """Each part has the outputs' estimates, or is None if it is not known or does not apply."""

    reduction: Mapping[str, float] | None = None
    steps: Mapping[str, float] | None = None
    mesh: Mapping[str, float] | None = None

    def _parts(self) -> dict[str, Mapping[str, float]]:
        named = {"the reduction": self.reduction, "the time steps": self.steps, "the mesh": self.mesh}
        return {words: part for words, part in named.items() if part}

    def total(self, name: str) -> float | None:
        known = [part[name] for part in self._parts().values() if name in part]
        return sum(known) if known else None

    def largest_part(self, name: str) -> str:
        parts = self._parts()
        return max(parts, key=lambda words: parts[words].get(name, 0.0))

    def source(self, name: str) -> str:
        """For a label."""
        return f"{'mostly from' if len(self._parts()) > 1 else 'from'} {self.largest_part(name)}"

    def sentence(self, sign: str = "±") -> str:
        """Empty if there is no ±."""
        if not (parts := self._parts()):
            return ""
        counted, by_part = f"The {sign} is the estimated error from {listed(list(parts))}.", dict[str, list[str]]()
        if len(parts) == 1:
            return counted
        for name in filter(self.total, next(iter(parts.values()))):
            by_part.setdefault(self.largest_part(name), []).append(name)
        if not by_part:
            return counted
        most = "The larger part" if len(parts) == 2 else "The largest part"
        if len(by_part) == 1:
            return f"{counted} {most} is that of {next(iter(by_part))}."
        return (
            f"{counted} {most} is "
            + "; ".join(f"that of {words} in {listed(names)}" for words, names in by_part.items())
            + "."
        )


def largest_of(rows: Sequence[ErrorBars]) -> ErrorBars:
    """Each part's largest estimates over the rows of a sweep."""

    def largest(parts: list[Mapping[str, float] | None]) -> dict[str, float] | None:
        known = [part for part in parts if part]
        return {name: max(part[name] for part in known) for name in known[0]} if known else None

    return ErrorBars(*(largest([getattr(row, each.name) for row in rows]) for each in fields(ErrorBars)))
