"""Atomic file writes, and checks beforehand that a file can be written.

The content goes to a temporary file in the same folder, the *draft*, which is then renamed.
"""

import hashlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO, TypeAlias

from aoilp._runtime import checks, signals
from aoilp.errors import InvalidInput

PathLike: TypeAlias = str | os.PathLike[str]


def ending(path: PathLike, allowed: Sequence[str]) -> str:
    """Return the extension of a file to be written. Check the path now, before any long work."""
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
        _require_unlocked(path)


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
def replacing(path: PathLike, lock: "WriteLock | None" = None) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` once it is fully written."""
    with _draft_beside(path) as (draft, target):
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if lock is None:
            _require_unlocked(path)
        with suppress(OSError):  # there is no old file, or the file system has no modes
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def writing_text(path: PathLike, lock: "WriteLock | None" = None) -> Iterator[TextIO]:
    with replacing(path, lock) as draft, draft.open("w", encoding="utf-8", newline="") as file:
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


class WriteLock:
    """An exclusive lock for writing a file, held on a hidden lock file beside it.

    The system releases the lock when the process ends, so a leftover lock file does no harm. But
    on a file system without locks, filelock takes the file itself as the lock, and cannot tell
    whether a run on another host has ended.
    """

    def __init__(self, path: PathLike) -> None:
        import filelock

        self._file = _lock_file(path)
        self._lock = filelock.FileLock(self._file, thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise _locked_error(path) from None
        except (OSError, NotImplementedError):
            pass  # some network file systems have no locks

    def release(self) -> None:
        # Delete the lock file first, so that no other run can lock it just before it is deleted.
        # Windows does not allow this, and there filelock deletes it.
        with suppress(OSError):
            self._file.unlink()
        self._lock.release()


def _lock_file(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    digest = hashlib.sha256(os.fsencode(os.path.normcase(target.name))).hexdigest()
    return target.with_name(f".aoilp-{digest[:12]}.lock")


def _require_unlocked(path: PathLike) -> None:
    if _lock_file(path).exists():
        WriteLock(path).release()


@contextmanager
def _draft_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield an empty temporary file, and ``path`` with its symbolic links resolved."""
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
        # An administrator can write any file, but a read-only one should still be kept.
        if not (mode & 0o222 and os.access(target, os.W_OK)):
            raise _refusal(path, "it is read-only; make it writable, or choose another name")
    return target


def _locked_error(path: PathLike) -> InvalidInput:
    reason = "another run is writing it; wait for that one, or choose another name"
    return _refusal(path, f"{reason}. If that run has ended, delete {_lock_file(path)}")


def _refusal(path: PathLike, reason: str) -> InvalidInput:
    return InvalidInput(f"cannot write {path}: {reason}")
