"""What a user probably meant by a word that no flag claims, and files that would be lost."""

import os
from collections.abc import Collection, Iterable, Mapping
from itertools import product
from pathlib import Path

from aoilp.errors import InvalidInput

_FLAGS_FOR_ENDING = {
    ".toml": ["--scenario"],
    ".py": ["--model"],
    ".csv": ["--sources", "--policy", "--out"],
    ".npz": ["--policy", "--out"],
    **{ending: ["--out"] for ending in (".mps", ".lp", ".drn", ".h")},
    **{ending: ["--plot"] for ending in (".png", ".pdf", ".svg")},
}


def flag_for_file(word: str, flags: Collection[str]) -> str | None:
    ending = Path(word.partition(".py:")[0] + ".py" * (".py:" in word)).suffix.lower()
    return next((flag for flag in _FLAGS_FOR_ENDING.get(ending, ()) if flag in flags), None)


def stray(word: str, flags: Collection[str]) -> InvalidInput:
    name, equals, value = word.partition("=")
    named = f"--{name.replace('_', '-')}"
    if flag := flag_for_file(word, flags):
        mend = f"write {flag} {word}"
    elif named in flags:
        mend = f"write {named} {value}".rstrip()
    elif equals and "--budget" in flags:
        mend = f"repeat the flag for each value, as in --budget {word}"
    else:
        mend = "--help lists the flags"
    return InvalidInput(f"{word!r} stands without a flag; {mend}")


def require_apart(read: Mapping[str, str | None], written: Iterable[str | None]) -> None:
    """Refuse to write over a file that the same command reads."""
    for path, (flag, source) in product(filter(None, written), read.items()):
        if source and all(map(os.path.isfile, (path, source))) and os.path.samefile(path, source):
            raise InvalidInput(f"{path} is read as {flag} and would be lost; write to another name")
