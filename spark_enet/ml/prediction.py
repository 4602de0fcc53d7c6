"""Predictions that never leave the JVM."""

from pyspark.ml.common import _py2java
from pyspark.ml.linalg import DenseVector
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.local_model import LocalModel
from spark_enet.sources import schema
from spark_enet.sources.dataframe import schema_of
from spark_enet.sources.session import classic_context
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
    while any(name.startswith(scratch) for name in (*taken, output.lower())):
        scratch += "_"
    frame = frame.select("*", F.unwrap_udt(F.col(sql.name(column))).alias(scratch))
    dot = f"{scratch}_dot"
    with_dot = _by_spark_model(frame, model, dot)
    size = f"coalesce({scratch}.size, size({scratch}.values))"
    prediction = _checked(model, scratch, size, _by_sql(model, scratch) if with_dot is None else dot)
    predicted = (frame if with_dot is None else with_dot).selectExpr("*", f"{prediction} AS {sql.name(output)}")
    return predicted.drop(scratch, dot)


def _by_sql(model: LocalModel, vector: str) -> str:
    intercept, coefficients = sql.number(model.intercept), [sql.number(c) for c in model.coefficients]
    products = f"zip_with({vector}.indices, {vector}.values, (i, v) -> v * array({', '.join(coefficients)})[i])"
    for_dense = sql.total([*(f"{vector}.values[{j}] * {c}" for j, c in enumerate(coefficients)), intercept])
    return f"IF({vector}.type = 0, aggregate({products}, {intercept}, (a, b) -> a + b), {for_dense})"


def _by_spark_model(frame: DataFrame, model: LocalModel, output: str) -> DataFrame | None:
    """Spark's own model takes the dot product in BLAS, at twice the speed of SQL; Connect cannot make one.

    The optimizer moves its call into the branch of `_checked` that uses it, so it never sees a null.
    """
    context, [column] = classic_context(frame.sparkSession), model.features.columns
    if context is None:
        return None
    vector = f"{output}_of"  # a plain name, as Spark's model takes no quoted one
    try:
        coefficients = _py2java(context, DenseVector(model.coefficients))
        java = context._jvm.org.apache.spark.ml.regression.LinearRegressionModel("dot", coefficients, model.intercept)
    except Exception:
        return None
    java.setFeaturesCol(vector).setPredictionCol(output)
    renamed = frame.select("*", F.col(sql.name(column)).alias(vector))
    return DataFrame(java.transform(renamed._jdf), frame.sparkSession).drop(vector)


def _checked(model: LocalModel, value: str, size: str, prediction: str) -> str:
    features = model.features
    wrong = sql.fail(
        sql.text(f"Column {features.columns[0]!r} holds a row of "),
        f"CAST({size} AS STRING)",
        sql.text(f" values, but the model has {features.width} features."),
    )
    return f"CASE WHEN {value} IS NULL THEN NULL WHEN {size} = {features.width} THEN {prediction} ELSE {wrong} END"
