"""Where the table lies in a delimited file: its separator, title, header and first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile, zip_longest

from spark_enet.errors import InputError, Undecided
from spark_enet.files.names import distinct_names, shown
from spark_enet.files.options import InputOptions
from spark_enet.files.text.encodings import Sample
from spark_enet.files.text.records import Record, records
from spark_enet.files.written.values import is_boolean, looks_numeric, missing_numbers
from spark_enet.sql import PADDING

_ROWS_FOR_SHAPE = 200
_FEWEST_YEARS = 3
_SPLIT_NUMBER = re.compile(r"(^|,) *[-+]?[0-9]+([.][0-9]{3})*,[0-9]+[, ]*$")
_HEADER_FLAGS = "Say which with --header or --no-header, and pass over lines above the table with --skip-rows."


@dataclass(frozen=True)
class Layout:
    """`width` counts a row's fields; it exceeds the number of names when rows end in separators."""

    separator: str
    names: list[str]
    header: list[str] | None
    width: int
    title_lines: int
    not_data: list[str]
    rows: list[list[str]]
    multiline: bool


def detect_layout(sample: Sample, options: InputOptions) -> Layout | None:
    """The layout of a file, or None if it has no rows."""
    lines = sample.lines
    skipped = options.skip_rows or 0
    separator = options.separator
    if hint := re.fullmatch(r'"?sep=([^"])"?[,;]*', lines[0], re.IGNORECASE):
        separator, skipped = separator or hint[1], max(skipped, 1)
    text = "\n".join(lines[skipped:])
    separator = separator or _separator(text)
    rows = list(records(text, separator, skipped + 1))
    multiline = bool(options.multiline) or any(row.multiline for row in rows)
    if multiline and not sample.complete:
        # The sample may end inside a quoted value.
        rows = list(takewhile(lambda row: row.multiline or row.text.count('"') % 2 == 0, rows))
    if not rows:
        if not sample.complete:
            raise InputError(f"The sampled start of {sample.file} holds no rows. Raise --sample-mb.")
        return None

    shape = _Shape(rows[:_ROWS_FOR_SHAPE], options)
    if separator == "," and options.decimal != "." and options.header is not False:
        _refuse_split_numbers(sample.file, rows, shape)
    start, has_header = _table_start(sample.file, rows, shape, options)
    first_data = start + (1 + (options.unit_rows or 0) if has_header else 0)
    if options.unit_rows and not has_header:
        raise InputError(f"--unit-rows counts rows below a header, but {sample.file} has none. {_HEADER_FLAGS}")
    not_data = lines[:skipped] + [row.text for row in rows[:first_data]]
    _check_left_out(
        sample.file, lines[:skipped], rows[start] if has_header else None, rows[first_data:], shape, separator
    )
    # Files joined end to end repeat their header.
    data = [row for row in rows[first_data:] if row.text not in not_data]
    header = _without_trailing_empties(rows[start].fields) if has_header else None
    width = shape.width if data else len(rows[start].fields)
    used = max((len(_without_trailing_empties(row.fields)) for row in data), default=0)
    if header is not None:
        width = _checked_width(rows[start], header, data, width, used)
    _check_rows(sample.file, rows[start] if has_header else None, rows[first_data:], not_data, width)
    count = max(len(header), used) if header is not None else width - (used < width)
    written = [*(header or []), *[""] * count][:count]
    return Layout(
        separator=separator,
        names=distinct_names(written),
        header=None if header is None else written,
        width=width,
        title_lines=rows[start].line - 1,
        not_data=[line for line in not_data if line.strip(PADDING)],
        rows=[row.fields[:count] for row in data],
        multiline=multiline,
    )


class _Shape:
    """The usual number of fields, and the columns that hold numbers: a header has words there."""

    def __init__(self, rows: Sequence[Record], options: InputOptions) -> None:
        self.width = _usual_width(rows[::-1] if len(rows) > 2 else rows)
        self._missing = set(missing_numbers(options))
        full = [row.fields for row in rows if len(row.fields) == self.width]
        self._used = max(len(_without_trailing_empties(fields)) for fields in full)
        self.numeric = []
        for position, column in enumerate(zip(*full[-30:], strict=True)):
            values = [value for value in column if value.lower() not in self._missing]
            if values and 3 * sum(looks_numeric(value) or is_boolean(value) for value in values) >= len(values):
                self.numeric.append(position)

    def fits(self, row: Record) -> bool:
        """Whether the row is as wide as the table, give or take a closing separator."""
        return len(row.fields) == self.width or len(_without_trailing_empties(row.fields)) == self._used

    def numbers(self, row: Record) -> list[str]:
        return [value for value in self._values(row) if looks_numeric(value) or is_boolean(value)]

    def words(self, row: Record) -> int:
        return len(self._values(row)) - len(self.numbers(row))

    def _values(self, row: Record) -> list[str]:
        values = (row.fields[position] for position in self.numeric if position < len(row.fields))
        return [value for value in values if value.lower() not in self._missing]


def _usual_width(rows: Sequence[Record]) -> int:
    return Counter(len(row.fields) for row in rows).most_common(1)[0][0]


def _separator(text: str) -> str:
    """The separator that gives most rows one width. The comma loses a tie, as it may be a decimal mark."""
    best, best_share = None, 0.0
    for separator in "\t;|,":
        rows = list(islice(records(text, separator), _ROWS_FOR_SHAPE)) if separator in text else []
        split = [row for row in rows if len(row.fields) > 1]
        if split and 2 * len(split) >= len(rows):
            width = _usual_width(split)
            share = sum(len(row.fields) == width for row in split) / len(rows)
            if best is None or share > best_share:
                best, best_share = separator, share
    if best and best != "\t":
        return best
    rows = list(islice(records(text, " "), _ROWS_FOR_SHAPE))
    if best:
        return " " if _blanks_part_numbers(text, rows, best_share) else best
    if 2 * sum(len(row.fields) > 1 and any(map(looks_numeric, row.fields)) for row in rows) >= len(rows) > 0:
        return " "
    return ","


def _blanks_part_numbers(text: str, by_blanks: Sequence[Record], share: float) -> bool:
    """Whether what lies between two tabs is several numbers, and the rows are as even when split at every blank."""

    def is_several(field: str) -> bool:
        return not looks_numeric(field) and 2 * sum(map(looks_numeric, words := field.split())) > len(words) > 1

    rows, width = list(islice(records(text, "\t"), _ROWS_FOR_SHAPE)), _usual_width(by_blanks)
    is_even = sum(len(row.fields) == width for row in by_blanks) >= share * len(by_blanks)
    return is_even and 2 * sum(any(map(is_several, row.fields)) for row in rows) > len(rows)


def _table_start(file: str, rows: Sequence[Record], shape: _Shape, options: InputOptions) -> tuple[int, bool]:
    """The position of the table's first row, and whether that row is a header."""
    start = 0
    if options.skip_rows is None:
        dense = (at for at, row in enumerate(rows) if shape.fits(row) and 2 * row.filled > shape.width)
        start = next(dense, 0)
        # A title stands only above a header. Above data, it may be a header or a row that lost a field.
        is_named = shape.words(rows[start]) > len(shape.numbers(rows[start])) or _names_years(rows[start:])
        if start and (options.header is False or not is_named):
            title_lines, start = rows[start].line - 1, 0
            if not shape.fits(rows[0]):
                raise Undecided(
                    f"Line {rows[0].line} of {file}, {shown(rows[0].text)}, has {len(rows[0].fields)} field(s) where "
                    f"the rows below have {shape.width}. If it is a title, pass over it with --skip-rows; "
                    "otherwise mend it, or set --separator.",
                    {"skip_rows": title_lines},
                )
    first, below = rows[start], rows[start + 1 : start + 2]
    has_header = _is_header(file, first, below, shape) if options.header is None else options.header
    two_headers = below and shape.words(below[0]) > 1 and not shape.numbers(below[0]) and below[0].text != first.text
    if has_header and two_headers and options.unit_rows is None:
        raise Undecided(
            f"Lines {first.line} and {below[0].line} of {file} both look like a header: {shown(first.text)} and "
            f"{shown(below[0].text)}. Pass --skip-rows {below[0].line - 1} if the second names the columns, "
            "or --unit-rows 1 if the first does.",
            {"unit_rows": 1},
            {"skip_rows": below[0].line - 1},
        )
    return start, has_header


def _is_header(file: str, first: Record, below: Sequence[Record], shape: _Shape) -> bool:
    words, numbers = shape.words(first), shape.numbers(first)
    if not shape.numeric or words > len(numbers) or _names_years([first, *below]):
        return True
    if not words and not (_counts_up(numbers) and not any(_counts_up(shape.numbers(row)) for row in below)):
        return False
    message = f"Line {first.line} of {file}, {shown(first.text)}, could be a header or data. {_HEADER_FLAGS}"
    raise Undecided(message, {"header": True}, {"header": False})


def _names_years(rows: Sequence[Record]) -> bool:
    """Whether the first row has a long run of years beside its words, and the row below has none."""

    def has_years(row: Record) -> bool:
        numbers = [field for field in row.fields if looks_numeric(field)]
        return _FEWEST_YEARS <= len(numbers) < row.filled and numbers[0] != "0" and _counts_up(numbers)

    return has_years(rows[0]) and not any(map(has_years, rows[1:2]))


def _counts_up(values: Sequence[str]) -> bool:
    """Whether the values are 0, 1, 2, ... or years in a row, as columns are often named."""
    if len(values) < 2 or not all(re.fullmatch("[0-9]{1,4}", value) for value in values):
        return False
    numbers = [int(value) for value in values]
    usual_start = (numbers[0] == 0 and len(numbers) > 2) or 1900 <= numbers[0] <= 2100
    return usual_start and all(after == before + 1 for before, after in pairwise(numbers))


def _check_left_out(
    file: str, skipped: Sequence[str], header: Record | None, data: Sequence[Record], shape: _Shape, separator: str
) -> None:
    """A parallel scan has no line numbers and leaves lines out by their text, so none may pass for data."""
    for row in records("\n".join(skipped), separator):
        if len(row.fields) == row.filled == shape.width and shape.numbers(row) and not shape.words(row):
            if _counts_up(shape.numbers(row)):
                continue
            raise InputError(
                f"--skip-rows passes over line {row.line} of {file}, {shown(row.text)}, which is a row of data. "
                "Lower it, and leave rows out with --where. If the line belongs to another table, delete that table."
            )
    if header and shape.numbers(header) and not shape.words(header) and any(row.text == header.text for row in data):
        raise InputError(
            f"The header of {file}, {shown(header.text)}, cannot be told from a row below that equals it. "
            "Give the columns names, or pass --no-header."
        )


def _refuse_split_numbers(file: str, rows: Sequence[Record], shape: _Shape) -> None:
    """A decimal comma without quotes makes two fields of a number, so its row is wider than the header has names.

    Such a row ends in a field of digits after a whole number.
    """
    at = next((at for at, row in enumerate(rows) if shape.numbers(row) and not shape.words(row)), 0)
    names = _without_trailing_empties(rows[at - 1].fields) if at else []
    wider = [row for row in rows[at:] if len(_without_trailing_empties(row.fields)) > len(names)]
    if len(names) < 2 or not names[0] or 2 * len(wider) <= len(rows) - at:
        return
    extra = [len(_without_trailing_empties(row.fields)) - len(names) for row in wider]
    if max(extra) <= len(names) and all(_SPLIT_NUMBER.search(row.text) for row in wider):
        raise InputError(
            f"Line {wider[0].line} of {file}, {shown(wider[0].text)}, has more values than the header's {len(names)} "
            "names, as most lines do. Its numbers seem to have decimal commas without quotes, which split them in "
            "two. Save the file with semicolons between the fields, or with decimal points. If the last field is "
            "a column of its own, name it in the header."
        )


def _check_rows(file: str, header: Record | None, rows: Sequence[Record], not_data: Sequence[str], width: int) -> None:
    """Those below the header. Only above the first of them can --skip-rows pass over a line."""
    for row, below in zip_longest(rows, rows[1:]):
        if row.text in not_data:
            continue
        if header and below and below.text == header.text and row.filled == 1 < width:
            raise InputError(
                f"Line {row.line} of {file}, {shown(row.text)}, is the title of a second table with the same header. "
                "If the two are one table, delete that line. Otherwise save each in a file of its own."
            )
        if len(row.fields) != width:
            flags = "--separator or --skip-rows" if row is rows[0] else "--separator"
            raise InputError(
                f"Line {row.line} of {file} has {len(row.fields)} field(s), not {width}: {shown(row.text)}. "
                f"Mend the line or delete it, or set {flags} if the table is misread. A file may hold only one table."
            )


def _checked_width(first: Record, header: Sequence[str], data: Sequence[Record], width: int, used: int) -> int:
    """The header's width, unless the header and the rows differ only in a closing separator."""
    return width if len(header) <= width and used <= len(first.fields) and data else len(first.fields)


def _without_trailing_empties(fields: Sequence[str]) -> list[str]:
    kept = list(fields)
    while kept and not kept[-1]:
        kept.pop()
    return kept
