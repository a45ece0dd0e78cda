"""Compiling an FMU's sources: with a C compiler for this platform, and with Zig for the others."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from ale_heat.base.cores import on_all_cores
from ale_heat.base.errors import InputError, SolveError, tell, unknown, warn
from ale_heat.base.progress import track
from ale_heat.twin.fmu.sources import MAIN

# FMI's name for each platform, with Zig's and with the ending of a library. Old glibc and macOS load these too.
PLATFORMS = {
    "linux64": ("x86_64-linux-gnu.2.17", ".so"),
    "win64": ("x86_64-windows-gnu", ".dll"),
    "darwin64": ("x86_64-macos.10.13", ".dylib"),
}
_FLAGS = ("-std=c99", "-O2", "-fno-math-errno", "-fvisibility=hidden", "-shared")
_EXTRA = 'Install the extra: pip install ".[fmu]" in a clone of ale-heat.'
Commands = dict[str, list[str]]


def fmi_headers() -> Path:
    """FMPy carries them. Finding it does not import it."""
    found = importlib.util.find_spec("fmpy")
    if not (found and found.origin and (folder := Path(found.origin).parent / "c-code").is_dir()):
        raise InputError("The FMI headers come from FMPy, which is missing. Install it: pip install fmpy.")
    return folder


def compilers(wanted: Sequence[str] | None) -> Commands:
    """By platform. By default, for all that can be built here."""
    own = {"Linux": "linux64", "Windows": "win64", "Darwin": "darwin64"}.get(platform.system())
    commands: Commands = {}
    if importlib.util.find_spec("ziglang"):
        zig = [sys.executable, "-m", "ziglang", "cc", "-s", "-target"]
        commands = {name: [*zig, target] for name, (target, _) in PLATFORMS.items()}
    named = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    local = next((each for each in named if shutil.which(each[0])), None)
    # Zig's own are for x86-64, and need no recent system; but an FMU must load where it was made.
    if own and local and (not commands or platform.machine().lower() not in ("x86_64", "amd64")):
        commands[own] = local
    if wanted is None and not commands:
        warn(f"No C compiler was found, so the FMU has its sources only, which most importers cannot run. {_EXTRA}")
    elif wanted is None and len(commands) < len(PLATFORMS):
        tell(f"The FMU has a binary for {own} only. For Linux, Windows and macOS: {_EXTRA[0].lower()}{_EXTRA[1:]}")
    for name in (name for name in wanted or () if name not in commands):
        known = f"No compiler for {name} was found. {_EXTRA}"
        raise InputError(known if name in PLATFORMS else unknown("platform", str(name), PLATFORMS))
    return commands if wanted is None else {name: commands[name] for name in wanted}


def build(sources: Path, commands: Commands, identifier: str) -> dict[str, Path]:
    """The libraries, beside the folder of the sources, by their names in an FMU."""

    def compiled(name: str) -> Path:
        library = sources.parent / f"{identifier}{PLATFORMS[name][1]}"
        flags = [*_FLAGS, *["-fPIC"] * (name != "win64"), f"-I{fmi_headers()}"]
        line = [*commands[name], *flags, MAIN, "-o", str(library), "-lm"]
        done = subprocess.run(
            line, cwd=sources, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            raise SolveError(
                f"Compiling the FMU for {name} failed, with {commands[name][0]}: {done.stderr[-2000:].strip()}"
            )
        return library

    libraries = {}
    with track(f"Compiling for {', '.join(commands)}", len(commands)) as advance:
        for name, library in zip(commands, on_all_cores(compiled, list(commands)), strict=True):
            libraries[f"binaries/{name}/{library.name}"] = library
            advance(1)
    return libraries
