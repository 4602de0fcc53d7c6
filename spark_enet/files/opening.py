"""From a location to the reader for its format."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from os import PathLike, fspath
from typing import Any
from warnings import warn

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import InputError, explained, first_line, logger, nearest
from spark_enet.files.formats import detect_format, format_by_name, head, suffix
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Table
from spark_enet.files.text.delimited import open_delimited
from spark_enet.files.text.json_lines import open_json_lines
from spark_enet.files.text.libsvm import LibsvmTable
from spark_enet.files.typed import REFUSAL, TypedTable, readable_schema
from spark_enet.runtime.private import spark_type
from spark_enet.sources.base import Reading
from spark_enet.sources.columns.schema import Field
from spark_enet.sources.delta.source import DeltaSource
from spark_enet.sources.parquet.file_table import FileTable, by_name
from spark_enet.sources.parquet.frames import frame_of
from spark_enet.sources.parquet.source import listed_once
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sources.parquet.written_values import typed_partition
from spark_enet.sources.spark.dataframe import kind_of
from spark_enet.store.direct import downloaded, listed_for_arrow
from spark_enet.store.globs import GLOB
from spark_enet.store.paths import Place
from spark_enet.store.tables import (
    LOGS,
    Listing,
    list_by_spark,
    no_connector_error,
    refuse_parts_of_tables,
    table_format,
)

_CONNECTORS = {"delta": "io.delta:delta-spark", "iceberg": "org.apache.iceberg", "hudi": "org.apache.hudi"}
_TABLE_NAME = re.compile(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`)){0,2}")
TEXT_READERS: dict[str, Callable[..., Table]] = {"csv": open_delimited, "json": open_json_lines, "libsvm": LibsvmTable}


def read_table(spark: SparkSession, path: str | PathLike[str], **options: Any) -> DataFrame:
    """A file, folder, glob or catalog table as the command line reads it. Options are its flags: `decimal="comma"`."""
    table = open_table(spark, fspath(path), InputOptions.of(**options), logger.info)
    if left_out := table.left_out():
        warn(left_out, stacklevel=2)
    return table.frame()


def open_table(spark: SparkSession, location: str, options: InputOptions, note: Callable[[str], None]) -> Table:
    """Open a file, folder, glob or catalog table from its start or its footers, and `note` what was settled."""
    if not location.strip():
        raise InputError("The input is empty. Give a file, a folder, a glob or a table's name.")
    table = _open(spark, location, options)
    for name in options.keep_na or ():
        table.resolve(name)
    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(table.columns.values()).items())
    note(f"Reading {location} as {table.format} (columns: {kinds}){': ' if table.summary else ''}{table.summary}.")
    return table


def _open(spark: SparkSession, location: str, options: InputOptions) -> Table:
    if options.format == "table":
        return _open_catalog_table(spark, location, options)
    place = Place.of(spark, location)
    managed, is_beyond_spark = table_format(place), place.through_spark() is None
    if managed and options.format not in (None, managed):
        raise InputError(
            f"{location} is a {managed.title()} table, whose bare files may hold deleted rows. Leave --format out."
        )
    if format := managed or (options.format if options.format in _CONNECTORS else None):
        if is_beyond_spark and format != "delta":
            raise no_connector_error(place, "read")
        options.check_against(format)
        if is_beyond_spark:
            return _open_by_log(spark, location, options)  # the location may have keys, which Spark would log
        return (_open_delta if format == "delta" else _open_by_connector)(spark, format, place.uri, options)
    if is_beyond_spark and (files := place.files(place.path if place.is_glob() else None)) is not None:
        return _open_without_connector(location, place, files, options)
    if is_beyond_spark or (listing := list_by_spark(place)) is None:
        if options.format is None and _is_catalog_table(spark, location):
            return _open_catalog_table(spark, location, options)
        what = "No file matches" if GLOB.search(location) else "There is no file, folder or table"
        raise InputError(f"{what} {location}.{place.hint(*([] if '/' in location else _table_names(spark, '')))}")
    return _open_files(location, listing, options)


def _open_without_connector(location: str, place: Place, files: Sequence[Place], options: InputOptions) -> Table:
    """The tasks read a Parquet table with pyarrow. Any other files are copied to where Spark can read them."""
    if not files:
        raise InputError(f"{place} holds no data. Spark passes over empty files and names that start with _ or a dot.")
    refuse_parts_of_tables(place, files, list(LOGS))
    if {options.format or format_by_name(file.name) for file in files} == {"parquet"} and not place.is_glob():
        options.check_against("parquet")
        return open_parquet(place.spark, location, options)
    listing = list_by_spark(downloaded(place, files))
    assert listing is not None
    table = _open_files(location, listing, options)
    table.location = location
    return table


def _open_files(location: str, listing: Listing, options: InputOptions) -> Table:
    format = options.format or _format_of(listing)
    options.check_against(format)
    with explained(f"Cannot read {location} as {format}"):
        if format in TEXT_READERS:
            return TEXT_READERS[format](listing, options)
        return _open_typed(format, location, listing, options)


def _open_typed(format: str, location: str, listing: Listing, options: InputOptions) -> Table:
    # Without mergeSchema Spark takes one file's columns, and silently drops those that only others have.
    reader = listing.place.spark.read.format(format).option("mergeSchema", len(listing.files) > 1)
    try:
        return TypedTable(format, location, reader.load(listing.pattern), options)
    except Exception as error:
        if format != "parquet" or not REFUSAL.search(str(error)):
            raise
        refusal = first_line(error)
    try:
        storage, paths = listed_for_arrow(listing.place.spark, [file.uri for file in listing.files])
        schema, unreadable = readable_schema(StoredFiles(storage), paths)
    except InputError as reason:
        raise InputError(f"{refusal} Nor can the other columns be found without Spark: {reason}") from None
    return TypedTable(format, location, reader.schema(schema).load(listing.pattern), options, unreadable)


def _format_of(listing: Listing) -> str:
    examples = {format_by_name(file.name) or re.sub(r"\.\d+$", "", suffix(file.name)): file for file in listing.files}
    if len(examples) > 1:
        one, other, *_ = examples.values()
        raise InputError(
            f"{listing.place} holds files of different kinds, such as {one} and {other}. Choose the table's "
            "files with a glob, such as 'folder/*.csv', or set --format if they are all alike."
        )
    for file in listing.files:
        if start := head(file, 2**16):
            return detect_format(str(file), start)
    raise InputError(f"{listing.place} is empty.")


def _open_delta(spark: SparkSession, format: str, location: str, options: InputOptions) -> Table:
    """By its log; failing that, by Spark's connector."""
    try:
        return _open_by_log(spark, location, options)
    except InputError as reason:
        logger.info("Trying Spark's Delta connector: %s", reason)
        try:
            return _open_by_connector(spark, format, location, options)
        except InputError as error:
            raise InputError(f"{error} Nor can it be read without one: {reason}") from None


def _open_by_log(spark: SparkSession, location: str, options: InputOptions) -> Table:
    source = DeltaSource(spark, location, trim=True).at()
    table = TypedTable("delta", location, source.to_frame(), options)
    table.source, table.summary = source, f"version {source.version}"
    return table


def _open_by_connector(spark: SparkSession, format: str, location: str, options: InputOptions) -> Table:
    try:
        return TypedTable(format, location, spark.read.format(format).load(location), options)
    except Exception as error:
        if re.search("DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source", str(error)):
            raise InputError(
                f"{location} is read as a {format.title()} table, but this Spark has no connector for that format. "
                f"Add it ({_CONNECTORS[format]}) to spark.jars.packages, or export the table to Parquet."
            ) from None
        raise InputError(f"Cannot read {location} as {format}: {first_line(error)}") from None


def _is_catalog_table(spark: SparkSession, name: str) -> bool:
    with explained(f"There is no path {name}, and the catalog cannot be asked for such a table"):
        return bool(_TABLE_NAME.fullmatch(name)) and spark.catalog.tableExists(name)


def _open_catalog_table(spark: SparkSession, name: str, options: InputOptions) -> Table:
    options.check_against("table")
    try:
        return TypedTable("table", name, spark.table(name), options)
    except Exception as error:
        if "TABLE_OR_VIEW_NOT_FOUND" not in str(error):
            raise InputError(f"Cannot read the table {name}: {first_line(error)}") from None
    database, _, last = name.rpartition(".")
    raise InputError(f"The catalog has no table {name}. {nearest(last, _table_names(spark, database))}")


def _table_names(spark: SparkSession, database: str) -> list[str]:
    with suppress(Exception):  # The database may be the mistyped part.
        return [table.name for table in spark.catalog.listTables(database or None)]
    return []


def open_parquet(spark: SparkSession, location: str, options: InputOptions) -> Table:
    """As Spark's reader does with mergeSchema, it has the columns of every file, and then the partitions."""
    source, listing, store = listed_once(spark, location)
    paths = [file.key for file in listing.files]
    partitions = {key: typed_partition(texts) for key, texts in listing.partitions.items()}
    merged, unreadable = readable_schema(store, paths)
    stored = [field for field in merged if field.name.lower() not in map(str.lower, partitions)]
    fields = [field.jsonValue() for field in stored]
    fields += [{"name": key, "type": spark_type(values.type).jsonValue()} for key, values in partitions.items()]
    match = by_name([Field(each.name, kind_of(each.dataType), each.dataType.simpleString()) for each in stored], None)
    frame = frame_of(FileTable(spark, store, paths, partitions, Reading("direct")), fields, match)
    table = TypedTable("parquet", location, frame, options, unreadable)
    table.source = source
    return table
