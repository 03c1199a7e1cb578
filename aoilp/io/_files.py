"""Reading text in whatever encoding it was saved, and writing files atomically."""

import codecs
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO, TypeAlias

from aoilp.errors import InvalidInput

PathLike: TypeAlias = str | os.PathLike[str]

# What stands for a byte that is not UTF-8. In a title or a comment it does no harm.
UNDECODED = "\N{REPLACEMENT CHARACTER}"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: PathLike) -> str:
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    text = raw.decode(encoding, errors="replace").lstrip("\N{BYTE ORDER MARK}")
    if "\0" in text:
        kind = "a workbook or an archive" if zipfile.is_zipfile(path) else "not text"
        raise InvalidInput(f"{path} is {kind}; save it as plain text in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def require_decoded(text: str, where: str) -> None:
    if UNDECODED in text:
        raise InvalidInput(f"{where}: {text!r} is in an unknown encoding; save the file as UTF-8")


def unreadable(path: PathLike, error: OSError) -> InvalidInput:
    return InvalidInput(f"cannot read {path}: {error.strerror}; check the path")


def ending(path: PathLike, allowed: Sequence[str]) -> str:
    """Return the ending of a file to be written, having checked what can be before long work."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InvalidInput(
            f"cannot tell what to write to {path}; end its name in {' or '.join(allowed)}"
        )
    _check_place(path)
    return suffix


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` once it is fully written."""
    target = _check_place(path)
    draft = target.with_name(f".aoilp-{secrets.token_hex(6)}{Path(path).suffix.lower()}")
    try:
        draft.touch(exist_ok=False)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def writing_text(path: PathLike) -> Iterator[TextIO]:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None
    return Path(path)


def unwritable(path: PathLike, error: OSError) -> InvalidInput:
    return InvalidInput(f"cannot write {path}: {error.strerror or error}; choose another place")


def _check_place(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InvalidInput(f"cannot write {path}: its folder does not exist; create it first")
    if target.exists() and not target.is_file():
        raise InvalidInput(f"cannot write {path}: it is not a plain file; choose another name")
    if not os.access(target.parent, os.W_OK):
        raise InvalidInput(f"cannot write {path}: its folder is read-only; choose another place")
    return target
