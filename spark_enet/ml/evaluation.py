"""A model's metrics on a table, with the names and definitions of Spark's LinearRegressionSummary."""

import math
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.errors import SparkEnetError
from spark_enet.ml.prediction import Predictor, with_predictions
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.evaluate import ABSOLUTE, LABEL, PREDICTION, RESIDUAL, Evaluate, Residuals
from spark_enet.sources.base import Source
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
    def _measured(self) -> tuple[Residuals, Tally]:
        def work(source: Source) -> tuple[Residuals, Tally]:
            scanner = Scanner(source)
            found = scanner.scan(Evaluate(self._model.coefficients, self._model.intercept), "evaluate")
            if found is None:
                raise scanner.no_rows()
            return found, scanner.tally

        predictor = self._predictor
        return with_source(work, self._data(), predictor.roles, self._model.features, direct=predictor.direct_read)

    _residuals = property(lambda self: self._measured[0])
    numInstances = property(lambda self: self._residuals.moments.rows)
    numSkipped = property(lambda self: self._measured[1].skipped)
    meanSquaredError = property(lambda self: self._residuals.mean_square(RESIDUAL))
    rootMeanSquaredError = property(lambda self: math.sqrt(self.meanSquaredError))
    meanAbsoluteError = property(lambda self: float(self._residuals.moments.mean[ABSOLUTE]))
    devianceResiduals = property(lambda self: [self._residuals.lowest, self._residuals.highest])

    @property
    def degreesOfFreedom(self) -> int:
        return self.numInstances - self._model.features.width - self._predictor.fit_intercept

    @property
    def explainedVariance(self) -> float:
        return self._residuals.mean_square(PREDICTION, about=self._residuals.moments.mean[LABEL])

    @property
    def r2(self) -> float:
        """Without an intercept, the label's squares are taken about zero."""
        center = self._residuals.moments.mean[LABEL] * self._predictor.fit_intercept
        total = self._residuals.mean_square(LABEL, about=center)
        return 1.0 - self.meanSquaredError / total if total else math.nan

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

    featuresCol = property(lambda self: self._predictor.features_col)
    labelCol = property(lambda self: self._predictor.roles.label)
    predictionCol = property(lambda self: self._predictor.prediction_col)
