"""CSV and its relatives. Spark reads lines and SQL splits them, so that every row's width is checked."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.files.formats import head
from spark_enet.files.names import folded
from spark_enet.files.options import SEPARATORS, InputOptions
from spark_enet.files.table import ENOUGH_LEVELS, Start
from spark_enet.files.text import lines
from spark_enet.files.text.layout import Layout, detect_layout
from spark_enet.files.text.lines import LINE
from spark_enet.files.text.records import any_of, blank_sql, fields_sql, trim_sql
from spark_enet.files.text.text_table import TextTable, rows_of
from spark_enet.files.written.values import Column, describe_columns
from spark_enet.sql import PADDING
from spark_enet.store.paths import Place
from spark_enet.store.tables import Listing

_MOST_SAMPLED_CELLS = 400_000
_MORE_BYTES = 32 << 20


@dataclass(frozen=True)
class _Dialect:
    """What files must share to be read by one scan. `order` gives the field of each of the table's columns."""

    encoding: str
    line_end: str
    separator: str
    width: int
    order: tuple[int, ...]
    multiline: bool


@dataclass
class _Group:
    files: list[Place] = field(default_factory=list)
    not_data: set[str] = field(default_factory=set)


class _DelimitedTable(TextTable):
    only_file: tuple[Place, Layout, str] | None = None  # on this machine, with its layout and its encoding

    def more_values(self, name: str) -> tuple[Sequence[str], bool] | None:
        """By Python's csv module, which is quick. If any row is not as the start's are, there is no answer."""
        if self.only_file is None:
            return None
        file, layout, encoding = self.only_file
        data = head(file, _MORE_BYTES + 1)
        is_all, position = len(data) <= _MORE_BYTES, layout.names.index(name)
        written = io.StringIO(data.decode(encoding, "replace").lstrip("\ufeff"), newline="")
        not_data = set(layout.not_data)
        data_lines = (line for line in written if line.rstrip("\r\n") not in not_data)
        try:
            rows = islice(filter(any, csv.reader(data_lines, delimiter=layout.separator)), ENOUGH_LEVELS)
            values = [row[position].strip(PADDING) if len(row) == layout.width else None for row in rows]
        except csv.Error:
            return None
        is_all = is_all and len(values) < ENOUGH_LEVELS
        values = values if is_all else values[:-1]  # the last may be cut short
        return None if None in values else ([value or "" for value in values], is_all)


def open_delimited(listing: Listing, options: InputOptions) -> TextTable:
    groups: dict[_Dialect, _Group] = {}
    first: Layout | None = None
    rows: list[list[str]] = []
    complete = True
    for file, sample in zip(listing.files, lines.samples(listing, options), strict=True):
        layout = detect_layout(sample, options)
        if layout is None:
            continue
        first = first or layout
        order = _order(str(file), layout, first)
        dialect = _Dialect(sample.encoding, sample.line_end, layout.separator, layout.width, order, layout.multiline)
        group = groups.setdefault(dialect, _Group())
        group.files.append(file)
        group.not_data.update(layout.not_data)
        has_room = len(rows) * len(order) < _MOST_SAMPLED_CELLS * (options.sample_mb or 1)
        if has_room:
            rows += [[row[at] for at in order] for row in layout.rows]
        complete = complete and sample.complete and has_room
    if first is None or (complete and not rows):
        raise InputError(
            f"{listing.place} has no rows of data. If it should, check --skip-rows, --header and --separator."
        )
    by_column = {name: [row[at] for row in rows] for at, name in enumerate(first.names)}
    commas = all(dialect.separator == "," for dialect in groups)
    described = describe_columns(by_column, options, complete, point_is_usual=commas)
    for written, name in zip(first.header or [], first.names, strict=False):
        if written != name:
            described[name] = replace(
                described[name], remark="named by position, as the header is empty or repeats there"
            )

    def parts() -> list[DataFrame]:
        return [_rows(listing, dialect, group) for dialect, group in groups.items()]

    settled = _settled(first, list(groups), [*described.values()])
    table = _DelimitedTable("csv", listing, parts, described, options, settled, Start(by_column, complete))
    if len(listing.files) == 1 and listing.files[0].on_disk:
        table.only_file = (listing.files[0], first, next(iter(groups)).encoding)
    table.unnamed_first = first.header is not None and not first.header[0]
    return table


def _order(file: str, layout: Layout, first: Layout) -> tuple[int, ...]:
    if (layout.header is None) != (first.header is None):
        raise InputError(
            f"{file} {'has no' if layout.header is None else 'has a'} header, unlike the files before it. "
            "Give every file a header, or say which holds for all with --header or --no-header."
        )
    positions = {folded(name): at for at, name in enumerate(layout.names)}
    wanted = {folded(name): name for name in first.names}
    lacking = [f"lacks the column {name!r}" for key, name in wanted.items() if key not in positions]
    extra = [f"has the extra column {name!r}" for name in layout.names if folded(name) not in wanted]
    if lacking or extra:
        raise InputError(
            f"{file} {' and '.join(lacking[:1] + extra[:1])}, unlike the files before it. Files of one table need "
            "the same columns, in any order; choose the files with a glob."
        )
    return tuple(positions[key] for key in wanted)


def _rows(listing: Listing, dialect: _Dialect, group: _Group) -> DataFrame:
    count, width = len(dialect.order), dialect.width
    if dialect.multiline:
        frame, fits = _fields_of_records(listing, dialect, group), f"{LINE} IS NULL"
    else:
        frame, fits = _fields_of_lines(listing, dialect, group), f"size(__fields) = {width}"
    if count < width:
        fits += f" AND concat_ws('', slice(__fields, {count + 1}, {width})) = ''"
    ordered = "__fields"
    if dialect.order != tuple(range(count)):
        ordered = f"transform(array({', '.join(map(str, dialect.order))}), i -> __fields[i])"
    failure = lines.bad_line(
        f"does not have the {count} fields of the rows above it. Mend it, or pass --multiline if a quoted value "
        "holds a line break.",
        f"coalesce({LINE}, concat_ws({sql.text(dialect.separator)}, __fields))",
    )
    return rows_of(frame, listing, f"IF({fits}, {ordered}, {failure})")


def _fields_of_lines(listing: Listing, dialect: _Dialect, group: _Group) -> DataFrame:
    frame = lines.read_lines(listing, group.files, dialect.encoding, dialect.line_end)
    left_out = blank_sql(LINE, dialect.separator)
    if group.not_data:
        written = [mark + line for line in sorted(group.not_data) for mark in ("", "\ufeff")]
        left_out += f" OR {LINE} IN ({', '.join(map(sql.text, written))})"
    return frame.where(f"NOT ({left_out})").selectExpr("*", f"{fields_sql(LINE, dialect.separator)} AS __fields")


def _fields_of_records(listing: Listing, dialect: _Dialect, group: _Group) -> DataFrame:
    """Records with line breaks need Spark's own parser, which fills LINE only for a row of the wrong width."""
    encoding, separator = dialect.encoding, dialect.separator
    if separator == " " or not (encoding in lines.JAVA_NAMES or lines.is_single_byte(encoding)):
        raise InputError(
            f"{listing.place} has line breaks inside quoted values, which cannot be read with this separator or "
            "encoding. Save it as comma-separated UTF-8."
        )
    reader = listing.place.spark.read.format("csv").options(
        sep=separator,
        escape='"',
        multiLine=True,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        encoding=lines.JAVA_NAMES.get(encoding, "ISO-8859-1"),
        mode="PERMISSIVE",
        columnNameOfCorruptRecord=LINE,
    )
    names = [f"__f{at}" for at in range(dialect.width)]
    frame = lines.load(reader, listing, group.files, [*names, LINE])

    def decoded(value: str) -> str:
        return value if encoding in lines.JAVA_NAMES else lines.from_latin1(value, encoding)

    fields = f"transform(array({', '.join(names)}), v -> {trim_sql(decoded('coalesce(v, space(0))'))})"
    record = f"inline(array(struct({fields} AS __fields, {decoded(LINE)} AS {LINE})))"
    frame = frame.selectExpr(record, lines.FILE, *lines.partition_columns(listing))
    # The parser has dropped the quotes and padding, so titles and headers are recognised without them.
    noise = "[" + any_of(PADDING.replace(separator, "") + '"') + "]"
    text = f"coalesce({LINE}, concat_ws({sql.text(separator)}, __fields))"
    bare = f"trim(TRAILING {sql.text(separator)} FROM regexp_replace({text}, {sql.text(noise)}, ''))"
    left_out = {"", *(re.sub(noise, "", line).rstrip(separator) for line in group.not_data)}
    return frame.where(f"{bare} NOT IN ({', '.join(map(sql.text, sorted(left_out)))})")


def _settled(first: Layout, dialects: list[_Dialect], columns: list[Column]) -> list[str]:
    words = {character: word for word, character in reversed(SEPARATORS.items())}
    separators = sorted({words.get(dialect.separator, repr(dialect.separator)) for dialect in dialects})
    marks = {column.spelling.decimal for column in columns if column.kind == "number"} or {"."}
    settled = [
        f"encoding {' and '.join(sorted({dialect.encoding for dialect in dialects}))}",
        f"separator {' and '.join(separators)}",
        f"decimal {' and '.join(word for mark, word in (('.', 'point'), (',', 'comma')) if mark in marks)}",
        "no header (columns _c0, _c1, ...)" if first.header is None else f"header on line {first.title_lines + 1}",
    ]
    if any(dialect.multiline for dialect in dialects):
        settled.append("line breaks inside values (one task a file)")
    return settled
