"""A DataFrame whose Parquet files the tasks read, and whose steps they compute. Any doubt raises Unreadable."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import Damaged, InputError, Unreadable, reason_of
from spark_enet.results.encoding import Features
from spark_enet.runtime.handles import classic_context, hadoop_path
from spark_enet.runtime.session import READ_AGAIN
from spark_enet.sources.base import Reading
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.fingerprints import fingerprint
from spark_enet.sources.parquet.file_table import FileTable, Listed, Selection, once_a_schema, row_bytes
from spark_enet.sources.parquet.query_reader import QueryReader, is_stored_as
from spark_enet.sources.parquet.row_groups import Piece
from spark_enet.sources.parquet.scan import BoundParquet, BoundPartitions
from spark_enet.sources.parquet.splits import SPLIT_MB, Footer, cut, rows_in, split
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sources.plans import listing
from spark_enet.sources.plans.caches import MILLISECOND, require_older_than_cache
from spark_enet.sources.plans.catalyst import reading_plan, selected
from spark_enet.sources.plans.physical import FilePlan, file_plan
from spark_enet.sources.plans.proof import require_same_random_rows
from spark_enet.sources.query.conditions import Condition
from spark_enet.sources.query.tree import (
    INTEGERS,
    NUMBERS,
    TYPES,
    VECTOR,
    Column,
    Expression,
    Filter,
    Query,
    Random,
    Stored,
)
from spark_enet.sources.spark.dataframe import schema_of
from spark_enet.sources.spark.staged import described_by_stages
from spark_enet.store.arrow import ArrowStore
from spark_enet.store.direct import for_arrow, listed_for_arrow
from spark_enet.store.stamps import SECOND, Stamp

# With more rows in a partition, finding its random rows would take a Python worker over 1 GB.
MOST_SORTED_ROWS, MOST_SAMPLED_ROWS = 4_000_000, 12_000_000
# A few partitions would leave cores idle, so they are cut. Each task that shares one sorts it all, which in a store
# would fetch it again.
FEW_PARTITIONS, RUNS_A_PARTITION = 32, 4
MOST_REMEMBERED_ROWS = 100_000_000  # a split of so many takes about 16 MB, on the driver and in each later task
_PARTITION_TYPES = {**TYPES, "timestamp": pa.int64(), "timestamp_ntz": pa.int64()}  # as Spark holds them


def bind_directly(frame: DataFrame, roles: Roles, features: Features | None) -> BoundParquet:
    return list_directly(frame, roles, listing.MOST_FILES).bound(features)


def is_read_directly(frame: DataFrame, column: str) -> bool:
    """Whether the plan for that one column shows only files and steps that the tasks can take."""
    if classic_context(frame.sparkSession) is None:
        return False
    with suppress(Unreadable), reading_plan(frame.sparkSession):
        listing.require_plain_parquet(file_plan(selected(frame, [column]), [column]).scan.relation())
        return True
    return False


def list_directly(frame: DataFrame, asked: Roles, most_files: float) -> Listed:
    spark, table = frame.sparkSession, schema_of(frame)
    roles = table.resolve(asked)
    if classic_context(spark) is None:
        raise Unreadable("Spark Connect shows no plan")
    names = list(dict.fromkeys([*roles.features, *roles.scalars]))
    with reading_plan(spark):
        plan = file_plan(selected(frame, names), names)
        _require_plain_roles(plan, roles)
        listing.require_plain_parquet(plan.scan.relation())
        keys = listing.partition_keys(plan.scan.relation())
        listed = listing.listed_files(spark, plan.scan, {each.name for each in plan.stored.values()}, most_files)
        ranges = listing.spark_partitions(spark, plan.scan, listed) if plan.query.is_random else None
    first = table.require(roles.features[0], "column", *schema.KINDS)
    in_files = {number: each for number, each in plan.stored.items() if each.name not in keys}
    direct = _Direct(frame, roles, first, plan, in_files, ranges)
    return Listed(_file_table(frame, plan, listed, keys), roles, first, direct.bind, direct.selection)


@dataclass(frozen=True)
class _Direct:
    """A frame whose plan has been read. `in_files` has no partition columns. `ranges` are Spark's own partitions."""

    frame: DataFrame
    roles: Roles
    first: schema.Field
    plan: FilePlan
    in_files: dict[int, Stored]
    ranges: Sequence[Sequence[listing.Range]] | None

    def bind(self, files: FileTable, features: Features | None) -> BoundParquet:
        spark, roles, plan = self.frame.sparkSession, self.roles, self.plan
        vector = plan.query.resolved(plan.query.outputs[self.first.name])
        lists = plan.stored[vector.number].name if roles.vector and isinstance(vector, Column) else None
        match = once_a_schema(lambda path, stored: _match(self.in_files, plan.query.computed_from, path, stored))
        footers = files.footers(
            match, lists, _first_condition(plan.query, self.in_files), midpoints=self.ranges is not None
        )
        if roles.vector and lists is None:
            columns, density = described_by_stages(self.frame, roles, features, plan.query)
        else:
            columns, density = files.described(footers, roles, features, self.first, lists or "")
        size = max(row_bytes(footers, columns, density), 8 * len(plan.query.computed_from))
        reader = QueryReader(files.store.storage, [], columns, size, query=plan.query, stored=plan.stored)
        if self.ranges is None:
            reader = replace(reader, splits=split(footers, size, SPLIT_MB))
            return BoundParquet(spark, reader, footers, density, files.how)
        splits = _splits_as_sparks(plan, self.ranges, footers)
        require_same_random_rows(spark)
        reader = _in_partitions(reader, splits)
        return BoundPartitions(spark, reader, footers, density, files.how)

    def selection(self) -> Selection | None:
        """Of many roots, the first and the last stand for the rest."""
        spark, plan = self.frame.sparkSession, self.plan
        if plan.query.is_random:
            return None
        with reading_plan(spark):
            roots = listing.root_paths(plan.scan.relation())
        places = [for_arrow(spark, root) for root in {roots[0], roots[-1]}]
        steps = _steps_but_limits(plan.query, plan.stored, self.in_files)
        return Selection(places, steps, _first_condition(plan.query, self.in_files).limits)


def _in_partitions(reader: QueryReader, partitions: Mapping[int, Sequence[Piece]]) -> QueryReader:
    most = 1 if reader.storage.is_remote or len(partitions) > FEW_PARTITIONS else RUNS_A_PARTITION
    splits, places = [], []
    for number, pieces in partitions.items():
        start = 0
        for run in cut(pieces, reader.row_bytes, most):
            splits.append(run)
            places.append((number, start))
            start += rows_in(run)
    remembers = reader.query.sorts and sum(map(rows_in, splits)) <= MOST_REMEMBERED_ROWS
    return replace(reader, splits=splits, partitions=partitions, places=places, known={} if remembers else None)


def _require_plain_roles(plan: FilePlan, roles: Roles) -> None:
    """Spark and pyarrow may round a decimal to different doubles, and they write a fraction's level differently."""
    for name, column in plan.query.outputs.items():
        if name in roles.categorical:
            is_plain = column.kind in (*INTEGERS, "string", "boolean")
        else:
            is_plain = column.kind == VECTOR or column.kind.removeprefix("array of ") in NUMBERS
        if not is_plain:
            raise Unreadable(f"column {name!r} has a type that only Spark reads exactly")


def _file_table(frame: DataFrame, plan: FilePlan, listed: Sequence[listing.File], keys: Sequence[str]) -> FileTable:
    try:
        storage, paths = listed_for_arrow(frame.sparkSession, [file.uri for file in listed])
    except InputError as error:
        raise Unreadable(reason_of(error)) from None
    partitions = {}
    for column in (each for each in plan.stored.values() if each.name in keys):
        if column.kind not in _PARTITION_TYPES:
            raise Unreadable(f"column {column.name!r} has a type that only Spark reads exactly")
        values = [file.partition[column.name] for file in listed]
        partitions[column.name] = pa.array(values, _PARTITION_TYPES[column.kind])
    sizes = {path: file.size for path, file in zip(paths, listed, strict=True)}
    table = FileTable(frame.sparkSession, StoredFiles(storage), paths, partitions, Reading("direct"), sizes=sizes)
    now = table.store.stamps(paths)
    pairs = zip(paths, listed, strict=True)
    stamps = {path: _as_listed(frame.sparkSession, plan, storage, then, now[path]) for path, then in pairs}
    if plan.is_cached:
        with reading_plan(frame.sparkSession):
            require_older_than_cache(frame.sparkSession, plan, storage, stamps)
    return table


def _as_listed(
    spark: SparkSession, plan: FilePlan, storage: ArrowStore, then: listing.File, now: Stamp | None
) -> Stamp:
    """Spark reads a file up to the size that it listed, so of a longer one it silently takes a part.

    A cache keeps its rows when a file is written again, even at the same size.
    """
    if now is None:
        raise Unreadable(f"pyarrow does not find {then.uri}")
    if now.size != then.size:
        if not plan.cache_is_full and _size_to_spark(spark, then.uri) == now.size:
            raise Damaged(f"{then.uri} has {now.size:,} bytes, where Spark listed {then.size:,}. {READ_AGAIN}")
        raise Unreadable(f"{then.uri} has changed since Spark listed it, or is another file to pyarrow")
    unit = SECOND if storage.is_remote else MILLISECOND
    if plan.is_cached and now.modified // unit != then.modified * MILLISECOND // unit:
        raise Unreadable(f"it is cached, and {then.uri} has changed since Spark listed it")
    return now


def _size_to_spark(spark: SparkSession, uri: str) -> int | None:
    """It may differ from pyarrow's, as under client-side encryption."""
    with suppress(Exception):
        filesystem, path = hadoop_path(spark, uri)
        return int(filesystem.getFileStatus(path).getLen())
    return None


def _match(columns: dict[int, Stored], computed_from: set[int], path: str, stored: pa.Schema) -> dict[str, str | None]:
    """Each column must be there once, with the very name and type that Spark expects.

    The type of one that is only sorted by is checked if the sort comes to it.
    """
    alike, types = Counter(name.lower() for name in stored.names), dict(zip(stored.names, stored.types, strict=True))
    for number, column in columns.items():
        is_there = column.name in types and alike[column.name.lower()] == 1
        if not is_there or (number in computed_from and not is_stored_as(types[column.name], column.kind)):
            raise Unreadable(f"{path} lacks column {column.name!r}, or has it with another type")
    return {}


def _splits_as_sparks(
    plan: FilePlan, partitions: Sequence[Sequence[listing.Range]], footers: Sequence[Footer]
) -> dict[int, list[Piece]]:
    """By partition number, for those that have rows. A row group belongs to the range that holds its midpoint."""
    splits: dict[int, list[Piece]] = {}
    for number, ranges in enumerate(partitions):
        for each in ranges:
            footer = footers[each.file]
            groups = [
                at for at, mid in enumerate(footer.midpoints) if each.start <= mid < each.stop and footer.rows[at]
            ]
            if groups:
                splits.setdefault(number, []).append(replace(footer.piece, row_groups=tuple(groups)))
    if not splits or sum(map(rows_in, splits.values())) != sum(sum(footer.rows) for footer in footers):
        raise Unreadable("it has no rows, or Spark's partitions do not hold each row group once")
    if max(map(rows_in, splits.values())) > (MOST_SORTED_ROWS if plan.query.sorts else MOST_SAMPLED_ROWS):
        raise Unreadable("a partition has too many rows to split in a task; lower spark.sql.files.maxPartitionBytes")
    return splits


def _steps_but_limits(query: Query, stored: Mapping[int, Stored], in_files: Mapping[int, Stored]) -> Any:
    """For a query that draws no random rows, so that the order of its filters is no matter.

    A column's number is the session's own. It is replaced by the column's name, or by what it is computed from.
    """

    @cache
    def of_column(number: int) -> str:
        return of(query.definitions[number]) if number in query.definitions else fingerprint(stored[number])

    def of(expression: Expression) -> str:
        if isinstance(expression, Column):
            return of_column(expression.number)
        return fingerprint(replace(expression, operands=()), [of(each) for each in expression.operands])

    conditions = sorted(set(map(of, _first_condition(query, in_files).other_terms)))
    return [{name: of(column) for name, column in query.outputs.items()}, conditions]


def _first_condition(query: Query, in_files: Mapping[int, Stored]) -> Condition:
    """The filters that come before any random number, so that a row which fails one might as well not be there."""
    steps = takewhile(lambda step: not isinstance(step, Random), query.steps)
    names = {number: column.name for number, column in in_files.items()}
    return Condition.of([step.condition for step in steps if isinstance(step, Filter)], names)
