"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import errno
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ale_heat.base.errors import InputError, SolveError, warn

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    return data


def unicode_encoding(data: bytes) -> str | None:
    """The Unicode encoding that the bytes are in; None if they are in some code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, source: object, code_page: str = "cp1252") -> str:
    """The text, with plain line ends. Bytes that are not Unicode are read in `code_page`, with a warning."""
    encoding = unicode_encoding(data)
    try:
        text = data.decode(encoding or code_page)
    except UnicodeDecodeError:
        text = "\0"
    text = text.rstrip("\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(f"{source} is not text in a known encoding. Save it as UTF-8 text.")
    if encoding is None:
        word = next((word for word in re.split(r"[ \t\r\n,;]", text) if not word.isascii()), "")[:40]
        warn(
            f"{source} is not Unicode. It was read as Windows-{code_page[2:]}; if {word!r} is wrong, save it as UTF-8."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_writable(path: PathLike, suffixes: Sequence[str] = ()) -> Path:
    """Refuse, before any work is done, a path that the result could not be written to."""
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: the name must end in {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is read-only, or not an ordinary file.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: it links into {path.resolve().parent}, which is not there.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except (OSError, RuntimeError) as error:  # the second for a link that leads back to itself
        raise InputError(f"Cannot write {path}: {getattr(error, 'strerror', error)}.") from None
    return path


def temporary_name(path: Path) -> Path:
    """A hidden name beside `path`, so that renaming it stays on one file system."""
    return path.with_name(f".{path.stem[:40]}.{uuid.uuid4().hex[:12]}.tmp")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except OSError as error:
        raise SolveError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is complete."""
    target = Path(path).resolve()
    temporary = temporary_name(target)
    with writing(path):
        try:
            yield temporary
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def move(source: Path, path: Path) -> None:
    """Put a finished file in the place of `path`, or of what that links to, on whichever file system."""
    try:
        source.replace(path.resolve())
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with replacing(path) as temporary:
            shutil.copyfile(source, temporary)


def partial_name(path: Path) -> Path:
    """Where an unfinished result goes: it never replaces an earlier one."""
    return path.with_suffix(f".partial{path.suffix}") if path.exists() else path
