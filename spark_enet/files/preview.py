"""A local file as far as it can be known before Spark starts: its columns, and its first rows."""

from collections.abc import Sequence
from itertools import islice
from typing import NoReturn

import pyarrow as pa

from spark_enet.files.formats import COMPRESSED, detect_format, head
from spark_enet.files.opening import TEXT_READERS
from spark_enet.files.options import InputOptions
from spark_enet.files.table import ENOUGH_LEVELS, Start, Table
from spark_enet.files.typed import EXAMINED_CHARACTERS, EXAMINED_ROWS, WithSchema, readable_schema
from spark_enet.results.levels import as_text
from spark_enet.sources.columns.arrow import floats
from spark_enet.sources.parquet.row_groups import opened
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sql import PADDING
from spark_enet.store.arrow import DISK
from spark_enet.store.globs import literal
from spark_enet.store.paths import Place
from spark_enet.store.tables import Listing

START_CELLS = 400_000


def preview(location: str, options: InputOptions) -> Table | None:
    """It has no frames. None unless the location is one file of CSV, JSON Lines or Parquet that Python can unpack."""
    place = Place.of(None, location)
    if not place.is_file() or place.name.endswith(COMPRESSED[2:]) or not (start := head(place, 2**16)):
        return None
    format = options.format or detect_format(str(place), start)
    if format not in ("csv", "json", "parquet"):
        return None
    options.check_against(format)
    if format == "parquet":
        table: Table = _ParquetPreview(place, location, options)
        if not _has_plain_types(place, table):
            return None
    else:
        table = TEXT_READERS[format](Listing.of(place, literal(place.uri), [place], 0), options)
    table.has_frames = False
    return table


def _has_plain_types(file: Place, table: Table) -> bool:
    """Whether every column that is neither numbers nor text is a date or a time. Spark may make more of another."""
    with opened(DISK, file.path) as parquet:
        temporal = {field.name for field in parquet.schema_arrow if pa.types.is_temporal(field.type)}
    return all(name in temporal for name, kind in table.columns.items() if kind == "other")


class _ParquetPreview(WithSchema):
    def __init__(self, file: Place, location: str, options: InputOptions) -> None:
        schema, unreadable = readable_schema(StoredFiles(DISK), [file.path])
        super().__init__("parquet", location, schema, options, unreadable)
        self._file, self._stored = file, dict(zip(self._types, schema.names, strict=True))

    def _first(self, names: Sequence[str], rows: int) -> tuple[dict[str, pa.Array], bool]:
        """And whether they are all the rows."""
        with opened(DISK, self._file.path, buffer_size=1 << 20) as file:
            stored = [self._stored[name] for name in names]
            batches = list(islice(file.iter_batches(rows, columns=stored), 1))
            first = pa.Table.from_batches(batches) if batches else file.schema_arrow.empty_table()
            is_all = len(first) == file.metadata.num_rows
        return {name: first[self._stored[name]].combine_chunks() for name in names}, is_all

    def _first_texts(self, names: Sequence[str]) -> dict[str, list[str]]:
        first, _ = self._first(names, EXAMINED_ROWS)
        return {name: [text[:EXAMINED_CHARACTERS] for text in _texts(first[name].drop_null())] for name in names}

    def start(self, names: Sequence[str]) -> Start | None:
        if not all(self.columns[name] in ("number", "text") for name in names):
            return None
        first, is_all = self._first(names, max(START_CELLS // len(names), 1))
        is_number = {name: self.columns[name] == "number" and not self.is_written_as_text(name) for name in names}
        return Start({name: floats(each) if is_number[name] else _texts(each) for name, each in first.items()}, is_all)

    def more_values(self, name: str) -> tuple[Sequence[str], bool]:
        first, is_all = self._first([name], ENOUGH_LEVELS)
        return _texts(first[name]), is_all

    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> NoReturn:
        raise NotImplementedError("a preview has no frames")


def _texts(values: pa.Array) -> list[str]:
    """A null is empty."""
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        values = values.cast(pa.large_binary())  # it may not be UTF-8
    return ["" if value is None else as_text(value).strip(PADDING) for value in values.to_pylist()]
