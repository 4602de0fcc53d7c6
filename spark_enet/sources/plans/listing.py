"""The files of a scan, as Spark has listed them and as it splits them into partitions."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from pyspark.sql import SparkSession

from spark_enet.errors import Unreadable
from spark_enet.runtime.handles import jvm_class
from spark_enet.sources.plans.catalyst import class_of, texts

MOST_FILES = 20_000  # beyond this the footers take too long to read
_INDEXES = ("InMemoryFileIndex", "CatalogFileIndex")
# Options that only choose files, and those of CSV and JSON that scripts pass to Parquet's reader, which ignores them.
_HARMLESS_OPTIONS = {
    *("path", "paths", "basepath", "mergeschema", "recursivefilelookup", "pathglobfilter"),
    *("modifiedbefore", "modifiedafter", "compression", "serialization.format"),
    *("header", "inferschema", "sep", "delimiter", "quote", "escape", "multiline", "encoding", "charset", "mode"),
    *("nullvalue", "nanvalue", "emptyvalue", "comment", "dateformat", "timestampformat", "samplingratio", "linesep"),
}
_STATUS = re.compile(r"FileStatus\{path=(.*); isDirectory=false; length=(\d+); .*modification_time=(\d+);", re.DOTALL)
_RANGE = re.compile(r"path: (\S*), range: (\d+)-(\d+), partition values: ")


@dataclass(frozen=True)
class File:
    """`modified` is in milliseconds since 1970. `partition` has its folder's values for the wanted keys."""

    uri: str
    size: int
    modified: int
    partition: dict[str, Any]


@dataclass(frozen=True)
class Range:
    """Bytes of the file at this position in the list."""

    file: int
    start: int
    stop: int


def require_plain_parquet(relation: Any) -> None:
    if class_of(relation.fileFormat()) != "ParquetFileFormat":
        raise Unreadable("it is not made of plain Parquet files")
    if class_of(relation.location()) not in _INDEXES:
        raise Unreadable("a log, or some other index, lists its files")
    if others := {key.lower() for key in texts(relation.options().keys())} - _HARMLESS_OPTIONS:
        raise Unreadable(f"it has the read option {min(others)!r}")


def partition_keys(relation: Any) -> list[str]:
    return [field["name"] for field in json.loads(relation.partitionSchema().json())["fields"]]


def root_paths(relation: Any) -> list[str]:
    return texts(relation.location().rootPaths())


def listed_files(spark: SparkSession, scan: Any, wanted_keys: Collection[str], most: float) -> list[File]:
    """Those that the scan itself has chosen. It lists them once, so a cache's are those that fill the cache."""
    relation, chosen = scan.relation(), scan.selectedPartitions()
    is_array = class_of(chosen).startswith("[")  # before Spark 4
    folders = _as_sequence(spark, chosen).iterator() if is_array else chosen.filePartitionIterator()
    schema = relation.partitionSchema()
    keys = [(key, at, schema.apply(at).dataType()) for at, key in enumerate(partition_keys(relation))]
    files: list[File] = []
    while folders.hasNext():
        folder = folders.next()
        values = {key: folder.values().get(at, kind) for key, at, kind in keys if key in wanted_keys}
        values = {key: value.toString() if hasattr(value, "toString") else value for key, value in values.items()}
        files += [File(*status, values) for status in _statuses(folder.files().toVector())]
        if len(files) > most:
            raise Unreadable(f"it has over {most:,} files, whose footers take too long to read")
    if not files or len({file.uri for file in files}) < len(files):
        raise Unreadable("it has no files, or one twice")
    return files


def _statuses(statuses: Any) -> list[tuple[str, int, int]]:
    """From their text; or one by one, for a filesystem whose statuses wrap others and print nothing."""
    found = [_STATUS.search(text) for text in texts(statuses)]
    if all(each and ":/" in each[1] for each in found):
        return [(each[1], int(each[2]), int(each[3])) for each in found if each]
    each_one = map(statuses.apply, range(len(found)))
    return [(status.getPath().toString(), status.getLen(), status.getModificationTime()) for status in each_one]


def spark_partitions(spark: SparkSession, scan: Any, files: list[File]) -> list[list[Range]]:
    """What each of Spark's own tasks would read, in order. A scan works that out once, so a cache's stays as it was."""
    if scan.relation().bucketSpec().isDefined():
        raise Unreadable("it draws random rows from a bucketed table")
    positions = {_without_empty_host(file.uri): at for at, file in enumerate(files)}

    def parsed(text: str) -> Range:
        [(uri, start, stop)] = _RANGE.findall(text)
        return Range(positions[_without_empty_host(unquote(uri))], int(start), int(stop))

    partitions, found = scan.inputRDD().filePartitions().iterator(), []
    while partitions.hasNext():
        found.append([parsed(text) for text in texts(_as_sequence(spark, partitions.next().files()))])
    if len(found) > 1 and class_of(scan.outputPartitioning()) == "SinglePartition$":
        raise Unreadable("it draws random rows from partitions that Spark joins in a single task")
    return found


def _as_sequence(spark: SparkSession, array: Any) -> Any:
    return jvm_class(spark, "scala.Predef").genericWrapArray(array)


def _without_empty_host(uri: str) -> str:
    return re.sub(r"^([\w+.-]+):///", r"\1:/", uri)
