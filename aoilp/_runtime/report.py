"""A result's report as data, from which come its text, its HTML, a command's report and the JSON.

A result inherits from `Reported` and writes `_report`. A command takes that report, adds what the
result cannot know, and hands it to `Output.show`.
"""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from html import escape
from typing import Any, ClassVar, NamedTuple, TypeVar

from aoilp._runtime import layout

Item = TypeVar("Item")

_SCREEN_ROWS, _NOTEBOOK_ROWS = 13, 40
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

    def shortened(self, what: str) -> "Table":
        """Keep a `spread` of the rows. ``what`` ends the sentence "These are 13 of 90 ..."."""
        if len(self.rows) <= _SCREEN_ROWS:
            return self
        note = f"These are {_SCREEN_ROWS} of {len(self.rows):,} {what}."
        return replace(self, rows=spread(self.rows), footnotes=[note, *self.footnotes])


class Check(NamedTuple):
    """Notes that take work to find. If that fails, a command still prints the rest."""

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
        notes: Sentences, and the checks that give more. A None is left out.
        cap_warning: The last note and a key of the JSON, unless a check has given such a warning.
        data: The same facts for JSON. A long list may be a generator, which ``repr`` never runs.
    """

    title: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    listing: Sequence[str] = ()
    tables: dict[str, Table] = field(default_factory=dict)
    notes: list[str | Check | None] = field(default_factory=list)
    cap_warning: str | None = None
    data: dict[str, Any] = field(default_factory=dict)

    def sentences(self, run: Callable[[Check], "Report"] = lambda check: check.run()) -> list[str]:
        """Return the notes. Each check is ``run``, and its data is added to this report's."""
        found = []
        for note in self.notes:
            if isinstance(note, Check):
                result = run(note)
                found += result.sentences()
                self.data |= result.data
            elif note:
                found.append(note)
        if self.cap_warning and not self.data.get("cap_warning"):
            self.data["cap_warning"] = self.cap_warning
            found.append(self.cap_warning)
        return found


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


def attributes(result: object, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def as_dicts(records: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {name: asdict(record) for name, record in records.items()}


def spread(rows: Sequence[Item]) -> list[Item]:
    """Return as many evenly spaced rows as fit on a screen, including the first and the last."""
    places = {round(k * (len(rows) - 1) / (_SCREEN_ROWS - 1)) for k in range(_SCREEN_ROWS)}
    return [rows[place] for place in sorted(places)]


def _as_text(report: Report, width: int) -> str:
    def prose(*sentences: str) -> list[str]:
        texts = map(layout.escaped, filter(None, sentences))
        return [line for text in texts for line in layout.wrapped(text, width)]

    facts, body = dict(report.facts), list(report.listing)
    for table in report.tables.values():
        if table.brief is None:
            grid = layout.table_lines(table.cells(), table.text, table.keys, sys.maxsize)
            body += prose(table.caption) + _indented(grid) + prose(*table.footnotes)
        else:
            facts |= table.brief
    head = [layout.escaped(report.title), *_indented(layout.fact_lines(facts, sys.maxsize))]
    return "\n".join(head + body + prose(*report.sentences()))


def _indented(lines: Iterable[str]) -> list[str]:
    return [_INDENT + line for line in lines]


def _as_html(report: Report) -> str:
    def paragraphs(*sentences: str) -> str:
        return "".join(f"<p>{escape(text)}</p>" for text in filter(None, sentences))

    parts = [f"<p><b>{escape(report.title)}</b></p>"]
    if report.facts:
        rows = "".join(_html_row(fact, "td", _LEFT) for fact in report.facts.items())
        parts.append(f"<table>{rows}</table>")
    if listing := "\n".join(report.listing):
        parts.append(f"<pre>{escape(listing)}</pre>")
    for whole in report.tables.values():
        table = whole.shortened("rows") if len(whole.rows) > _NOTEBOOK_ROWS else whole
        header, *body = table.cells()
        rows = "".join(_html_row(row, "td") for row in body)
        grid = f"<table><thead>{_html_row(header, 'th')}</thead>{rows}</table>"
        parts += [paragraphs(table.caption), grid, paragraphs(*table.footnotes)]
    return "".join(parts) + paragraphs(*report.sentences())


def _html_row(cells: Sequence[str], tag: str, style: str = "") -> str:
    name, *others = map(escape, cells)
    rest = "".join(f"<{tag}{style}>{cell}</{tag}>" for cell in others)
    return f"<tr><th{_LEFT}>{name}</th>{rest}</tr>"
