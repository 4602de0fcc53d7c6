"""A DataFrame as a source. Spark computes its rows, and only the needed columns leave the JVM."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial

from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_enet import sql
from spark_enet.core.data.matrices import Density
from spark_enet.errors import InputError
from spark_enet.limits import DENSE_FEATURES, check_width
from spark_enet.results.encoding import Features
from spark_enet.runtime.handles import classic_context
from spark_enet.runtime.private import plan_nodes
from spark_enet.runtime.session import batches_sized_for, cores, named_stage
from spark_enet.sources import base
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.arrow import packed_blocks
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.spark.packed_frame import PackedFrame
from spark_enet.sources.spark.partitions import Step
from spark_enet.sources.spark.runner import run_scan
from spark_enet.sources.spark.worker import Reader, ScanTask

# Plans made of these alone are counted from Parquet footers, or with no reading at all.
_COUNTED_FREELY = re.compile(r"== Physical Plan|(Project|ColumnarToRow|FileScan parquet|Range|LocalTableScan|Union)\b")
NARROW = 240  # vectors up to this width count as dense, since a look at them takes a job


def kind_of(data_type: T.DataType) -> str:
    if isinstance(data_type, T.NumericType | T.BooleanType | T.NullType):  # pandas gives a lone null no type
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
    """The `Source` of any DataFrame. Its parts are Spark's partitions or, on Connect, files."""

    packed: PackedFrame
    columns: Columns
    _first_rows: list[Row] | None = None
    how: base.Reading = base.Reading("spark")  # noqa: RUF009 (it is frozen)

    @classmethod
    def bind(cls, frame: DataFrame, roles: Roles, features: Features | None = None) -> DataFrameSource:
        """`features` are a fitted model's; without them, widths and levels are taken from the table."""
        if frame.isStreaming:
            raise InputError(
                "A streaming DataFrame cannot be scanned. Fit on a batch of it, such as a table it writes."
            )
        table, first = schema_of(frame), None
        roles = table.resolve(roles)
        if not roles.vector:
            columns = Columns(roles, features or Features.plain(roles.features))
            return cls(PackedFrame(frame, roles, schema.NUMBER), columns)
        field = table.require(roles.features[0], "featuresCol", schema.VECTOR, schema.ARRAY)
        if features is None:
            if (width := field.declared_width()) is None:
                width = (first := _first_rows(frame, field.name, field.kind))[0].width
            check_width(width, sparse=field.kind == schema.VECTOR)
            features = Features.packed(field.name, width, field.attribute_names())
        return cls(PackedFrame(frame, roles, field.kind), Columns(roles, features), first)

    def reading(self, columns: Columns) -> DataFrameSource:
        if columns.roles == self.columns.roles:
            return replace(self, columns=columns)
        return replace(self, packed=PackedFrame(self.packed.frame, columns.roles, self.packed.kind), columns=columns)

    @property
    def spark(self) -> SparkSession:
        return self.packed.frame.sparkSession

    @property
    def cores(self) -> int:
        return cores(self.spark)

    @property
    def can_prune_columns(self) -> bool:
        return self.packed.can_prune_columns

    @cached_property
    def density(self) -> Density:
        features, packed = self.columns.features, self.packed
        if self._first_rows is None and packed.kind == schema.VECTOR and features.width > NARROW:
            self._first_rows = _first_rows(packed.frame, features.columns[0], packed.kind)
        return base.density_of(self.columns, [row.indices for row in self._first_rows or ()])

    def parts(self) -> base.Parts:
        with self._sized(), named_stage(self.spark, "plan"):
            return self.packed.find_partitions().parts

    def count(self) -> base.RowCount:
        return row_count(self.packed.frame)

    @property
    def reader(self) -> Reader:
        return partial(packed_blocks, self.columns)

    def scan(self, job: base.Scan[base.T], stage: str, sample: base.Portion | None = None) -> base.ScanResult[base.T]:
        over_rows, task = partial(self._over_rows, sample), ScanTask(job, self.reader, self.columns)
        tasks = self._tasks(sample)
        with self._sized():
            scanned = run_scan(self.spark, over_rows, task, stage, tasks)
        if sample is None or sample.parts is None:
            self.packed.tasks = scanned.tally.partitions
        return scanned

    def _tasks(self, sample: base.Portion | None) -> int | None:
        """A few need no stage to merge their results. On Connect it would take a job to count them beforehand."""
        if sample is not None and sample.parts is not None and self.parts().skips:
            return len(sample.parts)
        if classic_context(self.spark) is not None:
            self.parts()
        return self.packed.tasks

    def _sized(self) -> AbstractContextManager[None]:
        """Batches that suit the rows' width; unless a function of the user's would get them too."""
        if self.packed.calls_python:
            return nullcontext()
        width, stored = self.columns.features.width, self.density.stored
        if self.packed.kind == schema.VECTOR and stored < width:  # dense rows may follow, and must still fit
            stored = max(2 * stored, width / 8 if width <= DENSE_FEATURES else 0)
        return batches_sized_for(self.spark, 8 * int(stored + 1))

    def _over_rows(self, sample: base.Portion | None, step: Step) -> DataFrame:
        packed = self.packed
        if sample is None:
            return step(packed.rows if packed.partitions is None else packed.partitions.whole)
        if sample.parts is None:
            return step(packed.pack(packed.frame.sample(False, sample.fraction, _spread(sample.seed))))
        return packed.find_partitions().only(list(sample.parts), step)


def row_count(frame: DataFrame) -> base.RowCount:
    nothing = frame.select()
    with named_stage(frame.sparkSession, "count"):
        rows = nothing.count()
    nodes = plan_nodes(nothing)
    return base.RowCount(rows, scanned=not nodes or not all(_COUNTED_FREELY.match(node) for node in nodes))


def _spread(seed: int) -> int:
    """Spark adds the partition number to a seed, so neighbouring seeds would share most of their streams."""
    return (seed + 1) * 0x9E3779B97F4A7C15 % 2**62


def _first_rows(frame: DataFrame, name: str, kind: str) -> list[Row]:
    """The `width` of the first vectors or arrays, and the `indices` of those that are sparse."""
    column = sql.name(name)
    if kind == schema.ARRAY:
        rows = frame.where(f"{column} IS NOT NULL").selectExpr(
            f"size({column}) AS width", "CAST(NULL AS array<int>) AS indices"
        )
    else:
        vectors = frame.where(f"{column} IS NOT NULL").select(F.unwrap_udt(F.col(column)).alias("v"))
        rows = vectors.selectExpr("coalesce(v.size, size(v.values)) AS width", "v.indices")
    with named_stage(frame.sparkSession, "first rows"):
        first = rows.head(base.FIRST_ROWS)
    if not first:
        raise InputError(f"The table is empty, or column {name!r} is null throughout: there are no rows to fit.")
    return first
