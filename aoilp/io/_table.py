"""CSV tables that pass through spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TextIO

from aoilp._runtime import checks, watch
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike, read_text, writing_text

_MOST_TITLE_ROWS = 50
# A word, a tuple or a plain whole number, but no truth value and no date such as "Mar 3".
_STAYS_AS_IT_IS = re.compile(
    r"(?!(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-./ ]*\d[-./, \d]*)$)"
    r"([^\W\d].*|[(\[].*(, |[a-z]{2}).*)(?<!\s)|0|[1-9]\d{0,9}|",
    re.IGNORECASE,
)


def as_cell(value: Any) -> str:
    """Return a cell's text, with an apostrophe before what a spreadsheet would alter or run.

    >>> as_cell("-1 3"), as_cell("wait"), as_cell(-1.5)
    ("'-1 3", 'wait', '-1.5')
    """
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value)
    text = str(value)
    return text if _STAYS_AS_IT_IS.fullmatch(text) else f"'{text}"


def as_text(cell: str) -> str:
    """Undo `as_cell` for text."""
    return cell.lstrip()[1:] if cell.lstrip().startswith("'") else cell.strip()


def write_rows(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for count, row in enumerate(rows, 1):
        if count % 16384 == 0:
            watch.checkpoint(f"Writing: {count:,} rows")
        writer.writerow(map(as_cell, row))


def write_table(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with writing_text(path) as file:
        write_rows(file, [columns, *([row.get(name) for name in columns] for row in rows)])


@dataclass(frozen=True)
class Row:
    number: int  # as a spreadsheet shows it
    cells: dict[str, str]
    surplus: list[str]  # what stands beyond the last column


def read_table(path: PathLike, required: Sequence[str]) -> Iterator[Row]:
    """Yield the rows below the header, whose ``required`` columns may be in any order and case."""
    text = read_text(path)
    try:
        rows, columns = _below_header(text, required, path)
        for number, cells in rows:
            if number % 16384 == 0:
                watch.checkpoint(f"Reading: {number:,} rows")
            if any(cell.strip() for cell in cells):
                padded = [*cells, *[""] * len(columns)]
                named = {name: cell for name, cell in zip(columns, padded, strict=False) if name}
                yield Row(number, named, [cell for cell in cells[len(columns) :] if cell.strip()])
    except csv.Error as error:
        raise InvalidInput(
            f"{path} is not valid CSV ({error}); look for an unclosed quote"
        ) from None


def _below_header(
    text: str, required: Sequence[str], path: PathLike
) -> tuple[Iterator[tuple[int, list[str]]], list[str]]:
    missing = list(required)
    for delimiter in ",;\t|":
        rows = enumerate(
            csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
        )
        for _, cells in islice(rows, _MOST_TITLE_ROWS):
            names = [as_text(cell) for cell in cells]
            names = [checks.loose(n) if checks.loose(n) in required else n for n in names]
            missing = min(missing, [name for name in required if name not in names], key=len)
            if missing:
                continue
            for name in required:
                if names.count(name) > 1:
                    raise InvalidInput(f"{path} has two columns named {name}; remove one")
            while not names[-1]:
                names.pop()
            return rows, names
    raise InvalidInput(
        f"{path} has no column {missing[0]!r}; it needs a header row with {', '.join(required)}"
    )
