"""Predictions that never leave the JVM."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.core.families.family import Family
from spark_enet.errors import InputError
from spark_enet.limits import DENSE_FEATURES
from spark_enet.results.local_model import LocalModel
from spark_enet.runtime.private import with_dot_product
from spark_enet.sources.binding import is_dataframe
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.spark.dataframe import schema_of


@dataclass(frozen=True)
class Predictor:
    """A model with its column params as they stood, which is all that a summary needs of it."""

    model: LocalModel
    roles: Roles
    fit_intercept: bool
    features_col: str
    prediction_col: str
    convention: str
    direct_read: bool
    family: Family


def with_predictions(frame: Any, model: LocalModel, output: str) -> DataFrame:
    """A null feature gives a null prediction, and the row stays; unless the model fills it."""
    if not is_dataframe(frame):
        raise InputError(
            f"transform takes a Spark DataFrame, not a {type(frame).__name__}. Read the files with "
            "spark.read.parquet, or predict arrays with model.toLocal().predict."
        )
    table, features = schema_of(frame), model.features
    table.resolve_features(Roles(features.columns, features.vector, "", categorical=tuple(features.levels)))
    taken = {field.name.lower() for field in table.fields}
    if output.lower() in taken:
        raise InputError(f"The table already has a column {output!r}. Drop it, or set predictionCol to another name.")
    if not features.vector:
        return frame.selectExpr("*", f"{model.to_sql()} AS {sql.name(output)}")

    [column] = features.columns
    if table.require(column, "featuresCol", schema.VECTOR, schema.ARRAY).kind == schema.ARRAY:
        name = sql.name(column)
        return frame.selectExpr("*", f"{_checked(model, name, f'size({name})', model.to_sql())} AS {sql.name(output)}")

    scratch = sql.unused_prefix("_vector", [*taken, output])
    # Spark's model takes no quoted name. The optimizer moves its call into `_checked`, so it never sees a null.
    vector, dot, stored = f"{scratch}_of", f"{scratch}_dot", F.col(sql.name(column))
    frame = frame.select("*", F.unwrap_udt(stored).alias(scratch), stored.alias(vector))
    with_dot = None if features.fills else with_dot_product(frame, vector, model.coefficients, model.intercept, dot)
    size = f"coalesce({scratch}.size, size({scratch}.values))"
    prediction = _checked(model, scratch, size, _by_sql(model, scratch) if with_dot is None else dot)
    predicted = (frame if with_dot is None else with_dot).selectExpr("*", f"{prediction} AS {sql.name(output)}")
    return predicted.drop(scratch, vector, dot)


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
    of_null = "NULL" if features.means is None else sql.number(model.predict(features.means))
    return f"CASE WHEN {value} IS NULL THEN {of_null} WHEN {size} = {features.width} THEN {prediction} ELSE {wrong} END"
