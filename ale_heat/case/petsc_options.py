"""The PETSc options that a case may set. A case file is data, so none may write a file or load code."""

import re
from collections.abc import Mapping

from ale_heat.base.errors import InputError

_FAMILIES = ("ksp_", "pc_", "snes_", "sub_", "mg_", "mat_mumps_", "mat_superlu_dist_")
# These print to the terminal when they have no value; a value would name a file.
_PRINTING = re.compile(
    r"(ksp|snes)_(view|converged_reason|monitor|monitor_short)|ksp_monitor_true_residual|snes_linesearch_monitor"
)
_REFUSED = re.compile(
    r"view|monitor|reason|python|shell|matlab|dump|save|load|file|path|dir\b|draw|plot|log\b|history|dll"
    r"|ooc|icntl_22|saws|write|json|test_jacobian|compare|_rate"
)


def checked_options(options: Mapping[str, object]) -> dict[str, str]:
    checked = {}
    for spelling, value in options.items():
        name, key = spelling.lstrip("-").lower(), f"solver.petsc.{spelling}"
        if value is not None and not isinstance(value, str | int | float):
            raise InputError(f"{key}: expected a word, a number, true or false.")
        text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
        if _PRINTING.fullmatch(name) and text in ("", "true", "false"):
            if text != "false":
                checked[name] = ""
            continue
        if _REFUSED.search(name) or re.search("python|shell|matlab", text.lower()):
            raise InputError(f"{key}: options that can write a file or load code are not allowed.")
        if not name.startswith(_FAMILIES) or not re.fullmatch(r"[a-z0-9_]+", name):
            raise InputError(f"{key}: only KSP, PC and SNES options are allowed ({', '.join(_FAMILIES)}...).")
        if not re.fullmatch(r"[A-Za-z0-9_.,+-]*", text):
            raise InputError(f"{key}: the value must be one word or number, not {text[:80]!r}.")
        checked[name] = text
    return checked
