"""Predictions as a SQL expression, so that `transform` never leaves the JVM."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.local_model import LocalModel
from spark_enet.sources import schema
from spark_enet.sources.dataframe import schema_of
from spark_enet.sources.validation import Roles


def with_predictions(frame: DataFrame, model: LocalModel, output: str) -> DataFrame:
    """A null feature gives a null prediction, and the row stays."""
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

    scratch = "_vector"
    while scratch in taken or scratch == output.lower():
        scratch += "_"
    coefficients = f"array({', '.join(map(sql.number, model.coefficients))})"
    products = f"zip_with({scratch}.indices, {scratch}.values, (i, v) -> v * {coefficients}[i])"
    for_sparse = f"aggregate({products}, {sql.number(model.intercept)}, (a, b) -> a + b)"
    for_dense = sql.total(
        [
            *(f"{scratch}.values[{j}] * {sql.number(c)}" for j, c in enumerate(model.coefficients)),
            sql.number(model.intercept),
        ]
    )
    size = f"coalesce({scratch}.size, size({scratch}.values))"
    prediction = _checked(model, scratch, size, f"IF({scratch}.type = 0, {for_sparse}, {for_dense})")
    unwrapped = frame.select("*", F.unwrap_udt(F.col(sql.name(column))).alias(scratch))
    return unwrapped.selectExpr("*", f"{prediction} AS {sql.name(output)}").drop(scratch)


def _checked(model: LocalModel, value: str, size: str, prediction: str) -> str:
    features = model.features
    wrong = sql.fail(
        sql.text(f"Column {features.columns[0]!r} holds a row of "),
        f"CAST({size} AS STRING)",
        sql.text(f" values, but the model has {features.width} features."),
    )
    return f"CASE WHEN {value} IS NULL THEN NULL WHEN {size} = {features.width} THEN {prediction} ELSE {wrong} END"
