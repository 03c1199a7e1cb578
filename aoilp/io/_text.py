"""Reading text files in any common encoding, without loading a large file all at once."""

import codecs
import io
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from aoilp._runtime import checks, memory
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike, require_path, unreadable

# Replaces a byte that is not valid UTF-8. In a title or a comment it does no harm.
UNDECODED = "\N{REPLACEMENT CHARACTER}"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The number of leading bytes that are used to detect a file's type and encoding.
_HEAD = 200
_MOST_CHARACTERS = 4_000_000
# Excel's plain CSV is in the code page of Windows, which is 1252 in western Europe and the
# Americas.
AS_WINDOWS = "aoilp-cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    if error.encoding != "utf-8":
        return UNDECODED, error.end
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error(AS_WINDOWS, _as_windows)


@contextmanager
def reading_text(path: PathLike, errors: str = "replace") -> Iterator[TextIO]:
    """Open a file with its line ends as they are. ``errors`` may be `AS_WINDOWS`."""
    require_path(path)
    try:
        with open(path, "rb") as raw:
            head = raw.peek(_HEAD)[:_HEAD]
            if head.startswith(b"PK\3\4"):
                raise not_text(path, "a workbook or an archive")
            encoding = _encoding(head)
            if "\0" in head.decode(encoding, "replace").partition("\n")[0]:
                raise not_text(path)
            with io.TextIOWrapper(raw, encoding, errors, newline="") as file:
                yield file
    except OSError as error:
        raise unreadable(path, error) from None


def read_text(path: PathLike) -> str:
    """Return a small file's text, with Unix line ends."""
    with reading_text(path) as file:
        text = file.read(_MOST_CHARACTERS + 1)
    if "\0" in text:
        raise not_text(path)
    if len(text) > _MOST_CHARACTERS:
        raise InvalidInput(
            f"{path} is larger than {memory.describe(_MOST_CHARACTERS)}, so it is probably the "
            "wrong file; check the path"
        )
    return with_unix_line_ends(text.lstrip("\N{BYTE ORDER MARK}")).removesuffix("\x1a")


def is_in_code_page(path: PathLike) -> bool:
    """Say whether a file has bytes that only `AS_WINDOWS` can read."""
    try:
        with reading_text(path, "strict") as file:
            deque(file, maxlen=0)
    except UnicodeDecodeError:
        return True
    return False


def with_unix_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def require_decoded(text: str, where: str) -> None:
    if UNDECODED in text:
        raise InvalidInput(
            f"{where}: {checks.shown(text)} is in an unknown encoding; save the file as UTF-8"
        )


def not_text(path: PathLike, kind: str = "not text") -> InvalidInput:
    return InvalidInput(f"{path} is {kind}; save it as plain text in UTF-8")


def _encoding(head: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 3:  # UTF-16 without a byte order mark
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8"
