import contextlib
import functools
import io
import json
import shlex
import signal

import pytest
from hypothesis import settings

import aoilp
from aoilp.cli import _main

# A shell's background job ignores Ctrl-C, and so would every process that the tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def paper():
    """The paper's basic scenario."""
    return aoilp.SharedQueue().build()


@pytest.fixture(scope="session")
def small():
    return aoilp.SharedQueue(queue_size=2, max_age=6, max_attempts=2).build()


@pytest.fixture(scope="session")
def puterman():
    """Example 6.2.1 of Puterman, Markov Decision Processes."""
    return aoilp.MDP.from_pairs([0, 0, 1], [[0.5, 0.5], [0, 1], [0, 1]], {"reward": [5, 10, -1]})


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder of its own; return (exit code, output, error output)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)

    def run(line):
        capsys.readouterr()
        code = _main.run(shlex.split(line))
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def data(cli):
    """Run a command line that must succeed, and return its JSON."""

    def run(line):
        code, out, error = cli(f"{line} --json")
        assert code == 0, error
        return json.loads(out)

    return run


@pytest.fixture(scope="session")
def reproduced(tmp_path_factory):
    """A function that returns the folder and the JSON of one run of `aoilp reproduce`."""

    @functools.cache
    def run():
        folder = tmp_path_factory.mktemp("paper")
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert _main.run(["reproduce", "--out", str(folder), "--format", "svg", "--json"]) == 0
        return folder, json.loads(out.getvalue())

    return run
