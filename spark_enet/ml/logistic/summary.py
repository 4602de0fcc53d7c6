"""A classifier's metrics, with the names and definitions of Spark's BinaryLogisticRegressionSummary."""

from functools import cached_property, partial

import numpy as np
from pyspark.sql import DataFrame
from scipy.special import entr

from spark_enet.core.data.matrices import Array
from spark_enet.core.families.links import Logit
from spark_enet.core.metrics.classification import Classification, Confusion, f_measure
from spark_enet.core.metrics.histogram import HISTOGRAM_BYTES, Curves, ScoreHistogram
from spark_enet.ml.evaluation import Measurement
from spark_enet.ml.spark_models import active_session
from spark_enet.ml.summary import FitSummary
from spark_enet.sources.binding import is_dataframe

BINS = 1000  # of a curve, as in Spark


def log_odds(probability: float) -> float:
    with np.errstate(divide="ignore"):
        return float(Logit()(np.array(probability)))


class LogisticRegressionSummary(Measurement):
    """One scan serves these metrics, unless an area needs finer bins to be within 1e-5.

    A list by label has an entry for each of the `labels` that occur.
    """

    @cached_property
    def _measured(self) -> Classification:
        return self._scan(partial(Classification.of, log_odds(self._model.threshold)), nbytes=HISTOGRAM_BYTES)[0]

    @cached_property
    def _first_histogram(self) -> ScoreHistogram:
        return self._measured.histogram

    @property
    def _confusion(self) -> Confusion:
        return self._measured.confusion

    @property
    def probabilityCol(self) -> str:
        return self._predictor.params["probabilityCol"]

    scoreCol = probabilityCol

    @property
    def weightCol(self) -> str:
        return self._predictor.roles.weight or "weightCol"  # as in Spark

    # At the model's threshold

    def _by_label(self, values: Array) -> list[float]:
        return values[self._confusion.shares > 0].tolist()

    @property
    def labels(self) -> list[float]:
        return self._by_label(np.array([0.0, 1.0]))

    @property
    def accuracy(self) -> float:
        return self._confusion.accuracy

    @property
    def recallByLabel(self) -> list[float]:
        return self._by_label(self._confusion.recall)

    truePositiveRateByLabel = recallByLabel

    @property
    def falsePositiveRateByLabel(self) -> list[float]:
        return self._by_label(self._confusion.false_positive_rate)

    @property
    def precisionByLabel(self) -> list[float]:
        return self._by_label(self._confusion.precision)

    def fMeasureByLabel(self, beta: float = 1.0) -> list[float]:
        return self._by_label(self._confusion.f_measure(beta))

    @property
    def weightedRecall(self) -> float:
        return self._confusion.weighted(self._confusion.recall)

    weightedTruePositiveRate = weightedRecall

    @property
    def weightedFalsePositiveRate(self) -> float:
        return self._confusion.weighted(self._confusion.false_positive_rate)

    @property
    def weightedPrecision(self) -> float:
        return self._confusion.weighted(self._confusion.precision)

    def weightedFMeasure(self, beta: float = 1.0) -> float:
        return self._confusion.weighted(self._confusion.f_measure(beta))

    # At every threshold

    @property
    def areaUnderROC(self) -> float:
        return self.scoreHistogram.area_under_roc

    @cached_property
    def _for_precision(self) -> ScoreHistogram:
        return self._refined(self.scoreHistogram, ScoreHistogram.edges_for_pr)

    @property
    def areaUnderPR(self) -> float:
        """That of Spark's BinaryClassificationEvaluator at numBins=0."""
        return self._for_precision.area_under_pr

    @cached_property
    def _curves(self) -> Curves:
        return self._for_precision.curves(BINS)

    def _frame(self, **columns: Array) -> DataFrame:
        spark = self._dataset.sparkSession if is_dataframe(self._dataset) else active_session()
        rows = np.column_stack(list(columns.values())).tolist()
        return spark.createDataFrame(rows, ", ".join(f"`{name}` double" for name in columns))

    @property
    def roc(self) -> DataFrame:
        """From (0, 0) to (1, 1)."""
        curves = self.scoreHistogram.curves(BINS)
        return self._frame(FPR=np.r_[0.0, curves.false_positive_rate, 1.0], TPR=np.r_[0.0, curves.recall, 1.0])

    @property
    def pr(self) -> DataFrame:
        """It begins at no recall, with the first threshold's precision."""
        curves = self._curves
        return self._frame(recall=np.r_[0.0, curves.recall], precision=np.r_[curves.precision[0], curves.precision])

    def _by_threshold(self, name: str, values: Array) -> DataFrame:
        return self._frame(threshold=Logit().inverse(self._curves.scores), **{name: values})

    @property
    def fMeasureByThreshold(self) -> DataFrame:
        return self._by_threshold("F-Measure", f_measure(self._curves.precision, self._curves.recall))

    @property
    def precisionByThreshold(self) -> DataFrame:
        return self._by_threshold("precision", self._curves.precision)

    @property
    def recallByThreshold(self) -> DataFrame:
        return self._by_threshold("recall", self._curves.recall)


class LogisticRegressionTrainingSummary(FitSummary, LogisticRegressionSummary):
    """Printing it gives a coefficient table."""

    @property
    def objectiveHistory(self) -> list[float]:
        """With no coefficients, as Spark's begins; then at each further pass, and at the fit."""
        solver, mean = self._fit.diagnostics.solver, self._fit.diagnostics.table.label_mean
        share = mean if self._predictor.objective.fit_intercept and mean is not None else 0.5
        passes = solver.objective_history if solver.refine_passes else []
        return [float(entr(share) + entr(1 - share)), *passes, solver.objective]

    @property
    def totalIterations(self) -> int:  # type: ignore[override]
        return len(self.objectiveHistory) - 1
