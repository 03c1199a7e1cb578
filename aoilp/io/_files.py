"""Writing files whole or not at all, and finding out beforehand whether that can be done."""

import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO, TypeAlias

from aoilp._runtime import checks, signals
from aoilp.errors import InvalidInput

if sys.platform != "win32":
    import fcntl

PathLike: TypeAlias = str | os.PathLike[str]


def ending(path: PathLike, allowed: Sequence[str]) -> str:
    """Return the ending of a file to be written, having checked what can be before long work."""
    require_path(path)
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InvalidInput(
            f"cannot tell what to write to {path}; end its name in {' or '.join(allowed)}"
        )
    require_writable(path)
    return suffix


def require_writable(path: PathLike) -> None:
    with _draft_beside(path):
        _require_unclaimed(path)


def make_folder(path: PathLike) -> Path:
    """Make a folder if there is none, and check that files can be written in it."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
        with _draft_in(Path(path)):
            return Path(path)
    except FileExistsError:
        raise _refusal(path, "it is a file, not a folder; choose another name") from None
    except (OSError, ValueError) as error:
        raise unwritable(path, error) from None


@contextmanager
def replacing(path: PathLike, claim: "Claim | None" = None) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` once it is fully written."""
    with _draft_beside(path) as (draft, target):
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if claim:
            claim.extend_to(draft)
        else:
            _require_unclaimed(path)
        with suppress(OSError):  # there is no old file, or the file system has no modes
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def writing_text(path: PathLike, claim: "Claim | None" = None) -> Iterator[TextIO]:
    with replacing(path, claim) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def require_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InvalidInput(f"the path must name a file, not {checks.shown(path)}")


def unreadable(path: PathLike, error: OSError) -> InvalidInput:
    return InvalidInput(f"cannot read {path}: {error.strerror}; check the path")


def unwritable(path: PathLike, error: Exception) -> InvalidInput:
    if isinstance(error, UnicodeEncodeError):
        text = error.object[max(error.start - 20, 0) : error.end + 20]
        return _refusal(path, f"UTF-8 cannot hold the name in {checks.shown(text)}; rename it")
    return _refusal(path, f"{getattr(error, 'strerror', '') or error}; choose another place")


class Claim:
    """The sole right to write a file, which is made if need be.

    It is a lock on the file itself, so nothing is left behind, however the process ends.
    """

    def __init__(self, path: PathLike) -> None:
        self._path, self._locks = Path(os.path.realpath(path)), list[int]()
        self._is_new = not self._path.exists()
        try:
            while not self._holds_file():  # another writer may replace it meanwhile
                self._let_go()
                self.extend_to(self._path)
        except BlockingIOError:
            raise _taken(path) from None
        except OSError as error:
            raise unwritable(path, error) from None

    def extend_to(self, file: Path) -> None:
        """Lock a file that is to take the place of this one."""
        if sys.platform != "win32":  # there, a file that is held open cannot be replaced
            self._let_go(keep=1)
            self._locks.append(_lock(file, to_write=True))

    def release(self) -> None:
        with suppress(OSError):
            if self._is_new and not self._path.stat().st_size:
                self._path.unlink()
        self._let_go()

    def _holds_file(self) -> bool:
        if sys.platform == "win32":
            return True
        with suppress(FileNotFoundError):
            return any(os.path.samestat(os.fstat(held), self._path.stat()) for held in self._locks)
        return False

    def _let_go(self, keep: int = 0) -> None:
        while len(self._locks) > keep:
            os.close(self._locks.pop(0))


def _lock(file: PathLike, to_write: bool) -> int:
    """Return a descriptor that holds the file's lock, or raise BlockingIOError."""
    descriptor = os.open(file, os.O_RDWR | os.O_CREAT if to_write else os.O_RDONLY, 0o666)
    try:
        if sys.platform != "win32":
            fcntl.flock(descriptor, (fcntl.LOCK_EX if to_write else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise
    except OSError:
        pass  # some network file systems have no locks
    return descriptor


def _require_unclaimed(path: PathLike) -> None:
    try:
        os.close(_lock(path, to_write=False))
    except BlockingIOError:
        raise _taken(path) from None
    except OSError:
        return


@contextmanager
def _draft_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield an empty temporary file, and the file that ``path`` leads to."""
    try:
        target = _target(path)
        with _draft_in(target.parent, Path(path).suffix.lower()[:16]) as draft:
            yield draft, target
    except (OSError, UnicodeEncodeError) as error:
        raise unwritable(path, error) from None


@contextmanager
def _draft_in(folder: Path, suffix: str = "") -> Iterator[Path]:
    draft = folder / f".aoilp-{secrets.token_hex(6)}{suffix}"
    with signals.cleanly_terminated():
        try:
            draft.touch(exist_ok=False)
            yield draft
        finally:
            with suppress(OSError):
                draft.unlink()


def _target(path: PathLike) -> Path:
    require_path(path)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise _refusal(path, "its folder does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise _refusal(path, "its folder is read-only; choose another place")
    with suppress(FileNotFoundError):
        mode = target.stat().st_mode
        if not stat.S_ISREG(mode):
            raise _refusal(path, "it is not a plain file; choose another name")
        # The system lets an administrator write anything, but the mark still means "keep".
        if not (mode & 0o222 and os.access(target, os.W_OK)):
            raise _refusal(path, "it is read-only; make it writable, or choose another name")
    return target


def _taken(path: PathLike) -> InvalidInput:
    return _refusal(path, "another run is writing it; wait for that one, or choose another name")


def _refusal(path: PathLike, reason: str) -> InvalidInput:
    return InvalidInput(f"cannot write {path}: {reason}")
