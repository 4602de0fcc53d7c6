"""A model's metrics on a table, with the names and definitions of Spark's LinearRegressionSummary."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.errors import SparkEnetError
from spark_enet.pipeline.journal import Journal
from spark_enet.pipeline.metrics import ABSOLUTE, LABEL, PREDICTION, RESIDUAL, Evaluate, Residuals

if TYPE_CHECKING:
    from spark_enet.ml.model import SubsampledElasticNetModel


class Evaluation:
    """The first metric that is read costs one scan, which serves them all. Metrics are weighted by weightCol."""

    def __init__(self, model: SubsampledElasticNetModel, dataset: Any) -> None:
        self._model, self._dataset = model, dataset

    def _data(self) -> Any:
        if self._dataset is None:
            raise SparkEnetError("A loaded model has no training data to measure. Use model.evaluate(dataset).")
        return self._dataset

    @cached_property
    def _measured(self) -> tuple[Residuals, Journal]:
        journal = Journal(self._model._source(self._data()))
        found = journal.scan(Evaluate(self._model.coefficients.toArray(), self._model.intercept), "evaluate")
        if found is None:
            raise journal.no_rows()
        return found, journal

    @property
    def _residuals(self) -> Residuals:
        return self._measured[0]

    @property
    def numInstances(self) -> int:
        return self._residuals.moments.rows + self._measured[1].tally.weightless

    @property
    def numSkipped(self) -> int:
        return self._measured[1].tally.skipped

    @property
    def degreesOfFreedom(self) -> int:
        return self.numInstances - self._model.numFeatures - self._model.getFitIntercept()

    @property
    def meanSquaredError(self) -> float:
        return self._residuals.mean_square(RESIDUAL)

    @property
    def rootMeanSquaredError(self) -> float:
        return math.sqrt(self.meanSquaredError)

    @property
    def meanAbsoluteError(self) -> float:
        return float(self._residuals.moments.mean[ABSOLUTE])

    @property
    def explainedVariance(self) -> float:
        return self._residuals.mean_square(PREDICTION, about=self._residuals.moments.mean[LABEL])

    @property
    def r2(self) -> float:
        """Without an intercept, the label's squares are taken about zero."""
        center = self._residuals.moments.mean[LABEL] * self._model.getFitIntercept()
        total = self._residuals.mean_square(LABEL, about=center)
        return 1.0 - self.meanSquaredError / total if total else math.nan

    @property
    def r2adj(self) -> float:
        rows, left = self.numInstances - self._model.getFitIntercept(), self.degreesOfFreedom
        return 1.0 - (1.0 - self.r2) * rows / left if left else math.nan

    @property
    def devianceResiduals(self) -> list[float]:
        return [self._residuals.lowest, self._residuals.highest]

    @property
    def predictions(self) -> DataFrame:
        return self._model.transform(self._data())

    @property
    def residuals(self) -> DataFrame:
        label = sql.SPARK.as_double(sql.name(self.labelCol))
        return self.predictions.selectExpr(f"{label} - {sql.name(self.predictionCol)} AS residuals")

    @property
    def featuresCol(self) -> str:
        return self._model.getFeaturesCol()

    @property
    def labelCol(self) -> str:
        return self._model.getLabelCol()

    @property
    def predictionCol(self) -> str:
        return self._model.getPredictionCol()
