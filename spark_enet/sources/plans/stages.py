"""The params of a feature stage. A plan holds only the stage's Scala function, so that is asked."""

import math
import re
from bisect import bisect_left
from typing import Any

import numpy as np
from pyspark.ml.linalg import DenseVector, SparseVector
from pyspark.sql import SparkSession

from spark_enet.errors import Unreadable
from spark_enet.runtime.private import applied_to_vector, assembled, captured, scala_row, scala_try
from spark_enet.sources.plans.catalyst import texts
from spark_enet.sources.query.expressions import Labels
from spark_enet.sources.query.tree import VECTOR, Expression, OneHot, Scale

HUGE = 2.0**600  # no mean changes it, and multiplying by it rounds nothing


def name_of(function: Any) -> str | None:
    """The class of pyspark.ml.feature that made the function."""
    found = re.match(r"org\.apache\.spark\.ml\.feature\.(\w+)\$", function.getClass().getName())
    return found[1] if found else None


def _unless_invalid(spark: SparkSession, function: Any, *arguments: Any) -> Any:
    """The function's result; or None where it fails as handleInvalid="error" has it."""
    outcome = scala_try(spark, function, *arguments)
    if outcome.isFailure() and "handleInvalid" in outcome.toString():
        return None
    return outcome.get()


def assembler_is_strict(spark: SparkSession, function: Any) -> bool:
    return _unless_invalid(spark, function, scala_row(spark, [math.nan])) is None


def dense_from(spark: SparkSession, width: int) -> int:
    """How many non-zero values make the assembler store a vector densely. Spark's releases differ in that."""

    def is_dense(count: int) -> bool:
        return isinstance(assembled(spark, SparseVector(width, np.arange(count), np.ones(count))), DenseVector)

    return bisect_left(range(width + 1), True, key=is_dense)


def indexer_labels(spark: SparkSession, function: Any, *, is_filter: bool) -> Labels:
    """From the function's own table: the filter of handleInvalid="skip" has no column whose metadata would say."""
    [table] = captured(function, "org.apache.spark.util.collection.OpenHashMap")
    pairs = [entry[1:-1].rpartition(",") for entry in texts(table)]
    labels = [label for label, _, index in sorted(pairs, key=lambda pair: float(pair[2]))]
    last = function.apply(labels[-1]) if labels else None
    if labels and last != (True if is_filter else len(labels) - 1):
        raise Unreadable("uses a StringIndexer that does not follow its own labels")
    return Labels(labels, keeps=not is_filter and _unless_invalid(spark, function, None) is not None)


def encoder(spark: SparkSession, function: Any, operand: Expression, column: int) -> OneHot:
    """`column` is the operand's position among the encoder's inputCols."""
    width = function.apply(0.0, column).size()
    if (of_invalid := _unless_invalid(spark, function, -1.0, column)) is not None:
        return OneHot(VECTOR, [operand], categories=width - of_invalid.numActives(), width=width, strict=False)
    drops_last = _unless_invalid(spark, function, float(width), column) is not None
    return OneHot(VECTOR, [operand], categories=width + drops_last, width=width, strict=True)


def scaler(spark: SparkSession, function: Any, operand: Expression, width: int) -> Scale:
    """For f(v) = (v - shift) * factor, f(HUGE) gives the factor to the bit. f(0) gives the shift but for rounding, and
    f of that shows the rounding.
    """

    def scaled(values: Any) -> Any:
        return applied_to_vector(spark, function, DenseVector(np.broadcast_to(values, width))).toArray()

    factor, shift = scaled(HUGE) / HUGE, None
    if isinstance(applied_to_vector(spark, function, SparseVector(width, [], [])), DenseVector):
        shift, divisor = np.zeros(width), np.where(factor == 0, 1.0, factor)
        for _ in range(2):
            shift = shift - scaled(shift) / divisor
    trial = np.sqrt(np.arange(2.0, width + 2))
    if not np.array_equal(scaled(trial), (trial if shift is None else trial - shift) * factor):
        raise Unreadable("uses a StandardScaler whose means or scales are not finite")
    return Scale(VECTOR, [operand], operand.inexact, shift=shift, factor=factor)
