"""A failed write keeps the old file, and oversize input is refused before it is all read."""

import errno
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import pytest

import aoilp
from aoilp.io import (
    WriteLock,
    ending,
    make_folder,
    read_table,
    read_text,
    write_table,
    writing_text,
)

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals, pipes and locks")


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_read_only_file_is_kept(tmp_path):
    path = tmp_path / "kept.csv"
    path.write_text("old")
    path.chmod(0o444)
    for attempt in (lambda: ending(path, [".csv"]), lambda: write_table(path, [{"a": 1}])):
        with pytest.raises(aoilp.InvalidInput, match="it is read-only"):
            attempt()
    assert contents(tmp_path) == {"kept.csv": "old"}


@pytest.mark.parametrize("name", ["x" * 300 + ".csv", "x" * 300 + "/a.csv", "no/a.csv", "\0.csv"])
def test_a_bad_name_is_refused_before_the_work(tmp_path, name):
    with pytest.raises(aoilp.InvalidInput):
        ending(tmp_path / name, [".csv"])
    with pytest.raises(aoilp.InvalidInput):
        read_text(tmp_path / name)
    assert not contents(tmp_path)


def test_the_longest_name_can_be_written(tmp_path):
    write_table(tmp_path / ("x" * 251 + ".csv"), [{"a": 1}])
    assert list(contents(tmp_path).values()) == ["a\n1\n"]


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="needs a folder that no one can write")
def test_an_unwritable_folder_is_found_before_the_work():
    for attempt in (lambda: make_folder("/proc"), lambda: ending("/proc/a.csv", [".csv"])):
        with pytest.raises(aoilp.InvalidInput, match="cannot write"):
            attempt()


def test_a_name_that_utf_8_cannot_hold(tmp_path):
    with pytest.raises(aoilp.InvalidInput, match="UTF-8 cannot hold"):
        write_table(tmp_path / "a.csv", [{"a": "half a pair \ud800"}])
    assert not contents(tmp_path)


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_during_a_write_leaves_no_draft(tmp_path, name):
    (tmp_path / "a.csv").write_text("old")
    ended = python(
        "import signal, aoilp.io\n"
        f"signal.signal(signal.{name}, signal.SIG_DFL)\n"
        "with aoilp.io.writing_text('a.csv') as file:\n"
        f"    signal.raise_signal(signal.{name})",
        tmp_path,
    )
    assert (ended.returncode, ended.stderr) == (-getattr(signal, name), "")
    assert contents(tmp_path) == {"a.csv": "old"}


@posix
def test_a_full_disk_leaves_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    ended = python(
        "import resource, aoilp.io\n"
        "write = aoilp.io.write_table\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
        "write('a.csv', [{'a': 1}] * 9999)",
        tmp_path,
    )
    assert "InvalidInput: cannot write a.csv: File too large" in ended.stderr
    assert contents(tmp_path) == {"a.csv": "old"}


@posix
def test_a_lock_keeps_other_writers_out_through_its_own_rewrites(tmp_path):
    path = tmp_path / "a.csv"
    (tmp_path / "link.csv").symlink_to(path)
    lock = WriteLock(path)
    for text in ("first", "second", "third"):
        for attempt in (lambda: WriteLock(tmp_path / "link.csv"), lambda: write_table(path, [])):
            with pytest.raises(aoilp.InvalidInput, match="another run is writing it"):
                attempt()
        with writing_text(path, lock) as file:
            file.write(text)
    lock.release()
    assert contents(tmp_path) == {"a.csv": "third", "link.csv": "third"}
    WriteLock(path).release()


@posix
@pytest.mark.parametrize(
    ("head", "body", "read", "message"),
    [
        ("", "a = 1\n", read_text, "larger than 4 MB"),
        ("", "\0", read_text, "not text"),
        ("", "x", lambda path: list(read_table(path, ["a"])), "a line of over"),
        ("", "x,y\n", lambda path: list(read_table(path, ["a"])), "no column 'a'"),
        ('a\n"', "x\n", lambda path: list(read_table(path, ["a"])), "unclosed quote"),
        ("state,action,probability\n", "0,0,1\n", "policy", "row 3 repeats row 2"),
    ],
)
def test_endless_input_is_refused(tmp_path, puterman, head, body, read, message):
    def feed():
        with suppress(BrokenPipeError), path.open("w") as pipe:
            pipe.write(head)
            for _ in range(200):
                pipe.write(body * 100_000)
            was_read_whole.set()

    path, was_read_whole = tmp_path / "pipe", threading.Event()
    os.mkfifo(path)
    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    with pytest.raises(aoilp.InvalidInput, match=message):
        aoilp.read_policy(puterman, path) if read == "policy" else read(path)
    feeder.join()
    assert not was_read_whole.is_set()


@posix
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_flock_a_lock_from_another_host_is_passed_or_named(tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def sweep():
        model, vary = aoilp.SharedQueue(queue_size=1), {"p_success": [0.5]}
        return aoilp.sweep(model, vary, out=tmp_path / "a.csv", workers=1)

    sweep()
    lock = WriteLock(tmp_path / "a.csv")
    (file,) = tmp_path.glob("*.lock")
    lock.release()
    file.write_text("4242\nanother-host\n")
    monkeypatch.setattr("fcntl.flock", no_flock)
    try:
        resumed = sweep().resumed  # an older filelock takes no lock here
    except aoilp.InvalidInput as error:
        os.remove(str(error).partition("If that run has ended, delete ")[2])
        resumed = sweep().resumed
    assert resumed == 1
