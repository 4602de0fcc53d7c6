"""A DataFrame whose feature stages the tasks compute. They are Scala UDFs, and would take most of the JVM's time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet.core.data.matrices import Density
from spark_enet.errors import Unreadable
from spark_enet.limits import check_width
from spark_enet.results.encoding import Features
from spark_enet.runtime.handles import classic_context
from spark_enet.sources import base
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import DENSE_ONE_HOT, Columns
from spark_enet.sources.plans.catalyst import reading_plan
from spark_enet.sources.plans.top import connect_stages, top_stages
from spark_enet.sources.query.tree import NUMBERS, VECTOR, Assemble, Column, Expression, OneHot, Query, Scale
from spark_enet.sources.spark.dataframe import DataFrameSource, row_count, schema_of
from spark_enet.sources.spark.packed_frame import PackedFrame
from spark_enet.sources.spark.staged_reader import StagedReader
from spark_enet.sources.spark.worker import Reader


def _is_packed(column: Column) -> bool:
    """A double holds these exactly; but for a decimal, of which only that double is used."""
    return column.kind.startswith("decimal") or (column.kind in NUMBERS and column.kind != "long")


class _StageInputs(PackedFrame):
    """The frame's columns are named c0, c1, ... by their numbers."""

    def __init__(self, frame: DataFrame, roles: Roles, inputs: Sequence[Column]) -> None:
        super().__init__(frame, roles, VECTOR if any(each.kind == VECTOR for each in inputs) else schema.NUMBER)
        self.numbers = [each for each in inputs if _is_packed(each)]
        self.others = [each for each in inputs if not _is_packed(each)]

    def pack(self, frame: DataFrame) -> DataFrame:
        """As `StagedReader` takes them."""
        doubles = ", ".join(f"double(c{each.number})" for each in self.numbers)
        others = []
        for each in self.others:
            name = f"c{each.number}"
            spelt = {"string": f"binary({name})", "date": f"unix_date({name})"}.get(each.kind, name)
            others.append((F.unwrap_udt(F.col(name)) if each.kind == VECTOR else F.expr(spelt)).alias(name))
        return frame.select(F.expr(f"CAST(array({doubles}) AS array<double>) AS values"), *others)


@dataclass(kw_only=True)
class StagedSource(DataFrameSource):
    """`packed` has the inputs of the `query`, which makes the features of the user's own frame, `whole`."""

    packed: _StageInputs
    whole: DataFrame
    query: Query
    built: Density

    @classmethod
    def of(cls, frame: DataFrame, roles: Roles, features: Features | None) -> StagedSource:
        """Raises Unreadable if the features are not made by stages that the tasks can compute."""
        spark, roles = frame.sparkSession, schema_of(frame).resolve(roles)
        names = list(dict.fromkeys([*roles.features, *roles.scalars]))
        with reading_plan(spark):
            stages = (connect_stages if classic_context(spark) is None else top_stages)(frame, names)
        query = stages.query
        inputs = {each.number: each for each in query.columns() if each.number in query.computed_from}
        if not all(_is_packed(each) or each.kind in ("long", VECTOR, "string", "date") for each in inputs.values()):
            raise Unreadable("a stage's input has a type that only Spark reads exactly")
        # A column may be there twice, as after a join.
        first = {number: at for at, number in reversed(list(enumerate(stages.numbers)))}
        named = (f"c{number}" if first[number] == at else f"again{at}" for at, number in enumerate(stages.numbers))
        packed = _StageInputs(stages.below.toDF(*named), roles, list(inputs.values()))
        columns, density = described_by_stages(frame, roles, features, query)
        return cls(packed=packed, columns=columns, whole=frame, query=query, built=density)

    @property
    def density(self) -> Density:
        return self.built

    @property
    def reader(self) -> Reader:
        return StagedReader(self.query, self.packed.numbers, self.packed.others, self.columns)

    def reading(self, columns: Columns) -> StagedSource:
        return replace(self, columns=columns)

    def count(self) -> base.RowCount:
        return row_count(self.whole)


def described_by_stages(
    frame: DataFrame, roles: Roles, features: Features | None, query: Query
) -> tuple[Columns, Density]:
    """For features that stages make. If a vector goes into them, only the first rows can say how full that is."""
    [name] = roles.features
    if (shape := _shape(query, query.outputs[name])) is None:
        by_spark = DataFrameSource.bind(frame, roles, features)
        return by_spark.columns, by_spark.density
    width, density = shape
    check_width(width, sparse=True)
    names = schema_of(frame).require(name, "featuresCol", schema.VECTOR).attribute_names()
    is_dense = width <= DENSE_ONE_HOT * density.stored
    return Columns(roles, features or Features.packed(name, width, names)), Density(width) if is_dense else density


def _shape(query: Query, expression: Expression) -> tuple[int, Density] | None:
    """The width and the density; or None, if a stored vector has a part in them."""
    stage = query.resolved(expression)
    if stage.kind != VECTOR:
        return 1, Density(1)
    if isinstance(stage, OneHot):
        return stage.width, Density(1, 1)
    if isinstance(stage, Scale) and stage.shift is not None:
        return len(stage.factor), Density(len(stage.factor))
    parts = [_shape(query, each) for each in stage.operands] if isinstance(stage, Assemble | Scale) else [None]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    stored, light = sum(each.stored for _, each in known), sum(each.light for _, each in known)
    return sum(width for width, _ in known), Density(stored, light)
