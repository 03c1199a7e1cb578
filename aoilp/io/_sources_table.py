"""A table with a row for each source, and a column for each parameter that differs."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

from aoilp._runtime import checks, values
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike
from aoilp.io._scenario import constraint_name
from aoilp.io._table import Block, Row, as_text, read_blocks, read_table
from aoilp.io._text import is_in_code_page, require_decoded
from aoilp.models import Family

# Totals are in the last few rows, or in the first.
_ROWS_EXAMINED = 3
_OWN_COLUMNS = ("name", "count", "weight")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)? ?%?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_IF_A_COMMENT = "or rename it if it is only a comment"
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)? ?%?", re.IGNORECASE)


class Number(NamedTuple):
    """A cell's value, and the decimals with which it is written."""

    value: float
    decimals: int


class _Match(Enum):
    NONE = auto()
    CONSTANT = auto()  # the whole column has the same value
    MEAN = auto()
    COMPUTED_MEAN = auto()  # a mean that is rounded, or has more decimals than the other cells
    SUM = auto()


class SummaryRow(NamedTuple):
    """``is_sure`` is false if the row's numbers could well be a coincidence."""

    place: int
    is_sure: bool


def summary_row(
    numbers: Sequence[Mapping[str, Number]], filled: Sequence[set[str]], counts: Sequence[float]
) -> SummaryRow | None:
    """Find a spreadsheet's summary: a row whose numbers are the sums or the means of the others.

    For each row, ``numbers`` has the numeric cells, ``filled`` the columns that are not empty, and
    ``counts`` how many sources it stands for.
    """
    size = len(numbers)
    candidates = [(place, slice(place)) for place in range(max(size - _ROWS_EXAMINED, 2), size)]
    candidates += [(0, slice(1, size))] if size > 2 else []
    found = []
    for place, others in candidates:
        rows = list(zip(numbers[others], counts[others], strict=True))
        matches = Counter(
            _match(own, [(row[name], count) for row, count in rows if name in row])
            for name, own in numbers[place].items()
        )
        sums, computed = matches[_Match.SUM], matches[_Match.COMPUTED_MEAN]
        n_matches = sums + computed + matches[_Match.MEAN]
        if not n_matches or (matches[_Match.NONE] and sums < 2):
            continue
        has_gaps = bool(set.intersection(*filled[others]) - filled[place])
        is_unlikely = n_matches > 1 and (sums + computed > 0) and n_matches + len(rows) > 4
        found.append(SummaryRow(place, has_gaps or is_unlikely))
    return max(found, key=lambda summary: summary.is_sure, default=None)


def _match(own: Number, others: list[tuple[Number, float]]) -> _Match:
    """``others`` has the other cells of the column, each with its row's count."""
    if len(others) < 2:
        return _Match.NONE
    if all(cell.value == own.value for cell, _ in others):
        return _Match.CONSTANT
    total = math.fsum(cell.value for cell, _ in others)
    weighted = math.fsum(cell.value * count for cell, count in others)
    if math.isclose(own.value, total) or math.isclose(own.value, weighted):
        return _Match.SUM
    means = total / len(others), weighted / (sum(count for _, count in others) or 1)
    is_longer = own.decimals > max(cell.decimals for cell, _ in others)
    if any(math.isclose(own.value, mean) for mean in means):
        return _Match.COMPUTED_MEAN if is_longer else _Match.MEAN
    # A number with at most one decimal is taken to be exact, not rounded.
    is_rounded = own.decimals > 1 and any(round(mean, own.decimals) == own.value for mean in means)
    return _Match.COMPUTED_MEAN if is_rounded else _Match.NONE


@dataclass(frozen=True)
class Source:
    """``count`` equal sources, whose objective is multiplied by ``weight``.

    Attributes:
        constraints: The row's per-source levels, keyed by ("budgets" or "floors", metric).
    """

    row: int
    name: str
    count: int
    weight: float
    parameters: dict[str, Any]
    constraints: dict[tuple[str, str], float]


@dataclass(frozen=True)
class SourcesTable:
    """``notes`` are sentences on what was left out or filled in."""

    rows: list[Source]
    notes: list[str]


def read_sources(path: PathLike, family: Family) -> SourcesTable:
    """Read a model's sources. A parameter takes precedence over a built-in column of its name."""
    known = list(dict.fromkeys([*family.parameters, *_OWN_COLUMNS]))
    blocks = _blocks(path, known)
    rows = [block.row(place) for block in blocks for place in range(len(block.numbers))]
    columns, unused = _columns(path, rows, known)
    notes = [f"{path}: the column {t!r} is not a parameter, so it is ignored." for t in unused]
    notes += _about_untitled(path, blocks)
    if is_in_code_page(path):
        notes.append(f"{path} is not UTF-8, so it is read as Western text from Windows (cp1252).")
    cells = [
        {name: text for title, name in columns.items() if (text := _text(row.cells[title]))}
        for row in rows
    ]
    texts = {text for own in cells for name, text in own.items() if name != "name"}
    unambiguous = [text for text in texts if not _MAYBE_THOUSANDS.fullmatch(text)]
    # Semicolons between cells go with decimal commas, unless other cells show decimal points.
    has_points = any("." in text and _NUMBER.fullmatch(text) for text in unambiguous)
    has_commas = any(map(_DECIMAL_COMMA.fullmatch, unambiguous))
    mark = "," if has_commas else None if blocks[0].delimiter == ";" and not has_points else "."
    notes += _about_totals(path, rows, cells)

    known_rows: dict[tuple[tuple[str, str], ...], Source] = {}
    sources, n_describing = [], sum(not constraint_name(title) for title in columns)
    for row, own in zip(rows, cells, strict=True):
        _require_a_source(f"{path}, row {row.number}", row, own, n_describing)
        key = tuple(c for c in own.items() if c[0] != "name" or "name" in family.parameters)
        if key not in known_rows:
            known_rows[key] = _source(path, row, own, family, mark)
        name = own.get("name", f"row {row.number}")
        sources.append(replace(known_rows[key], row=row.number, name=name))

    for name in (name for name in columns.values() if name in family.parameters):
        if empty := [row.number for row, own in zip(rows, cells, strict=True) if name not in own]:
            which = f"{empty[0]} and {len(empty) - 1:,} more" if len(empty) > 1 else empty[0]
            notes.append(f"{path}, row {which}: {name} is empty, so its default is used.")
    return SourcesTable(sources, notes)


def _blocks(path: PathLike, known: Sequence[str]) -> list[Block]:
    """No column is required, so the header is the first row that holds any known name."""
    spellings = [checks.normalised(name) for name in known]
    first = None
    for spelling in spellings:
        with suppress(InvalidInput):
            if first := next(read_table(path, [spelling]), None):
                break
    first = first or next(read_table(path, []), None)
    if first is None:
        raise InvalidInput(f"{path} has no sources; add a row for each below the header")
    # Mark the columns that are present as required, so that a duplicate raises an error.
    present = {checks.normalised(title) for title in first.cells}
    required = [s for s in spellings if s in present and spellings.count(s) == 1]
    return list(read_blocks(path, required))


def _columns(
    path: PathLike, rows: Sequence[Row], known: Sequence[str]
) -> tuple[dict[str, str], list[str]]:
    """Return the name that each title means, and the titles of the columns that are not used.

    A column of numbers whose title is nearly that of a missing column is taken to be misspelt.
    """
    columns, unused = {}, []
    titles = {checks.normalised(title) for title in rows[0].cells}
    missing = [name for name in map(checks.normalised, known) if name not in titles]
    for title in rows[0].cells:
        spelling = checks.normalised(title)
        if constraint := constraint_name(title):
            columns[title] = constraint
            continue
        has_numbers = any(_NUMBER.fullmatch(_text(row.cells[title])) for row in rows)
        if spelling not in map(checks.normalised, known) and _may_be_a_constraint(title, rows):
            raise InvalidInput(
                f"{path}: write the column {title!r} as budget.METRIC or floor.METRIC, "
                f"{_IF_A_COMMENT}"
            )
        is_near = difflib.get_close_matches(spelling, missing, cutoff=0.7 if has_numbers else 0.85)
        is_part = has_numbers and any(spelling in name.split("_") for name in missing)
        if spelling not in map(checks.normalised, known) and not (is_near or is_part):
            unused.append(title)
            continue
        try:
            columns[title] = checks.as_known("column", title, known)
        except InvalidInput as error:
            raise InvalidInput(f"{path}: {error}, {_IF_A_COMMENT}") from None
    if not columns:
        raise InvalidInput(f"{path} needs a header row with some of {', '.join(known)}")
    constraints = filter(constraint_name, columns.values())
    for name, times in Counter(map(checks.normalised, constraints)).items():
        if times > 1:
            raise InvalidInput(f"{path} has two columns named {name}; remove one")
    return columns, unused


def _may_be_a_constraint(title: str, rows: Sequence[Row]) -> bool:
    """Return whether the column looks like a budget or a floor with a wrong title.

    A "floor" column of integers is more likely the floor of a building, so it does not count.
    """
    words = re.findall(r"[a-z]+", title.lower())
    if not any(difflib.get_close_matches(w, ("budget", "floor"), cutoff=0.8) for w in words):
        return False
    numbers = filter(None, (_number(_text(row.cells[title])) for row in rows))
    return any(number.value % 1 or "budget" in words for number in numbers)


def _about_untitled(path: PathLike, blocks: Sequence[Block]) -> Iterator[str]:
    for place in blocks[0].untitled:
        texts = [_text(cell) for block in blocks for cell in block.untitled[place]]
        # pandas and R number the rows in a first column without a title.
        numberings = [list(map(str, range(first, first + len(texts)))) for first in (0, 1)]
        is_index = not place and texts in numberings
        if any(map(_NUMBER.fullmatch, texts)) and not is_index:
            raise InvalidInput(
                f"{path}: column {place + 1} has numbers but no title; give it one, or remove it"
            )
        if any(texts):
            yield f"{path}: column {place + 1} has no title, so it is ignored."


def _about_totals(
    path: PathLike, rows: Sequence[Row], cells: Sequence[dict[str, str]]
) -> Iterator[str]:
    read = cache(_number)
    numbers = [
        {k: n for k, text in own.items() if k != "name" and (n := read(text))} for own in cells
    ]
    counts = [own["count"].value if "count" in own else 1.0 for own in numbers]
    titles = [title for title in rows[0].cells if not constraint_name(title)]
    filled = [{title for title in titles if row.cells[title].strip()} for row in rows]
    if summary := summary_row(numbers, filled, counts):
        number = rows[summary.place].number
        finding = f"{path}, row {number} holds the sums or means of the other rows"
        if summary.is_sure:
            raise InvalidInput(
                f"{finding}, and looks like a total; remove it or, if it is a source, "
                "move it to the middle of the table"
            )
        yield f"{finding}. It is read as a source; remove it if it is a total."


def _number(text: str) -> Number | None:
    with suppress(ArithmeticError):
        plain = text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
        number = Decimal(plain.removesuffix("%")).scaleb(-2 * text.endswith("%"))
        if number.is_finite() and abs(number.adjusted()) < 100:
            return Number(float(number), -int(number.as_tuple().exponent))
    return None


def _text(cell: str) -> str:
    """A spreadsheet may put a no-break space before a percent sign."""
    return re.sub(r"(?<=\d)\s(?=%$)", " ", as_text(cell)) if "%" in cell else as_text(cell)


def _require_a_source(where: str, row: Row, texts: dict[str, str], n_columns: int) -> None:
    row.require_no_surplus(where)
    label = texts.get("name", "")
    require_decoded(label, f"{where}, column name")
    is_comment = n_columns > 1 and texts.keys() <= {"name"}
    if is_comment or label.casefold() in ("total", "sum", "average", "mean"):
        raise InvalidInput(f"{where} looks like a comment or a total; remove it, or fill it in")


def _source(
    path: PathLike, row: Row, texts: dict[str, str], family: Family, mark: str | None
) -> Source:
    where = f"{path}, row {row.number}"
    parameters, constraints, count, weight = {}, {}, 1, 1.0
    for name, text in texts.items():
        require_decoded(text, f"{where}, column {name}")
        try:
            if name in family.parameters:
                number = _with_decimal_point(text, family.parameters[name].kind, mark)
                parameters[name] = family.read(name, number)[1]
            elif name == "count":
                number = _with_decimal_point(text, "int", mark)
                count = checks.integer(name, values.read(name, number, "int"))
            elif name != "name":
                amount = values.read(name, _with_decimal_point(text, "float", mark), "float")
                if name == "weight":
                    weight = checks.finite(name, amount, least=0)
                else:
                    kind, _, metric = name.partition(".")
                    constraints[f"{kind}s", metric] = checks.finite(name, amount)
        except InvalidInput as error:
            raise InvalidInput(f"{where}, column {name}: {error}") from None
    return Source(row.number, "", count, weight, parameters, constraints)


def _with_decimal_point(text: str, kind: str, mark: str | None) -> str:
    """Return a number with a decimal point. ``mark`` is the table's decimal mark, if known."""
    if kind == "str":
        return text
    if _MAYBE_THOUSANDS.fullmatch(text) and (kind == "int" or not mark or mark not in text):
        digits = re.sub("[.,]", "", text)
        raise InvalidInput(
            f"{text!r} could be {digits} or {int(digits) / 1000:g}; write it without a thousands "
            "separator, and with more or fewer than three decimals"
        )
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text
