"""A table with a row for each source, and a column for each parameter that differs."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aoilp._runtime import checks, values
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike
from aoilp.io._table import Row, as_text, read_table
from aoilp.io._text import require_decoded
from aoilp.models import Family

_OWN_COLUMNS = ("name", "count", "weight")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)? ?%?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)? ?%?", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """``count`` equal sources, whose objective is multiplied by ``weight``."""

    row: int
    name: str
    count: int
    weight: float
    parameters: dict[str, Any]


@dataclass(frozen=True)
class Sources:
    """``notes`` are sentences on what was left out or filled in."""

    rows: list[Source]
    notes: list[str]


def read_sources(path: PathLike, family: Family) -> Sources:
    """Read the sources of a model. Its parameters win over the table's own columns."""
    known = list(dict.fromkeys([*family.parameters, *_OWN_COLUMNS]))
    rows = _rows(path, known)
    columns, unused = _columns(path, rows, known)
    texts = [as_text(row.cells[title]) for row in rows for title in columns]
    has_commas = any(
        _DECIMAL_COMMA.fullmatch(text) and not _MAYBE_THOUSANDS.fullmatch(text) for text in texts
    )
    sources = [_source(path, row, columns, family, has_commas) for row in rows]

    notes = [f"{path}: the column {title!r} is no parameter, and is not used." for title in unused]
    for title, name in columns.items():
        empty = [row.number for row in rows if not as_text(row.cells[title])]
        if empty and name in family.parameters:
            others = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
            notes.append(f"{path}, row {empty[0]}{others}: {name} is empty, so its default holds.")
    return Sources(sources, notes)


def _rows(path: PathLike, known: Sequence[str]) -> list[Row]:
    """No column is required, so the header is the first row that holds any known name."""
    spellings = [checks.loose(name) for name in known]
    first = None
    for spelling in spellings:
        with suppress(InvalidInput):
            if first := next(read_table(path, [spelling]), None):
                break
    first = first or next(read_table(path, []), None)
    if first is None:
        raise InvalidInput(f"{path} has no sources; add a row for each below the header")
    # Requiring the columns that are there finds any that is there twice.
    present = {checks.loose(title) for title in first.cells}
    return list(
        read_table(path, [s for s in spellings if s in present and spellings.count(s) == 1])
    )


def _columns(
    path: PathLike, rows: Sequence[Row], known: Sequence[str]
) -> tuple[dict[str, str], list[str]]:
    """Return the name that each title means, and the titles of remarks, which hold no numbers."""
    columns, unused, spellings = {}, [], [checks.loose(name) for name in known]
    for title in rows[0].cells:
        is_like_a_name = difflib.get_close_matches(checks.loose(title), spellings, cutoff=0.7)
        has_numbers = any(_NUMBER.fullmatch(as_text(row.cells[title])) for row in rows)
        if not is_like_a_name and not has_numbers:
            unused.append(title)
            continue
        try:
            columns[title] = checks.as_known("column", title, known)
        except InvalidInput as error:
            raise InvalidInput(f"{path}: {error}") from None
    if not columns:
        raise InvalidInput(f"{path} needs a header row with some of {', '.join(known)}")
    return columns, unused


def _source(
    path: PathLike, row: Row, columns: dict[str, str], family: Family, has_commas: bool
) -> Source:
    where = f"{path}, row {row.number}"
    if row.surplus:
        raise InvalidInput(
            f"{where} has more cells than the header; with commas between cells, write decimal "
            "points and put text that holds a comma in quotes"
        )
    texts = {name: text for title, name in columns.items() if (text := as_text(row.cells[title]))}
    label = texts.get("name", "")
    if label.casefold() in ("total", "sum") or (len(columns) > 1 and texts.keys() <= {"name"}):
        raise InvalidInput(f"{where} looks like a remark or a total; remove it, or fill it in")
    parameters, count, weight = {}, 1, 1.0
    for name, text in texts.items():
        require_decoded(text, f"{where}, column {name}")
        try:
            if name in family.parameters:
                number = _as_typed(text, family.parameters[name].kind, has_commas)
                parameters[name] = family.read(name, number)[1]
            elif name == "count":
                count = checks.whole(name, values.read(name, _as_typed(text, "int"), "int"))
            elif name == "weight":
                number = _as_typed(text, "float", has_commas)
                weight = checks.finite(name, values.read(name, number, "float"), least=0)
        except InvalidInput as error:
            raise InvalidInput(f"{where}, column {name}: {error}") from None
    return Source(row.number, label or f"row {row.number}", count, weight, parameters)


def _as_typed(text: str, kind: str, has_commas: bool = False) -> str:
    """Return a number with a decimal point. ``has_commas`` says that others have decimal commas."""
    if kind == "str":
        return text
    if _MAYBE_THOUSANDS.fullmatch(text) and (kind == "int" or ("," in text) != has_commas):
        whole = re.sub("[.,]", "", text)
        raise InvalidInput(
            f"{text!r} could be {whole} or {int(whole) / 1000:g}; write it with no mark for "
            "thousands, and with other than three decimals"
        )
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
