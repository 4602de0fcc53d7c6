"""Predictions that never leave the JVM."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.core.model.objective import Objective
from spark_enet.errors import InputError
from spark_enet.limits import DENSE_FEATURES
from spark_enet.results.local_model import LocalModel
from spark_enet.runtime.private import with_dot_product
from spark_enet.sources.binding import is_dataframe
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.spark.dataframe import schema_of


@dataclass(frozen=True)
class Output:
    """A column to add. Its `value` is a function of the name of the linear predictor's column."""

    value: Callable[[str], Column]
    metadata: dict[str, Any] | None = None

    def named(self, name: str, eta: str) -> Column:
        column = self.value(eta)
        return column.alias(name, metadata=self.metadata) if self.metadata else column.alias(name)


Outputs = Mapping[str, Output]  # by name


@dataclass(frozen=True)
class Predictor:
    """A model with its params as they stood, which is all that a summary needs of it."""

    model: LocalModel
    roles: Roles
    objective: Objective
    params: Mapping[str, Any]
    outputs: Outputs


def mean_of(link: str, eta: str) -> Column:
    return F.expr(sql.SPARK.inverse_links[link](eta))


def with_outputs(frame: Any, model: LocalModel, outputs: Outputs) -> DataFrame:
    """A null feature gives null outputs, and the row stays; unless the model fills it. An empty name adds no column."""
    if not (names := list(filter(None, outputs))):
        return frame
    if not is_dataframe(frame):
        raise InputError(
            f"transform takes a Spark DataFrame, not a {type(frame).__name__}. Read the files with "
            "spark.read.parquet, or predict arrays with model.toLocal().predict."
        )
    table, features = schema_of(frame), model.features
    table.resolve_features(Roles(features.columns, features.vector, "", categorical=tuple(features.levels)))
    if column := model.offset or model.exposure:
        table.require(column, "offsetCol" if model.offset else "exposureCol", schema.NUMBER)
    taken = {field.name.lower() for field in table.fields}
    for name in names:
        if name.lower() in taken:
            raise InputError(
                f"The table already has a column {name!r}. Drop it, or set predictionCol or its like to another name."
            )
    scratch = sql.unused_prefix("_scratch", [*taken, *names])
    frame, value = _without_offset(frame, table, model, scratch)
    frame = frame.selectExpr("*", f"{model.plus_offset_sql(value)} AS {scratch}_eta")
    frame = frame.select("*", *(outputs[name].named(name, f"{scratch}_eta") for name in names))
    return frame.drop(scratch, *(f"{scratch}_{each}" for each in ("of", "dot", "eta")))


def _without_offset(frame: DataFrame, table: schema.Schema, model: LocalModel, scratch: str) -> tuple[DataFrame, str]:
    """The SQL for features @ coefficients + intercept, and the frame with any `scratch` columns that it needs."""
    features = model.features
    if not features.vector:
        return frame, model.without_offset_sql()
    [column] = features.columns
    if table.require(column, "featuresCol", schema.VECTOR, schema.ARRAY).kind == schema.ARRAY:
        name = sql.name(column)
        return frame, _checked(model, name, f"size({name})", model.without_offset_sql())
    # Spark's model takes no quoted name. The optimizer moves its call into `_checked`, so it never sees a null.
    vector, dot, stored = f"{scratch}_of", f"{scratch}_dot", F.col(sql.name(column))
    frame = frame.select("*", F.unwrap_udt(stored).alias(scratch), stored.alias(vector))
    with_dot = None if features.fills else with_dot_product(frame, vector, model.coefficients, model.intercept, dot)
    size = f"coalesce({scratch}.size, size({scratch}.values))"
    if with_dot is None:
        return frame, _checked(model, scratch, size, _by_sql(model, scratch))
    return with_dot, _checked(model, scratch, size, dot)


def _by_sql(model: LocalModel, vector: str) -> str:
    intercept, effects = sql.number(model.intercept), sql.constant(model.coefficients.tolist(), "array<double>")
    features = model.features
    value = "v" if features.means is None else f"nanvl(v, {sql.constant(features.means, 'array<double>')}[i])"
    products = f"zip_with({vector}.indices, {vector}.values, (i, v) -> {value} * {effects}[i])"
    if features.width > DENSE_FEATURES:
        each = f"transform({vector}.values, (v, i) -> {value} * {effects}[i])"
        for_dense = f"aggregate({each}, {intercept}, (a, b) -> a + b)"
    else:
        values = (features.number_sql(j, f"{vector}.values[{j}]") for j in range(features.width))
        terms = (f"{value} * {sql.number(c)}" for value, c in zip(values, model.coefficients, strict=True))
        for_dense = sql.total([*terms, intercept])
    return f"IF({vector}.type = 0, aggregate({products}, {intercept}, (a, b) -> a + b), {for_dense})"


def _checked(model: LocalModel, value: str, size: str, prediction: str) -> str:
    features = model.features
    wrong = sql.fail(
        sql.text(f"Column {features.columns[0]!r} holds a row of "),
        f"CAST({size} AS STRING)",
        sql.text(f" values, but the model has {features.width} features."),
    )
    of_null = "NULL" if features.means is None else sql.number(model.linear_predictor(features.means, 0.0))
    return f"CASE WHEN {value} IS NULL THEN {of_null} WHEN {size} = {features.width} THEN {prediction} ELSE {wrong} END"
