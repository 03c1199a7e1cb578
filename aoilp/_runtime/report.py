"""A result's report as data, from which come its text, its HTML, a command's report and the JSON.

A result inherits from `Reported` and writes `_report`. A command takes that report, adds what the
result cannot know, and hands it to `Output.show`.
"""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from html import escape
from typing import Any, ClassVar, NamedTuple, TypeVar

from aoilp._runtime import layout

Item = TypeVar("Item")

SCREEN_ROWS = 13
_INDENT = "  "
_LEFT = ' style="text-align:left"'


@dataclass
class Table:
    """Rows of cells. A float is shown to six digits.

    Attributes:
        text: The numbers of the columns that hold words. The others hold numbers.
        keys: How many columns name the rows. They are repeated if the table must be split.
        caption: A sentence above the table.
        footnotes: Sentences below the table.
        brief: If set, ``repr`` gives these facts instead of the table, to stay short.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    text: Sequence[int] = (0,)
    keys: int = 1
    caption: str = ""
    footnotes: list[str] = field(default_factory=list)
    brief: Mapping[str, str] | None = None

    def cells(self) -> list[list[str]]:
        """Return the header and the rows as text."""
        return [
            [f"{cell:.6g}" if isinstance(cell, float) else layout.escaped(cell) for cell in row]
            for row in (self.header, *self.rows)
        ]


class Check(NamedTuple):
    """A part of a report that takes work to find. If it fails, a command still prints the rest."""

    name: str
    run: Callable[[], "Report"]


@dataclass
class Report:
    """What a result says about itself, in the order in which it is shown.

    Attributes:
        title: Begins with the class's name. A command leaves it out.
        facts: The text beside each label.
        listing: Lines that are never wrapped.
        tables: Each has a name, so that a command can put a fuller one in its place.
        notes: Sentences.
        cap_warning: The last note, which is also a key of the JSON.
        data: The same facts for JSON. A long list may be a generator, which ``repr`` never runs.
    """

    title: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    listing: Sequence[str] = ()
    tables: dict[str, Table] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    cap_warning: str | None = None
    data: dict[str, Any] = field(default_factory=dict)

    def all_notes(self) -> list[str]:
        """Run the checks, and return their notes with the report's own."""
        found = [note for check in self.checks for note in check.run().all_notes()]
        return present(*self.notes, *found, self.cap_warning)


class Reported:
    """A result whose ``repr`` and whose HTML in a notebook come from its report."""

    # Where ``repr`` wraps sentences.
    _prose_width: ClassVar[int] = sys.maxsize

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return _as_text(self._report(), self._prose_width)

    def _repr_html_(self) -> str:
        return _as_html(self._report())


def present(*notes: str | None) -> list[str]:
    return [note for note in notes if note]


def attributes(result: object, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def as_dicts(records: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {name: asdict(record) for name, record in records.items()}


def spread(rows: Sequence[Item]) -> list[Item]:
    """Return as many evenly spaced rows as fit on a screen, including the first and the last."""
    places = {round(k * (len(rows) - 1) / (SCREEN_ROWS - 1)) for k in range(SCREEN_ROWS)}
    return [rows[place] for place in sorted(places)]


def _as_text(report: Report, width: int) -> str:
    def prose(*sentences: str) -> list[str]:
        texts = map(layout.escaped, present(*sentences))
        return [line for text in texts for line in layout.wrapped(text, width)]

    facts, body = dict(report.facts), list(report.listing)
    for table in report.tables.values():
        if table.brief is None:
            grid = layout.table_lines(table.cells(), table.text, table.keys, sys.maxsize)
            body += prose(table.caption) + _indented(grid) + prose(*table.footnotes)
        else:
            facts |= table.brief
    head = [layout.escaped(report.title), *_indented(layout.fact_lines(facts, sys.maxsize))]
    return "\n".join(head + body + prose(*report.all_notes()))


def _indented(lines: Iterable[str]) -> list[str]:
    return [_INDENT + line for line in lines]


def _as_html(report: Report) -> str:
    def paragraphs(*sentences: str) -> str:
        return "".join(f"<p>{escape(text)}</p>" for text in present(*sentences))

    parts = [f"<p><b>{escape(report.title)}</b></p>"]
    if report.facts:
        rows = "".join(_html_row(fact, "td", _LEFT) for fact in report.facts.items())
        parts.append(f"<table>{rows}</table>")
    if listing := "\n".join(report.listing):
        parts.append(f"<pre>{escape(listing)}</pre>")
    for table in report.tables.values():
        header, *body = table.cells()
        rows = "".join(_html_row(row, "td") for row in body)
        grid = f"<table><thead>{_html_row(header, 'th')}</thead>{rows}</table>"
        parts += [paragraphs(table.caption), grid, paragraphs(*table.footnotes)]
    return "".join(parts) + paragraphs(*report.all_notes())


def _html_row(cells: Sequence[str], tag: str, style: str = "") -> str:
    name, *others = map(escape, cells)
    rest = "".join(f"<{tag}{style}>{cell}</{tag}>" for cell in others)
    return f"<tr><th{_LEFT}>{name}</th>{rest}</tr>"
