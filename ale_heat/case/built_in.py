"""The package of built-in problems."""

from typing import TYPE_CHECKING

from ale_heat.base.siblings import sibling

if TYPE_CHECKING:
    import problems
else:
    problems = sibling("problems")

__all__ = ["problems"]
