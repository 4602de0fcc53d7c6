"""A table too wide or too hard for us goes to Spark's solver, so that `LinearRegression` works where Spark's does."""

import time
from typing import Any

import numpy as np
from pyspark.ml.regression import LinearRegression

from spark_enet import sql
from spark_enet.core.problems.estimate import Errors
from spark_enet.errors import InputError, NotConverged, TooWide, logger
from spark_enet.ml.params import ElasticNetParams, LinearParams
from spark_enet.results.diagnostics import (
    Diagnostics,
    Quality,
    ReadingRecord,
    SamplingRecord,
    SolverRecord,
    TableRecord,
)
from spark_enet.results.encoding import Features
from spark_enet.results.fit import Fit
from spark_enet.results.local_model import LocalModel
from spark_enet.sources.binding import is_dataframe
from spark_enet.sources.columns.schema import VECTOR
from spark_enet.sources.spark.dataframe import schema_of

# Ours that change the answer. Spark's class may have a param of the same name.
_CHANGE_THE_ANSWER = (
    "featuresCols",
    "offsetCol",
    "exposureCol",
    "family",
    "convention",
    "exactL1",
    "handleInvalid",
    "penaltyFactors",
    "lowerBoundsOnCoefficients",
    "upperBoundsOnCoefficients",
)


def what_spark_lacks(kind: type, estimator: LinearParams, dataset: Any) -> str | None:
    """A sentence that says why Spark's class of that kind cannot take the fit over; or None, if it can."""
    for name in _CHANGE_THE_ANSWER:
        if not hasattr(kind, name) and estimator._value(name) != type(estimator)()._value(name):
            return f"That solver has no {name}, so leave it unset."
    field = schema_of(dataset).find(estimator.getFeaturesCol()) if is_dataframe(dataset) else None
    return "That solver needs a DataFrame with a vector column." if field is None or field.kind != VECTOR else None


def handed_over(refusal: InputError) -> str:
    """The note on a model that Spark fitted, with our refusal's first sentence."""
    return f"{str(refusal).partition('. ')[0]}. So Spark's own solver fitted this model."


def fit_by_spark(estimator: ElasticNetParams, dataset: Any, refusal: TooWide | NotConverged) -> Fit:
    if lack := what_spark_lacks(LinearRegression, estimator, dataset):
        raise type(refusal)(f"{refusal} {lack}") from None
    if estimator.getElasticNetParam() > 0 and not (family := estimator._objective().family).spark_fits_l1:
        raise type(refusal)(
            f"{refusal} That solver's {family.loss_name} has no L1 penalty, so set elasticNetParam to 0."
        ) from None
    logger.warning(note := handed_over(refusal))
    params = {param.name: value for param, value in estimator.extractParamMap().items()}
    start = time.perf_counter()
    theirs = LinearRegression(**{name: params[name] for name in params if hasattr(LinearRegression, name)}).fit(dataset)
    coefficients, summary = theirs.coefficients.toArray(), theirs.summary
    field = schema_of(dataset).require(estimator.getFeaturesCol(), "featuresCol", VECTOR)
    features = Features.packed(field.name, len(coefficients), field.attribute_names())
    rows, steps, history = summary.numInstances, summary.totalIterations, list(summary.objectiveHistory)
    weight = estimator.getWeightCol()
    found = Diagnostics(
        reading=ReadingRecord(
            reader="spark",
            reader_reason="Spark's solver reads it",
            scans=steps + 2,
            passes=steps + 2.0,
            seconds={"Spark's solver": time.perf_counter() - start},
        ),
        table=TableRecord(
            rows=rows, weight_sum=float(dataset.groupBy().sum(sql.name(weight)).first()[0] if weight else rows)
        ),
        sampling=SamplingRecord(method="spark"),
        solver=SolverRecord(
            newton_steps=steps,
            converged=steps < estimator.getMaxIter(),
            degrees_of_freedom=summary.degreesOfFreedom,
            objective=history[-1],
            objective_history=history,
        ),
        quality=Quality(summary.rootMeanSquaredError, summary.r2 if np.isfinite(summary.r2) else None, False),
        notes=[note],
    )
    model, errors = LocalModel(features, coefficients, theirs.intercept), Errors(np.zeros(features.width + 1), None)
    return Fit(model, estimator._strength(), found, lambda: errors, scale=theirs.scale)
