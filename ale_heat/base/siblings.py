"""The packages `rom` and `problems`, found beside this one: a user's own folder may have taken their names."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType


def sibling(name: str) -> ModuleType:
    start = Path(__file__).parents[2] / name / "__init__.py"
    try:
        usual = importlib.util.find_spec(name)
    except ValueError:  # a module of that name is loaded, and does not say from where
        usual = None
    if not start.is_file() or (usual and usual.origin and Path(usual.origin).resolve() == start.resolve()):
        return importlib.import_module(name)
    if (private := f"_ale_heat_{name}") not in sys.modules:
        spec = importlib.util.spec_from_file_location(private, start)
        assert spec is not None and spec.loader is not None
        sys.modules[private] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[private])
    return sys.modules[private]
