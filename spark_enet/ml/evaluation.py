"""A model's metrics on a table."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.families.family import Family
from spark_enet.core.metrics.histogram import HISTOGRAM_BYTES, ScoreHistogram
from spark_enet.core.metrics.regression import Deviances, RegressionErrors
from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import SparkEnetError
from spark_enet.ml.prediction import Predictor, with_outputs
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.metrics import FinerEdges, Judged, Measure, measured_under, refined, sum_metrics
from spark_enet.sources.base import Source, T
from spark_enet.sources.binding import with_source
from spark_enet.sources.columns.validation import Tally


class Measurement:
    """A model on a table. A metric costs a scan when it is first read, and is weighted by weightCol."""

    def __init__(self, predictor: Predictor, dataset: Any) -> None:
        self._predictor, self._model, self._dataset = predictor, predictor.model, dataset

    def _data(self) -> Any:
        if self._dataset is None:
            raise SparkEnetError(
                "A model that was loaded, or fitted to statistics, has no rows to measure. Use model.evaluate(dataset)."
            )
        return self._dataset

    @property
    def _family(self) -> Family:
        return measured_under(self._predictor.objective.family)

    @property
    def _parameters(self) -> Parameters:
        return Parameters(self._model.coefficients, self._model.intercept)

    def _with_scanner(self, work: Callable[[Scanner], T]) -> T:
        def scanning(source: Source) -> T:
            return work(Scanner(source, family=self._family))

        roles, direct = self._predictor.roles, self._predictor.params["directRead"]
        return with_source(scanning, self._data(), roles, self._model.features, direct=direct)

    def _scan(self, measure: Measure[T], at: Parameters | None = None, nbytes: int = 0) -> tuple[T, Tally]:
        """Of the model, or `at` other parameters. `nbytes` is the size of the sums, if they are large."""
        judged = Judged(at or self._parameters, measure, nbytes=nbytes)

        def work(scanner: Scanner) -> tuple[T, Tally]:
            [found] = sum_metrics(scanner, [judged], "evaluate")
            if found is None:
                raise scanner.no_rows()
            return found, scanner.tally

        return self._with_scanner(work)

    def _refined(self, histogram: ScoreHistogram, finer_edges: FinerEdges) -> ScoreHistogram:
        """The table is read again only if the histogram asks for it."""

        def scan(judged: Sequence[Judged]) -> list[Any]:
            return self._with_scanner(partial(sum_metrics, judged=judged, stage="evaluate"))

        return refined([histogram], [Judged(self._parameters, ScoreHistogram.of)], finer_edges, scan)[0]

    @cached_property
    def _first_histogram(self) -> ScoreHistogram:
        return self._scan(ScoreHistogram.of, nbytes=HISTOGRAM_BYTES)[0]

    @cached_property
    def scoreHistogram(self) -> ScoreHistogram:
        """The weights and labels by linear predictor, for a ROC curve or a chart by decile."""
        if self._family.link.name != "logit":  # only classes have an area
            return self._first_histogram
        return self._refined(self._first_histogram, ScoreHistogram.edges_for_roc)

    @cached_property
    def _deviances(self) -> tuple[Deviances, Tally]:
        return self._scan(Deviances.of)

    @property
    def deviance(self) -> float:
        """The weighted sum of the unit deviances, which under the identity link are the squared errors."""
        return self._deviances[0].deviance

    @property
    def numInstances(self) -> int:
        return self._deviances[0].rows

    @property
    def degreesOfFreedom(self) -> int:
        return self.numInstances - self._model.features.width - self._predictor.objective.fit_intercept

    @property
    def predictions(self) -> DataFrame:
        return with_outputs(self._data(), self._model, self._predictor.outputs)

    @property
    def featuresCol(self) -> str:
        return self._predictor.params["featuresCol"]

    @property
    def labelCol(self) -> str:
        return self._predictor.roles.label

    @property
    def predictionCol(self) -> str:
        return self._predictor.params["predictionCol"]


class Evaluation(Measurement):
    """With the names and definitions of Spark's LinearRegressionSummary. One scan serves them all."""

    @cached_property
    def _measured(self) -> tuple[RegressionErrors, Tally]:
        return self._scan(RegressionErrors.of)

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
    def explainedVariance(self) -> float:
        return self._errors.explained_variance

    @property
    def r2(self) -> float:
        """Without an intercept, the label's squares are taken about zero."""
        return self._errors.r2(through_origin=not self._predictor.objective.fit_intercept)

    @property
    def r2adj(self) -> float:
        rows, left = self.numInstances - self._predictor.objective.fit_intercept, self.degreesOfFreedom
        return 1.0 - (1.0 - self.r2) * rows / left if left else math.nan

    @property
    def residuals(self) -> DataFrame:
        label = sql.SPARK.as_double(sql.name(self.labelCol))
        return self.predictions.selectExpr(f"{label} - {sql.name(self.predictionCol)} AS residuals")
