"""CSV tables that survive editing in a spreadsheet. Long ones are handled in blocks of rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Any, TextIO

from aoilp._runtime import checks, watch
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike, writing_text
from aoilp.io._text import AS_WINDOWS, not_text, reading_text

_MOST_TITLE_ROWS = 50
# The characters read at once. A read goes on to the end of its line, which may be no longer.
_BLOCK = 1 << 20
_ROWS_IN_BLOCK = 4096
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Text that a spreadsheet leaves unchanged: a word, a tuple or a plain integer, but not a truth
# value or a date such as "Mar 3".
_HARMLESS = (
    rf"(?!(?:true|false|{_MONTH}[a-z]*[-./ ]*\d[-./, \d]*)$)"
    r"(?:[^\W\d].*|[(\[](?=.*?(?:, |[a-z]{2})).*)(?<!\s)|0|[1-9]\d{0,9}|"
)
_STAYS_AS_IT_IS = re.compile(_HARMLESS, re.IGNORECASE)
_LINE_TO_MARK = re.compile(rf"\n(?!(?:{_HARMLESS})$)", re.IGNORECASE | re.MULTILINE)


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


def as_texts(cells: Sequence[str]) -> list[str]:
    return list(map(as_text if "'" in "".join(cells) else str.strip, cells))


def as_fields(texts: list[str]) -> list[str]:
    """Return texts escaped and quoted for CSV. For speed they are searched as one string."""
    lines = "\n".join(["", *texts])
    if lines.count("\n") != len(texts):
        return [_quoted(as_cell(text)) for text in texts]
    if _LINE_TO_MARK.search(lines):
        texts = _LINE_TO_MARK.sub("\n'", lines).split("\n")[1:]
    if '"' in lines or "\r" in lines:
        return list(map(_quoted, texts))
    return [f'"{text}"' if "," in text else text for text in texts] if "," in lines else texts


def _quoted(cell: str) -> str:
    # The csv module would not quote a carriage return.
    if "," in cell or '"' in cell or "\n" in cell or "\r" in cell:
        return '"' + cell.replace('"', '""') + '"'
    return cell


def write_rows(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    for count, row in enumerate(rows, 1):
        if count % _ROWS_IN_BLOCK == 0:
            watch.checkpoint(f"Writing: {count:,} rows")
        file.write(",".join(_quoted(as_cell(value)) for value in row) + "\n")


def write_table(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with writing_text(path) as file:
        write_rows(file, chain([columns], (map(row.get, columns) for row in rows)))


@dataclass(frozen=True)
class Row:
    number: int  # as a spreadsheet shows it
    cells: dict[str, str]
    surplus: list[str]  # the cells after the last column

    def require_no_surplus(self, where: str) -> None:
        if self.surplus:
            raise InvalidInput(
                f"{where} has more cells than the header; with commas between cells, write decimal "
                "points and put text that holds a comma in quotes"
            )


@dataclass(frozen=True)
class Block:
    """Some non-empty rows, stored by column.

    Attributes:
        numbers: The number of each row, as a spreadsheet shows it.
        surplus: The cells after the last column, keyed by the row's index in the block.
        untitled: The columns that have no title, keyed by their index from 0.
    """

    numbers: Sequence[int]
    columns: dict[str, list[str]]
    surplus: dict[int, list[str]]
    untitled: dict[int, list[str]]
    delimiter: str

    def row(self, place: int) -> Row:
        cells = {name: column[place] for name, column in self.columns.items()}
        return Row(self.numbers[place], cells, self.surplus.get(place, []))


def read_table(path: PathLike, required: Sequence[str]) -> Iterator[Row]:
    """Yield the rows below the header, whose ``required`` columns may be in any order and case."""
    for block in read_blocks(path, required):
        yield from map(block.row, range(len(block.numbers)))


def read_blocks(path: PathLike, required: Sequence[str]) -> Iterator[Block]:
    try:
        with reading_text(path, AS_WINDOWS) as file:
            pieces = _pieces(file, path)
            head = next(pieces, [])
            delimiter, done, names = _header(head, required, path)
            rows = _rows(chain(head, chain.from_iterable(pieces)), delimiter)
            for _ in range(done):
                next(rows)
            while True:
                watch.checkpoint(f"Reading: {done:,} rows")
                cells, ends = _next_rows(rows)
                if not ends:
                    return
                if (block := _block(cells, ends, done + 1, names, delimiter)).numbers:
                    yield block
                done += len(ends)
    except csv.Error as error:
        raise InvalidInput(
            f"{path} is not valid CSV ({error}); look for an unclosed quote"
        ) from None


def _pieces(file: TextIO, path: PathLike) -> Iterator[list[str]]:
    """Yield the file's lines, some thousands at a time."""
    text = file.read(_BLOCK).lstrip("\N{BYTE ORDER MARK}")
    while text:
        rest = file.readline(_BLOCK)
        if len(rest) == _BLOCK:
            raise InvalidInput(f"{path} has a line of over {_BLOCK:,} characters; check the path")
        whole, text = text + rest, file.read(_BLOCK)
        yield io.StringIO(whole if text else whole.removesuffix("\x1a"), newline="").readlines()


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _next_rows(rows: Iterator[list[str]]) -> tuple[list[str], list[int]]:
    """Return the cells of some rows in one list, and where each row ends in it.

    Keeping a list for each row would trigger garbage collections, which double the time.
    """
    cells: list[str] = []
    ends = list(map(len, map(cells.__iadd__, islice(rows, _ROWS_IN_BLOCK))))
    return cells, ends


def _block(
    cells: list[str], ends: list[int], first: int, names: list[str], delimiter: str
) -> Block:
    numbers: Sequence[int] = range(first, first + len(ends))
    width, surplus = len(names), {}
    is_even = ends == list(range(width, width * len(ends) + 1, width))
    if not is_even or not all(map(str.strip, cells[::width])):
        rows = [cells[begin:end] for begin, end in pairwise([0, *ends])]
        numbers = [number for number in numbers if "".join(rows[number - first]).strip()]
        cells = []
        for place, number in enumerate(numbers):
            row = rows[number - first] + [""] * width
            cells += row[:width]
            if "".join(row[width:]).strip():
                surplus[place] = [cell for cell in row[width:] if cell.strip()]
    columns = {name: cells[at::width] for at, name in enumerate(names) if name}
    untitled = {at: cells[at::width] for at, name in enumerate(names) if not name}
    return Block(numbers, columns, surplus, untitled, delimiter)


def _header(
    lines: list[str], required: Sequence[str], path: PathLike
) -> tuple[str, int, list[str]]:
    """Return the delimiter, the number of the header's row, and the names of the columns."""
    missing = list(required)
    for delimiter in ",;\t|":
        for number, cells in enumerate(islice(_rows(lines, delimiter), _MOST_TITLE_ROWS), 1):
            names = [as_text(cell) for cell in cells]
            names = [checks.normalised(n) if checks.normalised(n) in required else n for n in names]
            missing = min(missing, [name for name in required if name not in names], key=len)
            if missing or not any(names):
                continue
            for name in required:
                if names.count(name) > 1:
                    raise InvalidInput(f"{path} has two columns named {name}; remove one")
            while not names[-1]:
                names.pop()
            return delimiter, number, names
    if any("\0" in line for line in lines):
        raise not_text(path)
    if not missing:
        raise InvalidInput(f"{path} is empty; it needs a header row, and rows below it")
    raise InvalidInput(
        f"{path} has no column {missing[0]!r}; it needs a header row with {', '.join(required)}"
    )
