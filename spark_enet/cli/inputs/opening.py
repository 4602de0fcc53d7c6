"""From a location to the reader for its format."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from pyspark.sql import SparkSession

from spark_enet.cli.inputs.delimited import open_delimited
from spark_enet.cli.inputs.formats import detect_format, format_by_name, suffix
from spark_enet.cli.inputs.json_lines import open_json_lines
from spark_enet.cli.inputs.libsvm import LibsvmTable
from spark_enet.cli.inputs.listing import Listing, list_files, not_found, table_format
from spark_enet.cli.inputs.options import InputOptions
from spark_enet.cli.inputs.storage import Storage, display, explained
from spark_enet.cli.inputs.table import Table
from spark_enet.cli.inputs.typed import TypedTable
from spark_enet.errors import InputError, first_line, nearest

_CONNECTORS = {"delta": "io.delta:delta-spark", "iceberg": "org.apache.iceberg", "hudi": "org.apache.hudi"}
_TABLE_NAME = re.compile(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`))*")


def open_table(spark: SparkSession, location: str, options: InputOptions, note: Callable[[str], None]) -> Table:
    """Open a file, folder, glob or catalog table from its start or its footers, and `note` what was settled."""
    if not location.strip():
        raise InputError("The input is empty. Give a file, a folder, a glob or a table's name.")
    table = _open(Storage(spark), location, options)
    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(table.columns.values()).items())
    note(f"Reading {location} as {table.format} (columns: {kinds}){': ' if table.summary else ''}{table.summary}.")
    return table


def _open(storage: Storage, location: str, options: InputOptions) -> Table:
    if options.format == "table":
        return _open_catalog_table(storage.spark, location, options)
    managed = table_format(storage, location.rstrip("/"))
    if managed and options.format not in (None, managed):
        raise InputError(
            f"{location} is a {managed.title()} table, whose bare files may hold deleted rows. Leave --format out."
        )
    if format := managed or (options.format if options.format in _CONNECTORS else None):
        return _open_by_connector(storage.spark, format, location, options)
    listing = list_files(storage, location)
    if listing is None:
        if options.format is None and _is_catalog_table(storage.spark, location):
            return _open_catalog_table(storage.spark, location, options)
        raise not_found(storage, location)
    format = options.format or _format_of(storage, listing)
    options.check_against(format)
    with explained(f"Cannot read {location} as {format}"):
        if format == "csv":
            return open_delimited(storage, listing, options)
        if format == "json":
            return open_json_lines(storage, listing, options)
        if format == "libsvm":
            return LibsvmTable(storage, listing, options)
        # Without mergeSchema Spark takes one file's columns, and silently drops those that only others have.
        reader = storage.spark.read.format(format).option("mergeSchema", len(listing.files) > 1)
        return TypedTable(format, location, reader.load(listing.pattern), options)


def _format_of(storage: Storage, listing: Listing) -> str:
    examples = {format_by_name(file) or re.sub(r"\.\d+$", "", suffix(file)): file for file in listing.files}
    if len(examples) > 1:
        one, other = (display(file) for file in list(examples.values())[:2])
        raise InputError(
            f"{listing.location} holds files of different kinds, such as {one} and {other}. Choose the table's "
            "files with a glob, such as 'folder/*.csv', or set --format if they are all alike."
        )
    for file in listing.files:
        if start := storage.head(file, 2**16).data:
            return detect_format(display(file), start)
    raise InputError(f"{listing.location} is empty.")


def _open_by_connector(spark: SparkSession, format: str, location: str, options: InputOptions) -> Table:
    options.check_against(format)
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
    if not _TABLE_NAME.fullmatch(name):
        return False
    with explained(f"There is no path {name}, and the catalog cannot be asked for such a table"):
        return name.count(".") < 3 and spark.catalog.tableExists(name)


def _open_catalog_table(spark: SparkSession, name: str, options: InputOptions) -> Table:
    options.check_against("table")
    try:
        return TypedTable("table", name, spark.table(name), options)
    except Exception as error:
        if "TABLE_OR_VIEW_NOT_FOUND" not in str(error):
            raise InputError(f"Cannot read the table {name}: {first_line(error)}") from None
    database, _, last = name.rpartition(".")
    known: list[str] = []
    with suppress(Exception):  # The database may be the mistyped part.
        known = [table.name for table in spark.catalog.listTables(database or None)]
    raise InputError(f"The catalog has no table {name}. {nearest(last, known)}")
