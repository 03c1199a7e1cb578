"""The examples in the README and in docs/ run as printed, and the reference pages are whole."""

import doctest
import re
from pathlib import Path

import pytest

import aoilp
from aoilp.cli._commands import commands

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks_of(page):
    return re.findall(r"^```(python|pycon|toml|console)\n(.*?)^```", text_of(page), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.name)
def test_the_examples(page, cli):
    names = {"__name__": __name__}
    for kind, block in blocks_of(page):
        first, _, rest = block.partition("\n")
        if kind == "console":
            printed = "".join(cli(first.removeprefix("$ aoilp"))[1:])
            assert doctest.OutputChecker().check_output(rest, printed, FLAGS), printed
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            assert not doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed
            names = test.globs
        else:
            Path(first.removeprefix("# ")).write_text(block)
            if kind == "python":
                exec(block, names)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
            file = file or page.name
            assert (page.parent / file).exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", text_of(page.parent / file), re.M)
                assert anchor in [title.lower().replace(" ", "-") for title in titles], (
                    page,
                    anchor,
                )


def test_every_public_name_is_documented():
    words = set(re.findall(r"\w+", text_of(ROOT / "docs" / "api.md")))
    assert {*aoilp.__all__, *aoilp.plots.__all__} <= words
    assert all(hasattr(aoilp, name) for name in aoilp.__all__)


def test_every_flag_is_documented():
    words = set(re.findall(r"[\w-]+", text_of(ROOT / "docs" / "commands.md")))
    for name, command in commands.commands.items():
        flags = {flag for p in command.params for flag in p.opts if flag.startswith("--")}
        assert {name, *flags} <= words


def test_every_documented_json_key_is_there(data):
    rows = re.findall(r"^\| `(\w+)` \| ([^|]*) \|$", text_of(ROOT / "docs" / "commands.md"), re.M)
    Path("s.csv").write_text("p_arrival\n0.1\n0.3\n")
    flags = {
        "solve": "--top 1",
        "frontier": "sampling",
        "rule": "--leaves 2 --threshold age",
        "evaluate": "--top 1",
        "simulate": "--slots 100 --baselines",
        "sweep": "--vary p_arrival=0.1 --workers 1",
        "schedule": "--sources s.csv --limit sampling=1 --slots 2000",
        "approximate": "--precision 0.1",
        "verify": "--backend highs",
        "export": "--out p.lp",
    }
    assert {name for name, _ in rows} == set(commands.commands)
    for name, keys in rows:
        if name != "reproduce":  # the test of the released interface has all its keys
            found = data(f"{name} {flags.get(name, '')} --queue-size 2 --max-age 6")
            assert set(re.findall(r"`(\w+)`", keys.partition("each with")[0])) <= set(found), name
