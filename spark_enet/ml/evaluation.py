"""A model's metrics on a table, with the names and definitions of Spark's LinearRegressionSummary."""

import math
from functools import cached_property, partial
from typing import Any

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.metrics import RegressionErrors
from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import SparkEnetError
from spark_enet.ml.prediction import Predictor, with_predictions
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.losses import sum_metric
from spark_enet.sources.base import Source, Summed
from spark_enet.sources.binding import with_source
from spark_enet.sources.columns.validation import Tally


class Evaluation:
    """The first metric that is read costs one scan, which serves them all. Metrics are weighted by weightCol."""

    def __init__(self, predictor: Predictor, dataset: Any) -> None:
        self._predictor, self._model, self._dataset = predictor, predictor.model, dataset

    def _data(self) -> Any:
        if self._dataset is None:
            raise SparkEnetError(
                "A model that was loaded, or fitted to statistics, has no rows to measure. Use model.evaluate(dataset)."
            )
        return self._dataset

    @cached_property
    def _measured(self) -> tuple[RegressionErrors, Tally]:
        def work(source: Source) -> tuple[RegressionErrors, Tally]:
            scanner = Scanner(source)
            parameters = Parameters(self._model.coefficients, self._model.intercept)
            found = scanner.scan(Summed(partial(sum_metric, RegressionErrors, parameters)), "evaluate")
            if found is None:
                raise scanner.no_rows()
            return found, scanner.tally

        predictor = self._predictor
        return with_source(work, self._data(), predictor.roles, self._model.features, direct=predictor.direct_read)

    @property
    def _errors(self) -> RegressionErrors:
        return self._measured[0]

    @property
    def numInstances(self) -> int:
        return self._errors.moments.rows

    @property
    def numSkipped(self) -> int:
        return self._measured[1].skipped

    @property
    def meanSquaredError(self) -> float:
        return self._errors.mean_squared_error

    @property
    def rootMeanSquaredError(self) -> float:
        return math.sqrt(self.meanSquaredError)

    @property
    def meanAbsoluteError(self) -> float:
        return self._errors.mean_absolute_error

    @property
    def devianceResiduals(self) -> list[float]:
        return [self._errors.lowest, self._errors.highest]

    @property
    def degreesOfFreedom(self) -> int:
        return self.numInstances - self._model.features.width - self._predictor.fit_intercept

    @property
    def explainedVariance(self) -> float:
        return self._errors.explained_variance

    @property
    def r2(self) -> float:
        """Without an intercept, the label's squares are taken about zero."""
        return self._errors.r2(through_origin=not self._predictor.fit_intercept)

    @property
    def r2adj(self) -> float:
        rows, left = self.numInstances - self._predictor.fit_intercept, self.degreesOfFreedom
        return 1.0 - (1.0 - self.r2) * rows / left if left else math.nan

    @property
    def predictions(self) -> DataFrame:
        return with_predictions(self._data(), self._model, self.predictionCol)

    @property
    def residuals(self) -> DataFrame:
        label = sql.SPARK.as_double(sql.name(self.labelCol))
        return self.predictions.selectExpr(f"{label} - {sql.name(self.predictionCol)} AS residuals")

    @property
    def featuresCol(self) -> str:
        return self._predictor.features_col

    @property
    def labelCol(self) -> str:
        return self._predictor.roles.label

    @property
    def predictionCol(self) -> str:
        return self._predictor.prediction_col
