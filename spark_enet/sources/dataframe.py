"""A DataFrame as a source. Only the needed columns leave the JVM, packed into one array a row."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_enet import sql
from spark_enet.errors import InputError, logger
from spark_enet.results.encoding import MAX_LEVELS, Features, as_text
from spark_enet.runtime.private import classic_context, plan_nodes
from spark_enet.runtime.session import batches_sized_for, cores, named_stage
from spark_enet.sources import base, schema
from spark_enet.sources.arrow import PackedReader
from spark_enet.sources.partitions import Partitions, partitions
from spark_enet.sources.runner import run_scan
from spark_enet.sources.validation import Columns, Roles

# Plans made of these alone are counted from Parquet footers, or with no reading at all.
_COUNTED_FREELY = re.compile(r"== Physical Plan|(Project|ColumnarToRow|FileScan parquet|Range|LocalTableScan|Union)\b")
PARTITION_BYTES = 128 << 20  # Spark's default, and so the guess at a partition's size


def kind_of(data_type: T.DataType) -> str:
    if isinstance(data_type, T.NumericType | T.BooleanType):
        return schema.NUMBER
    if isinstance(data_type, T.StringType | T.VarcharType | T.CharType):
        return schema.TEXT
    if isinstance(data_type, T.ArrayType) and kind_of(data_type.elementType) == schema.NUMBER:
        return schema.ARRAY
    return schema.VECTOR if type(data_type).__name__ == "VectorUDT" else schema.OTHER


def schema_of(frame: DataFrame) -> schema.Schema:
    return schema.Schema(
        schema.Field(field.name, kind_of(field.dataType), field.dataType.simpleString(), field.metadata or {})
        for field in frame.schema.fields
    )


@dataclass
class DataFrameSource:
    frame: DataFrame
    columns: Columns
    kind: str  # of the features: NUMBER for plain columns
    known_rows: int | None = None
    levels_seconds: float | None = None
    _partitions: Partitions | None = None

    @classmethod
    def bind(cls, frame: DataFrame, roles: Roles, features: Features | None = None) -> DataFrameSource:
        """`features` are a fitted model's; without them, widths and levels are taken from the table."""
        if frame.isStreaming:
            raise InputError(
                "A streaming DataFrame cannot be scanned. Fit on a batch of it, such as a table it writes."
            )
        table = schema_of(frame)
        roles = table.resolve(roles)
        if roles.vector:
            field = table.require(roles.features[0], "featuresCol", schema.VECTOR, schema.ARRAY)
            if features is None:
                width = (
                    _first_row(frame, field.name, field.kind)[0] if (known := field.declared_width()) is None else known
                )
                features = Features.packed(field.name, width, field.attribute_names())
            return cls(frame, Columns(roles, features), field.kind)
        if features is None and roles.categorical:
            logger.info("levels ...")
            start = time.perf_counter()
            rows, levels = find_levels(frame, roles.categorical)
            columns = Columns(roles, Features.plain(roles.features, levels))
            return cls(frame, columns, schema.NUMBER, rows, time.perf_counter() - start)
        return cls(frame, Columns(roles, features or Features.plain(roles.features)), schema.NUMBER)

    @property
    def costs(self) -> base.Costs:
        """Spark turns columns into rows and back, and the more of them, the slower. A plan adds what it computes."""
        plain = self.kind == schema.NUMBER
        read = 50.0 + 0.05 * len(self.columns.features.columns) * plain
        return base.Costs(read, cores=cores(self.frame.sparkSession))

    def extent(self) -> base.Extent:
        features = self.columns.features
        stored = len(features.columns)
        if features.vector:
            stored = _first_row(self.frame, features.columns[0], self.kind)[1]
        return base.Extent(self.known_rows or self.parts().count * PARTITION_BYTES / (8 * stored + 8), stored)

    def parts(self) -> base.Parts:
        if self._partitions is None:
            with self._sized(), named_stage(self.frame.sparkSession, "plan"):
                self._partitions = partitions(self.frame, self._pack)
        return self._partitions.parts

    def count(self) -> base.RowCount:
        if self.known_rows is not None:
            return base.RowCount(self.known_rows, scanned=False)
        nothing = self.frame.select()
        with named_stage(self.frame.sparkSession, "count"):
            rows = nothing.count()
        nodes = plan_nodes(nothing)
        return base.RowCount(rows, scanned=not nodes or not all(_COUNTED_FREELY.match(node) for node in nodes))

    def scan(self, job: base.Scan[base.T], stage: str, sample: base.Sample | None = None) -> base.Scanned[base.T]:
        reader = PackedReader(self.columns, levels_are_complete=self.levels_seconds is not None)
        # With the number of tasks known, a few Gram matrices need no stage to merge them.
        tasks = self.parts().count if job.task_bytes and classic_context(self.frame.sparkSession) else None
        with self._sized():
            return run_scan(self._rows(sample), reader, self.columns, job, stage, tasks)

    def _sized(self) -> AbstractContextManager[None]:
        return batches_sized_for(self.frame.sparkSession, 8 * (self.columns.features.width + 1))

    def _rows(self, sample: base.Sample | None) -> DataFrame:
        if sample is None:
            return self._pack(self.frame) if self._partitions is None else self._partitions.whole
        if sample.parts is None:
            return self._pack(self.frame.sample(False, sample.fraction, _spread(sample.seed)))
        assert self._partitions is not None
        return self._partitions.only(list(sample.parts))

    def _pack(self, frame: DataFrame) -> DataFrame:
        """A column `values` of doubles and, for vectors and arrays, the scalars before it."""
        features, roles = self.columns.features, self.columns.roles
        scalars = [sql.SPARK.as_double(sql.name(column)) for column in roles.scalars]
        if self.kind == schema.NUMBER:
            return frame.selectExpr(
                f"array({', '.join([*map(features.value_sql, features.columns), *scalars])}) AS values"
            )
        named = [F.expr(scalar).alias(f"scalar{index}") for index, scalar in enumerate(scalars)]
        column = F.col(sql.name(roles.features[0]))
        if self.kind == schema.ARRAY:
            return frame.select(*named, column.cast("array<double>").alias("values"))
        # Spark's Arrow writer is slow on a second, mostly null array, so sparse indices ride behind the values.
        vector = F.unwrap_udt(column)
        size, stored = vector["size"], vector["values"]
        entries = F.when(size.isNull(), stored).otherwise(F.concat(stored, vector["indices"].cast("array<double>")))
        return frame.select(*named, F.coalesce(size, F.lit(-1)).alias("size"), entries.alias("values"))


def _spread(seed: int) -> int:
    """Spark adds the partition number to a seed, so neighbouring seeds would share most of their streams."""
    return (seed + 1) * 0x9E3779B97F4A7C15 % 2**62


def _first_row(frame: DataFrame, name: str, kind: str) -> tuple[int, int]:
    """The length of the first vector or array, and the values that it stores."""
    column = F.col(sql.name(name))
    stored = F.size(column if kind == schema.ARRAY else F.unwrap_udt(column)["values"])
    size = stored if kind == schema.ARRAY else F.coalesce(F.unwrap_udt(column)["size"], stored)
    with named_stage(frame.sparkSession, "first row"):
        first = frame.where(column.isNotNull()).select(size, stored).head()
    if first is None:
        raise InputError(f"The table is empty, or column {name!r} is null throughout: there are no rows to fit.")
    return int(first[0]), int(first[1])


def find_levels(frame: DataFrame, columns: Sequence[str]) -> tuple[int, Mapping[str, list[str]]]:
    """The row count and each column's sorted levels, in one scan. The driver never receives a column of ids."""
    texts = (f"CAST({sql.SPARK.as_text(sql.name(column))} AS BINARY)" for column in columns)  # it may not be UTF-8
    pairs = frame.selectExpr(f"posexplode(array({', '.join(texts)})) AS (position, level)")
    counts = pairs.groupBy("position", "level").count()
    ranked = counts.selectExpr("*", "row_number() OVER (PARTITION BY position ORDER BY level) AS rank")
    with named_stage(frame.sparkSession, "levels"):
        found = ranked.where(F.col("rank") <= MAX_LEVELS + 2).collect()
    if not found:
        raise InputError("The table is empty: there are no rows to fit. Check its path and any filter.")
    levels: dict[str, list[str]] = {}
    for position, column in enumerate(columns):
        levels[column] = sorted(
            as_text(row.level) for row in found if row.position == position and row.level is not None
        )
        if len(levels[column]) > MAX_LEVELS:
            raise InputError(
                f"Column {column!r} has more than {MAX_LEVELS:,} levels (such as {levels[column][0][:40]!r}), which is "
                "the limit. If it is an id, leave it out (--exclude); otherwise group its rare levels."
            )
        if not levels[column]:
            raise InputError(f"Column {column!r} is null in every row. Leave it out (--exclude).")
    rows = sum(row["count"] for row in found if row.position == 0)
    for column in columns:
        if len(levels[column]) == rows > 20:
            raise InputError(
                f"Column {column!r} has a different level in every row, as an id has. Leave it out (--exclude)."
            )
    return rows, levels
