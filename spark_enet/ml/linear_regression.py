"""Spark's two classes by name, so that changing the import is the whole change."""

from collections.abc import Sequence
from typing import Any

from spark_enet.core.model.objective import Strength
from spark_enet.errors import NotConverged, TooWide
from spark_enet.ml.declarations import with_defaults
from spark_enet.ml.estimator import SubsampledElasticNet
from spark_enet.ml.handover import fit_by_spark
from spark_enet.ml.model import SubsampledElasticNetModel
from spark_enet.ml.params import ElasticNetParams
from spark_enet.ml.summary import TrainingSummary
from spark_enet.results.fit import Fit

_DECLARED = with_defaults(ElasticNetParams._declared, method="auto")


class LinearRegressionTrainingSummary(TrainingSummary):
    @property
    def objectiveHistory(self) -> list[float]:
        """As Spark's, in units of the label's variance: with no coefficients, then after the fit or each pass."""
        table, history = self._fit.diagnostics.table, self._fit.diagnostics.solver.objective_history
        mean, sd = table.label_mean, table.label_sd
        # A model of format 1, or from Spark's solver, does not know the label's variance.
        if not self._predictor.objective.family.spark_standardizes_label or mean is None or sd is None:
            return history
        unit = (sd or abs(mean) or 1.0) ** 2
        start = (sd**2 + (not self._predictor.objective.fit_intercept) * mean**2) / 2
        weight = table.weight_sum if self._predictor.objective.convention == "paper" else 1.0
        return [start / unit, *(value / unit / weight for value in history)]


class LinearRegressionModel(SubsampledElasticNetModel):
    """What `LinearRegression.fit` returns. `load` also opens a model that Spark saved."""

    _declared = _DECLARED
    _summary_class = LinearRegressionTrainingSummary


class LinearRegression(SubsampledElasticNet):
    """In place of pyspark.ml.regression.LinearRegression: its params and ours, with `method="auto"`."""

    _declared = _DECLARED
    _model_class = LinearRegressionModel
    _also_opens = ("org.apache.spark.ml.regression.LinearRegression",)

    def _fits(self, strengths: Sequence[Strength], dataset: Any) -> list[Fit]:
        try:
            return super()._fits(strengths, dataset)
        except (TooWide, NotConverged) as refusal:
            copies = (self.copy().setRegParam(s.reg_param).setElasticNetParam(s.elastic_net_param) for s in strengths)
            return [fit_by_spark(each, dataset, refusal) for each in copies]
