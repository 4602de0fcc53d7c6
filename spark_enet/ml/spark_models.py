"""To and from Spark's own models."""

import json
import os
import tempfile
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from pyspark.ml.classification import LogisticRegressionModel
from pyspark.ml.linalg import DenseMatrix, DenseVector, Vector
from pyspark.ml.regression import LinearRegressionModel
from pyspark.sql import SparkSession

from spark_enet.errors import InputError, explained
from spark_enet.results.encoding import Features
from spark_enet.results.local_model import LocalModel
from spark_enet.runtime.handles import jvm_class
from spark_enet.runtime.private import spark_model
from spark_enet.store.paths import Place
from spark_enet.store.writing import write_spark_model


@dataclass(frozen=True)
class Imported:
    """A model that Spark fitted, of which nothing is known but its numbers."""

    model: LocalModel
    scale: float
    classes: int = 2  # of a classifier

    @classmethod
    def of(cls, coefficients: Vector, intercept: float, link: str, scale: float = 1.0) -> "Imported":
        features = Features.packed("features", len(numbers := coefficients.toArray()))
        return cls(LocalModel(features, numbers, intercept, link), scale)


def jvm_name(kind: type) -> str:
    """Of one of PySpark's classes."""
    return f"{kind.__module__.replace('pyspark', 'org.apache.spark')}.{kind.__name__}"


def active_session() -> SparkSession:
    try:
        return SparkSession.active()
    except Exception:
        raise InputError("Spark's own model needs a running Spark session. Start one first.") from None


def read_numbers(place: Place) -> Imported:
    """Of a LinearRegressionModel. Before Spark 2.3 no scale was saved."""
    with explained(f"Cannot read the coefficients of Spark's model at {place}"):
        [row] = (place.spark or active_session()).read.parquet((place / "data").uri).collect()
        return Imported.of(row["coefficients"], row["intercept"], "identity", row.asDict().get("scale", 1.0))


def to_spark(
    spark: SparkSession,
    uid: str,
    numbers: Imported,
    kind: type[Any],
    params: Mapping[str, Any],
    scratch: str | os.PathLike[str] | None,
) -> Any:
    """A model of that class, with those of the params that it has.

    Connect can only load one, so there it is first saved, in Spark's format.
    """
    model, known = numbers.model, {name: value for name, value in params.items() if hasattr(kind, name)}
    scale = [numbers.scale] if kind is LinearRegressionModel else []
    if (made := spark_model(spark, jvm_name(kind), uid, model.coefficients, model.intercept, *scale)) is not None:
        if numbers.classes != 2:
            matrix, intercepts = made.coefficientMatrix(), made.interceptVector()
            made = jvm_class(spark, jvm_name(kind))(uid, matrix, intercepts, numbers.classes, False)
        wrapped = kind(made)._set(**known)
        wrapped._transfer_params_to_java()
        return wrapped
    metadata = {"class": jvm_name(kind), "timestamp": round(1000 * time.time()), "sparkVersion": spark.version}
    text = json.dumps({**metadata, "uid": uid, "paramMap": known, "defaultParamMap": {}})
    row = _saved_row(kind, numbers)
    with tempfile.TemporaryDirectory() if scratch is None else nullcontext() as folder:
        place = Place.of(spark, scratch or f"file://{folder}/model")
        with explained(f"Cannot pass the model through {place}; give toSpark a new path that the cluster shares"):
            data = spark.createDataFrame([tuple(row.values())], list(row))
            counts = {name: data[name].cast("int") for name, value in row.items() if type(value) is int}
            write_spark_model(place, text, data.withColumns(counts) if counts else data)
            return kind.load(place.uri)


def _saved_row(kind: type, numbers: Imported) -> dict[str, Any]:
    coefficients, intercept = numbers.model.coefficients, numbers.model.intercept
    if kind is not LogisticRegressionModel:
        return {"intercept": intercept, "coefficients": DenseVector(coefficients), "scale": numbers.scale}
    return {
        "numClasses": numbers.classes,
        "numFeatures": len(coefficients),
        "interceptVector": DenseVector([intercept]),
        "coefficientMatrix": DenseMatrix(1, len(coefficients), coefficients, isTransposed=True),
        "isMultinomial": False,
    }
